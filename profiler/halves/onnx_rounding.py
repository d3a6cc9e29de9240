"""Why an ONNX file and torch disagree: because an op is wrong, or because rounding has decided a near tie.

A detector ranks thousands of nearly equal scores, so a last bit can give it other boxes. And onnxruntime's sigmoid is
right to a last bit of 1, not of a tiny score. At those places torch therefore goes on from the file's own values, once
they have proved close. Everywhere else it keeps its own, so that no error can hide in small steps.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import fx

from profiler.calls.results import difference
from profiler.graph.op_costs import op_name

_BOUNDED = "sigmoid", "tanh"
_SELECTING = "topk", "sort", "argsort", "max", "min", "argmax", "argmin", "torchvision::nms", "gt", "ge", "lt", "le"
_LAST_BITS = 4


class _Comparison(fx.Interpreter):
    def __init__(self, module: fx.GraphModule, found: dict[fx.Node, torch.Tensor], dtypes: set[torch.dtype]) -> None:
        super().__init__(module)
        self._found, self._dtypes = found, dtypes
        self.wrong: fx.Node | None = None

    def call_function(self, target: Any, args: Any, kwargs: Any) -> Any:
        if target is not torch.ops.aten.topk.default:
            return super().call_function(target, args, kwargs)
        values, count, *others = args
        dim, largest = [*others, *(-1, True)[len(others) :]][:2]
        ranked = values.sort(dim=dim, descending=largest, stable=True)  # of equal ones, ONNX takes the first
        return tuple(each.narrow(dim, 0, count) for each in ranked)

    def run_node(self, node: fx.Node) -> Any:
        ours, theirs = super().run_node(node), self._found.get(node)
        if theirs is None or self.wrong or not isinstance(ours, torch.Tensor):
            return ours
        if ours.is_complex():  # ONNX holds it as a last dimension of two
            theirs = torch.view_as_complex(theirs)
        is_alike = (theirs.shape, theirs.dtype) == (ours.shape, ours.dtype) and ours.is_floating_point()
        is_bounded = is_alike and op_name(node.target) in _BOUNDED
        if is_bounded and ((theirs - ours).abs() <= _LAST_BITS * torch.finfo(ours.dtype).eps).all():
            return theirs
        if difference(theirs, ours, self._dtypes):
            self.wrong = node
            return ours
        return theirs if is_bounded or any(op_name(user.target) in _SELECTING for user in node.users) else ours


def first_wrong_op(
    written: Any, tensors: Sequence[torch.Tensor], dtypes: set[torch.dtype], load: Callable[[bytes], Any]
) -> str | None:
    """Compare every value inside torch's ONNXProgram with the op that it came from, whose name it has."""
    import onnx

    program, proto = written.exported_program, written.model_proto
    stored, given = {**program.state_dict, **program.constants}, iter(tensors)
    arguments = [
        stored[spec.target] if spec.target else spec.arg.value if hasattr(spec.arg, "value") else next(given)
        for spec in program.graph_signature.input_specs
    ]
    nodes = {node.name: node for node in program.graph.nodes if isinstance(node.meta.get("val"), torch.Tensor)}
    results = [node for node in program.graph.output_node().args[0] if node in nodes.values()]
    outputs = {output.name: node for output, node in zip(proto.graph.output, results, strict=True)}
    names = [*outputs, *(name for op in proto.graph.node for name in op.output if name in nodes.keys() - outputs)]
    del proto.graph.output[:]
    proto.graph.output.extend(map(onnx.helper.make_empty_tensor_value_info, names))
    found = zip(map((nodes | outputs).__getitem__, names), load(proto.SerializeToString())(tensors), strict=True)
    (comparison := _Comparison(program.graph_module, dict(reversed(list(found))), dtypes)).run(*arguments)
    return str(comparison.wrong.target) if comparison.wrong else None
