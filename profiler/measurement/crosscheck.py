"""A second count of the model, by fvcore, and why it differs from ours."""

from torch import Tensor, nn

from profiler.calls.example import describe_failure, tensors_in
from profiler.calls.silence import quietly
from profiler.graph.network import TracedNetwork
from profiler.halves.branching_tail import Positional
from splitcore.profile import CrossCheck

_PRODUCTS = {"conv", "linear", "matmul", "addmm", "bmm", "mm", "einsum"}
_HEAVY = ("attention", "transformer", "lstm", "gru", "rnn", "mm", "mv", "dot", "linear", "conv", "outer")


class _TensorsOnly(Positional):
    def forward(self, *tensors: Tensor) -> tuple[Tensor, ...]:
        return tuple(tensors_in(super().forward(*tensors)))


def cross_check(model: nn.Module, network: TracedNetwork) -> CrossCheck:
    """Also gives each layer that is a module of its own fvcore's figure. Call inside `evaluating(model)`."""
    example = network.captured.example
    try:
        with quietly():
            from fvcore.nn import FlopCountAnalysis

            analysis = FlopCountAnalysis(_TensorsOnly(model, example), tuple(example.tensors))
            by_module, skipped = analysis.by_module_and_operator(), analysis.unsupported_ops()
    except Exception as error:  # a second opinion that fails must not cost the user the first
        return CrossCheck(total=None, macs=None, explanation=f"fvcore could not count it: {describe_failure(error)}")

    def products(path: str) -> int:
        return int(sum(count for op, count in by_module[path].items() if op in _PRODUCTS)) // network.batch

    for layer in network.layers:
        if f"model.{layer.name}" in by_module and f"{layer.name}@2" not in network.groups:
            layer.fvcore_macs = products(f"model.{layer.name}")
    by_operator = {op: int(count) // network.batch for op, count in by_module[""].items()}
    ours, theirs = network.macs, products("")
    notes = ["fvcore calls one MAC one flop"]
    if extras := sorted(by_operator.keys() - _PRODUCTS):
        notes.append(f"its total adds {', '.join(extras)}, which we count as FLOPs but not as MACs")
    if theirs == ours:
        notes.append("its convolutions and matrix products equal our MACs")
    else:
        missed = sorted(op.removeprefix("aten::") for op in skipped if any(word in op for word in _HEAVY))
        notes.append(f"its convolutions and matrix products are {theirs - ours:+,} from our MACs")
        notes += [f"it has no formula for {', '.join(missed)}"] if missed else []
    return CrossCheck(
        total=sum(by_operator.values()), macs=theirs, by_operator=by_operator, explanation="; ".join(notes)
    )
