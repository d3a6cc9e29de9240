"""The engines for a traced model. torch decodes every request, and computes whatever onnxruntime cannot."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import fx
from torch.utils import _pytree as pytree

from profiler.calls.example import tensors_in
from profiler.halves import payloads
from profiler.halves.kv_cache import DecodingStep, TailCaches
from profiler.halves.lru_cache import LruCache
from profiler.halves.onnx_stages import run_stages
from profiler.halves.onnx_tails import OnnxTails, onnx_tails_unless_torch
from profiler.halves.splitter import Splitter
from profiler.measurement.batching import Batched
from profiler.measurement.timing import find_device, moved, synchronise, time_layers, time_stages, using_threads
from splitcore.engines import ONNXRUNTIME, TORCH
from splitcore.errors import InputError
from splitplan.runtime import onnx_halves, serialization
from splitplan.server.engine import Engine, Tail
from splitplan.server.log import logger

Tensors = Sequence[torch.Tensor]


def model_engine(splitter: Splitter, engine: str | None, device: str, workers: int) -> Engine:
    """The workers share the threads that torch has now."""
    threads, place = torch.get_num_threads(), find_device(device)
    with using_threads(1):  # with a team of this thread's too, OpenMP would count more threads than cores
        # Each worker computes too, beside the threads that a session has for all of them.
        found = onnx_tails_unless_torch(splitter, engine, place, max(threads - workers, 0) + 1)
    threads_each = max(threads // workers, 1)
    if isinstance(found, OnnxTails):
        return OnnxEngine(splitter, threads_each, found)
    return TorchEngine(splitter, threads_each, place, found)


class TorchEngine(Engine):
    name = TORCH

    def __init__(self, splitter: Splitter, threads: int, device: torch.device, remark: str | None = None) -> None:
        self.splitter, self.device, self.remark, self._threads = splitter, device, remark, threads
        self.fingerprint, self.settings = serialization.fingerprint(splitter), serialization.settings(splitter)
        self.first_tails = [(cut, "float32") for cut in splitter.cuts[:-1][:1]]
        self.on_device: dict[int, torch.Tensor] = {}  # each weight's one copy there, for all tails
        if device.type == "cuda":  # by default its convolutions keep only ten bits of each float32
            torch.backends.cudnn.allow_tf32 = False

    def start_thread(self) -> None:
        torch.set_num_threads(self._threads)
        torch.set_grad_enabled(False)

    def time_layers(self) -> dict[str, float]:
        time_layers(network := self.splitter.network, self.device)
        return {layer.name: layer.time_ms or 0 for layer in network.layers}

    def tail(self, cut: str, encoding: str, states: LruCache[Any]) -> Tail:
        return TorchTail(self, cut, encoding, states)


class TorchTail(Tail):
    """A batch runs under torch.vmap. Only inputs of the example's sizes go to an accelerator, once they are decoded."""

    def __init__(self, engine: TorchEngine, cut: str, encoding: str, states: LruCache[Any]) -> None:
        self._splitter, self._device, self._states = engine.splitter, engine.device, states
        self._head, self._tail = _, tail = self._splitter.split(cut, encoding)
        if tail.codecs is None:
            raise InputError("the last cut runs on the device; it has no tail")
        if tail.caches and self._device.type != "cpu":
            raise InputError(f"a model that keeps a cache is served on the CPU alone; drop --device {self._device}")
        tail.caches = tail.caches and TailCaches(states, (cut, encoding))
        self._codecs, self._body = tail.codecs, moved(tail.body, self._device, engine.on_device)
        self._outline, self.keeps_state = serialization.outline(self._splitter.expected), tail.keeps_cache
        self._batched: Batched | None = None
        if isinstance(self._body, fx.GraphModule) and not tail.caches:
            self._batched = Batched(self._body, self._splitter.network.dtypes)
        self.batches, self.tensors = self._batched is not None, len(tail.sent_parts)
        self.image_shape = payloads.lone_image(tail.codecs)
        if all(part.static for part in tail.parts):
            self.most_bytes = sum(part.size_bytes for part in tail.sent_parts)

    def example(self) -> bytes:
        return serialization.pack(self._splitter.example.run(self._head))

    def forget_example(self, body: bytes) -> None:
        if self.keeps_state:
            self._states.drop(DecodingStep.of(serialization.unpack(body)).sequence)

    @property
    def must_trace(self) -> bool:
        return not self._tail.resizable.settled

    def trace(self) -> str | None:
        return None if self._tail.resizable.get() else self._tail.resizable.failure

    def decode(self, body: bytes, resized: bool) -> Tensors:
        payload = payloads.unpacked(self._tail.packing, serialization.unpack(body), same_sizes=not resized)
        if not resized:
            payloads.check_tensors("without sizes=other in the query, the tail", payload, self._tail.parts)
        return payload

    def predict(self, inputs: Sequence[Tensors], resized: bool) -> Sequence[Tensors]:
        if resized or self._tail.caches:
            return [self._sent(self._tail.from_unpacked(payload)) for payload in inputs]
        batch = [[x.to(self._device) for x in payloads.decode(self._codecs, payload)] for payload in inputs]
        rows = self._batched(batch) if self._batched else [self._body(*tensors) for tensors in batch]
        self.batches = self._batched is not None and self._batched.works is not False
        synchronise(self._device)
        return [self._sent(pytree.tree_unflatten(list(row), self._tail.out_spec)) for row in rows]

    def _sent(self, result: Any) -> Tensors:
        if serialization.outline(result) != self._outline:
            raise InputError("this input takes a branch whose result is laid out differently from the example's")
        return tensors_in(result)

    def encode(self, output: Tensors) -> bytes:
        return serialization.pack([tensor.cpu() for tensor in output])


class OnnxEngine(TorchEngine):
    name = ONNXRUNTIME

    def __init__(self, splitter: Splitter, threads: int, tails: OnnxTails) -> None:
        super().__init__(splitter, threads, torch.device("cpu"))
        self.tails = tails

    def time_layers(self) -> dict[str, float]:
        super().time_layers()
        return time_stages(self.splitter.network, self.tails)

    def tail(self, cut: str, encoding: str, states: LruCache[Any]) -> Tail:
        try:
            return OnnxTail(self, cut, encoding, states)
        except InputError as error:
            tail = super().tail(cut, encoding, states)  # it raises too, unless onnxruntime alone is at fault
            logger.warning("torch runs the tail at %r, since onnxruntime cannot: %s", cut, error)
            return tail


class OnnxTail(TorchTail):
    def __init__(self, engine: OnnxEngine, cut: str, encoding: str, states: LruCache[Any]) -> None:
        super().__init__(engine, cut, encoding, states)
        (self._takes, self._stages), self._results = engine.tails.tail(cut), engine.tails.results
        self.batches = any(stage.batches for stage in self._stages)

    def predict(self, inputs: Sequence[Tensors], resized: bool) -> Sequence[Any]:
        if resized:
            return [[tensor.numpy() for tensor in output] for output in super().predict(inputs, resized)]
        decoded = ((x.contiguous().numpy() for x in payloads.decode(self._codecs, payload)) for payload in inputs)
        run_stages(self._stages, requests := [dict(zip(self._takes, row, strict=True)) for row in decoded])
        return [[values[name] for name in self._results] for values in requests]

    def encode(self, output: Sequence[Any]) -> bytes:
        return onnx_halves.pack(output)
