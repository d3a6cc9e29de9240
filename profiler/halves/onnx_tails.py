"""A model's tails for onnxruntime, all from one export.

onnxruntime lays out each session's weights anew, so two sessions cannot share them. The model is therefore a row of a
few stages, which all tails share. A cut inside a stage adds one short graph, from there to that stage's end.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import accumulate, pairwise
from weakref import WeakValueDictionary

import numpy as np
import torch
from torch import fx

from profiler.calls.caches import is_cache
from profiler.calls.example import Example
from profiler.calls.results import difference
from profiler.calls.silence import quietly
from profiler.graph.network import crossing_nodes, find_head
from profiler.halves import file_formats
from profiler.halves.export import check_can_write_onnx
from profiler.halves.onnx_stages import Stage, Values, new_session, run_stages, session_options
from profiler.halves.splitter import Splitter
from splitcore.engines import ONNXRUNTIME, TORCH, asked_engine
from splitcore.errors import InputError
from splitcore.layer_graph import Head

_PARTS = 4  # of the work and the weights. Each costs up to 1% of the time, to lay out its tensors anew


class OnnxTails:
    """Raises InputError unless the model exports, and gives torch's values at the end of every stage.

    Attributes:
        stages: The shared ones, from the input to the results.
        heads: The layers before each of them, and then all.
        results: The names of the model's output tensors.
    """

    def __init__(self, splitter: Splitter, threads: int) -> None:
        self._splitter, self._network, self._threads = splitter, splitter.network, threads
        captured = self._network.captured
        if captured.branch:
            raise InputError(f"the model branches on its data at {captured.branch}")
        if captured.cache_leaves or any(map(is_cache, splitter.example.leaves)):
            raise InputError("the model keeps a cache")
        self._entries = WeakValueDictionary[Head, Stage]()  # a cut's encodings share one, which ends with their tails
        self.results = _names(captured.output_nodes)
        inner = [node for node in (*self._network.tensors, *captured.output_nodes) if node not in captured.inputs]
        self._nodes = dict(zip(_names(inner), inner, strict=True))
        with _reporting():
            # Every tensor that may cross is an output, so that it keeps a name by which the graph can be cut.
            whole = self._network.module(captured.inputs, list(self._nodes.values()))
            program = file_formats.program_of(whole, Example(tuple(splitter.example.tensors), {}), [])
            self._written = file_formats.to_onnx(program, _names(captured.inputs), list(self._nodes))
            self._exported = self._written.model
            self.heads = self._heads()
            self.stages = [self._stage(*ends) for ends in pairwise(self.heads)]
            self._check(self.stages, self.heads[0])

    def tail(self, cut: str) -> tuple[list[str], list[Stage]]:
        """The names of the tensors that cross, and the stages from there."""
        head = find_head(self._network, cut)
        joins = next(index for index, other in enumerate(self.heads) if head <= other)
        stages = self.stages[joins:]
        if head != self.heads[joins]:
            if (entry := self._entries.get(head)) is None:
                with _reporting():
                    self._check([entry := self._stage(head, self.heads[joins])], head)
                self._entries[head] = entry
            stages.insert(0, entry)
        return _names(self._held(head)), stages

    def example(self) -> Values:
        return _as_values(self._network.captured.inputs, self._splitter.example.tensors)

    def _heads(self) -> list[Head]:
        """In each part but the first, the cut that sends least, of those whose tensors have fixed sizes."""
        network, names = self._network, list(self._network.groups)
        constants, weight_bytes = network.captured.constants, []
        for group in network.groups.values():
            read = (constants.get(source) for node in group.nodes for source in node.all_input_nodes)
            weight_bytes.append(sum(each.nbytes for each in read if isinstance(each, torch.Tensor)))
        shares = [np.divide(each, max(sum(each), 1)) for each in ([x.flops for x in network.layers], weight_bytes)]
        by_part: dict[int, list[Head]] = {}
        for count, share in enumerate(accumulate(np.mean(shares, axis=0)[:-1]), 1):
            head = frozenset(names[:count])
            if all(network.part(node).static for node in self._held(head)):
                by_part.setdefault(round(_PARTS * share), []).append(head)
        inside = [min(heads, key=network.graph.upload_bytes) for part, heads in by_part.items() if 0 < part < _PARTS]
        return [frozenset(), *inside, frozenset(names)]

    def _held(self, head: Head) -> list[fx.Node]:
        is_whole = len(head) == len(self._network.groups)
        return self._network.captured.output_nodes if is_whole else crossing_nodes(self._network, head)

    def _stage(self, start: Head, end: Head) -> Stage:
        from onnxscript import ir

        from profiler.halves.onnx_batching import allow_batches

        takes = _names(self._held(start))
        gives = [name for name in dict.fromkeys(_names(self._held(end))) if name not in takes]
        graph = ir.convenience.extract(self._exported.graph, takes, gives)
        batches = allow_batches(graph)
        model = ir.to_proto(ir.Model(graph, ir_version=self._exported.ir_version)).SerializeToString()
        session = new_session(model, session_options(self._threads))
        return Stage(lambda arrays: session.run(None, dict(zip(takes, arrays, strict=True))), takes, gives, batches)

    @torch.no_grad()
    def _check(self, stages: Sequence[Stage], start: Head) -> None:
        """Not the results alone, which may show nothing, as when a detector finds no box. The trials run together."""
        network, held = self._network, self._held(start)
        given = [name for stage in stages for name in stage.gives]
        module = network.module(network.captured.inputs, [*held, *(self._nodes[name] for name in given)])
        wanted = [module(*trial.tensors) for trial, _ in self._splitter.trials]
        run_stages(stages, found := [_as_values(held, tensors[: len(held)]) for tensors in wanted])
        for values, tensors, (trial, _) in zip(found, wanted, self._splitter.trials, strict=True):
            ours = [torch.tensor(values[name]) for name in given]
            if fault := difference(ours, tensors[len(held) :], network.dtypes):
                fault = file_formats.beyond_rounding(fault, self._written, trial.tensors, network.dtypes)
            if fault:
                raise InputError(f"its answers differ from torch's: {fault}")


def onnx_tails_unless_torch(
    splitter: Splitter, engine: str | None, device: torch.device, threads: int
) -> OnnxTails | str | None:
    """The one choice of engine, for a server and for its profile: the tails, or else why torch must run them.

    None means that torch was asked for.
    """
    engine = asked_engine(engine)
    if engine == TORCH:
        return None
    try:
        if device.type != "cpu":
            raise InputError(f"it is used on the CPU alone, not on {device}")
        check_can_write_onnx()
        return OnnxTails(splitter, threads)
    except InputError as error:
        if engine == ONNXRUNTIME:
            raise InputError(f"onnxruntime cannot run this model: {error}. Use --engine torch") from None
        return f"torch runs the tails, since onnxruntime cannot: {error}"


@contextmanager
def _reporting() -> Iterator[None]:
    try:
        with quietly():
            yield
    except InputError:
        raise
    except Exception as error:  # the exporter's, or onnxruntime's, which share no base
        raise InputError(f"it does not export: {file_formats.cause_of(error)}") from error


def _names(nodes: Sequence[fx.Node]) -> list[str]:
    return [f"tensor.{node.name}" for node in nodes]


def _as_values(nodes: Sequence[fx.Node], tensors: Sequence[torch.Tensor]) -> Values:
    return dict(zip(_names(nodes), (tensor.contiguous().numpy(force=True) for tensor in tensors), strict=True))
