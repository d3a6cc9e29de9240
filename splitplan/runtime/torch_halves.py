"""The device's halves, run by torch."""

import warnings
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Future
from contextlib import contextmanager, nullcontext
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import fx
from torch.overrides import TorchFunctionMode
from torch.utils import _pytree as pytree

from profiler.bottlenecks.bottleneck import fingerprint
from profiler.calls.caches import is_cache
from profiler.calls.example import describe_failure
from profiler.codec_registry import LEARNED
from profiler.graph.network import check_profile_fits, crossing_nodes, describe_cut, find_head, offered_heads
from profiler.halves.kv_cache import DecodingStep, held_bytes, with_kept_cache
from profiler.halves.lru_cache import LruCache
from profiler.halves.payloads import lone_image, mismatch
from profiler.halves.splitter import Splitter, Tail
from profiler.inputs.pictures import default_framing
from profiler.loading.preprocessing import without_library
from splitcore.errors import InputError, InputWarning
from splitcore.profile import Profile, check_same_model
from splitplan.runtime import serialization
from splitplan.runtime.halves import Call, Halves, ImageInput, Overtaken, Upload

Payload = Sequence[torch.Tensor]


class TorchBackend:
    """`profile` lists further encodings, with their sizes and accuracies."""

    has_tail = True

    def __init__(self, splitter: Splitter, profile: Profile | None = None) -> None:
        network = splitter.network
        if any(isinstance(node, fx.Node) and network.counts.result[node] is None for node in network.captured.outputs):
            raise InputError("the model returns a Python number that it computes; only tensors can come back")
        if profile:
            check_profile_fits(profile, network)
        self._splitter, self._profile = splitter, profile
        self.fingerprint, self.settings = serialization.fingerprint(splitter), serialization.settings(splitter)

    def example(self) -> Call:
        copy = self._splitter.example.copy()
        return copy.args, copy.kwargs

    def halves(self, cut: str, encoding: str | None) -> "TorchHalves":
        return TorchHalves(self._splitter, cut, encoding or self._splitter.encoding)

    def listed_as(self, cut: str) -> str:
        network = self._splitter.network
        names = {head: name for name, head in offered_heads(network).items()}
        return names.get(find_head(network, cut), cut)

    def image_at(self, cut: str) -> Sequence[int] | None:
        network = self._splitter.network
        return lone_image(network.plain_codecs(crossing_nodes(network, find_head(network, cut))))

    def image_input(self) -> ImageInput | None:
        image, (first, *others) = self._splitter.network.image, self._splitter.example.tensors
        if image is None:
            return None
        framing = self._splitter.framing or default_framing(first.shape[1:])
        is_placed = not without_library(framing, shape := first.shape[1:]).refusal
        return ImageInput(shape, image.std, not others, framing, is_placed)

    def with_pixels(self, pixels: np.ndarray) -> Call:
        image, example = self._splitter.network.image, self._splitter.example
        assert image
        floats = image.to_floats(torch.from_numpy(pixels)[None]).to(like := example.tensors[0])
        call = example.holding([floats.expand_as(like).contiguous()])
        return call.args, call.kwargs

    def profile(self) -> Profile:
        network, given = self._splitter.network, self._profile
        cuts = [describe_cut(network, name, head) for name, head in offered_heads(network).items()]
        results = {node for node in network.captured.outputs if isinstance(node, fx.Node)}
        result_bytes = sum(map(network.counts.size_bytes, results))
        own = Profile(
            model="model", result_bytes=result_bytes, encoding=network.encoding, cuts=cuts, layers=network.layers
        )
        own.macs, own.flops = sum(layer.macs for layer in network.layers), cuts[-1].device_flops
        if given is None:
            return own
        if given.encoding == own.encoding:
            check_same_model(own.model_copy(update={"model": given.model}), given)
        if given.fingerprint not in (None, fingerprint(network)):
            raise InputError(f"the profile of {given.model} was measured with other weights, or another normalization")
        usable, missing = given.model_copy(deep=True), set()
        exposing = {cut.name for cut in cuts if cut.sends_input}
        for cut in (cut for cut in usable.cuts if cut.name in exposing):
            cut.sends_input = True  # whatever the file says, since privacy rests on it
        for cut in (cut for cut in usable.cuts if cut.encodings):
            known = self._splitter.codec_table.learned_at(cut.name)
            missing |= {each.name for each in cut.encodings if each.name.startswith(LEARNED) and each.name not in known}
            cut.encodings = [each for each in cut.encodings if each.name not in missing]
        if missing:
            warnings.warn(f"left out, with no --bottleneck for them: {', '.join(sorted(missing))}", InputWarning, 2)
        return usable


class TorchHalves(Halves):
    can_finish = True

    def __init__(self, splitter: Splitter, cut: str, encoding: str) -> None:
        network, self._expected = splitter.network, splitter.expected
        self._head, self._tail = head, tail = splitter.split(cut, encoding)
        self._results = [network.part(node) for node in network.captured.outputs if isinstance(node, fx.Node)]
        self._log, self._resized = _StepLog(tail), False
        self.encoding = None if tail.codecs is None else head.packing.encoding if head.packing else encoding
        self._writes_input = splitter.whole is not None and self.encoding is None and not head.caches
        self.keeps_state = head.caches is not None
        self.repeatable = not self.keeps_state
        self._begun, self._unused = set[int](), deque[Any]()  # the garbage collector adds to that, on any thread

    def prepare(self, args: Sequence[Any], kwargs: Mapping[str, Any]) -> None:
        self._resized = self._head.prepare(*args, **kwargs)

    @torch.no_grad()
    def head(self, args: Sequence[Any], kwargs: Mapping[str, Any]) -> Upload:
        if self._writes_input:  # it may be run again
            args, kwargs = pytree.tree_map_only(torch.Tensor, torch.clone, (args, kwargs))
        with _blaming_the_input():
            payload = self._head(*args, **kwargs)
        if self.encoding is None:
            return Upload(b"", 0, (None, payload, None))
        step = DecodingStep.of(payload) if self._tail.keeps_cache else None
        kept = self._head.caches.latest(step.sequence) if step and self._head.caches else None
        if step and kept and (step.parent or step.from_example or not step.past):
            self._begun.add(step.sequence)
            kept.when_unused(self._unused.append)
        other = self._resized or mismatch("the tail", payload, self._tail.sent_parts) is not None
        sent_bytes = sum(tensor.nbytes for tensor in payload)
        return Upload(serialization.pack(payload), sent_bytes, (step, payload, kept), other, self._log.is_local(step))

    @torch.no_grad()
    def finish(self, upload: Upload, answered: Future[None] | None = None) -> Any:
        with _blaming_the_input(), nullcontext() if answered is None else _Until(answered):
            return self._log.finish(*upload.state[:2])

    def read(self, upload: Upload, body: bytes) -> Any:
        tensors, (step, payload, kept) = serialization.unpack(body), upload.state
        if fault := mismatch("the client", tensors, self._results, sizes=not upload.other_sizes):
            raise InputError(fault)
        self._log.served(step, payload)
        remaining = iter(tensors)
        output = pytree.tree_map_only(torch.Tensor, lambda _: next(remaining), self._expected, is_cache)
        return with_kept_cache(output, kept)

    def ended(self, every: bool = False) -> list[int]:
        unused = {self._unused.popleft() for _ in range(len(self._unused))}
        sequences = list(self._begun if every else self._begun & unused)
        for sequence in sequences:
            self._begun.remove(sequence)
            self._log.forget(sequence)
            if self._head.caches and self._tail.caches:
                self._head.caches.kept.drop(sequence)
                self._tail.caches.kept.drop(sequence)
        return sequences

    def forked(self) -> None:
        self._begun.clear()  # those are the parent's to end
        torch.set_num_threads(1)  # OpenMP would wait for good on the parent's threads


class _Steps(NamedTuple):
    served: list[tuple[DecodingStep, Payload]]  # none once the sequence has moved to the device
    size_bytes: int


class _StepLog:
    """The steps of each sequence that the server has run, so that the device can catch up if it has to finish.

    A step of None is an input of a model without a cache.
    """

    def __init__(self, tail: Tail) -> None:
        self._tail = tail
        self._unseen: LruCache[_Steps] = LruCache()

    def is_local(self, step: DecodingStep | None) -> bool:
        """The server has missed a step of such a sequence, so it cannot take it back."""
        steps = step and self._unseen.get(step.source)
        return bool(steps and not steps.served)

    def served(self, step: DecodingStep | None, payload: Payload) -> None:
        if step:
            earlier, data = self._before(step), step.data_in(payload)
            steps = _Steps([*earlier.served, (step, data)], earlier.size_bytes + held_bytes(data))
            self._unseen.keep(step.sequence, steps, steps.size_bytes)

    def finish(self, step: DecodingStep | None, payload: Payload) -> Any:
        """Run the tail here, after filling its cache."""
        if step is None:
            return self._tail(*payload)
        missed = self._before(step).served
        self._unseen.keep(step.sequence, _Steps([], 0))
        if not missed:
            return self._tail(*payload)
        # All as steps of this one sequence: its parent may still be the server's.
        for each, data in (*missed, (step, step.data_in(payload))):
            result = self._tail(*data, *each._replace(sequence=step.sequence, parent=0).parts)
        return result

    def forget(self, sequence: int) -> None:
        self._unseen.drop(sequence)

    def _before(self, step: DecodingStep) -> _Steps:
        steps = self._unseen.get(step.source) or _Steps([], 0)
        return (
            steps._replace(served=[each for each in steps.served if each[0].past < step.past]) if step.parent else steps
        )


@contextmanager
def _blaming_the_input() -> Iterator[None]:
    """The halves have run the example, so what fails now is this input, as with a token out of range."""
    try:
        yield
    except (RuntimeError, IndexError) as error:
        raise InputError(f"the model failed on this input: {describe_failure(error)}") from error


class _Until(TorchFunctionMode):
    def __init__(self, answered: Future[None]) -> None:
        super().__init__()
        self._answered = answered

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if self._answered.done():
            raise Overtaken
        return func(*args, **(kwargs or {}))
