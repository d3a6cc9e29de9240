"""From the bodies of requests to those of their answers, for one tail."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import fx
from torch.utils import _pytree as pytree

from profiler.bottlenecks.schemes import unpacked
from profiler.calling.example import tensors_in
from profiler.measuring.batching import Batched
from profiler.splitting import payloads
from profiler.splitting.halves import Splitter, Tail
from splitcore.errors import InputError
from splitcore.serving.batch_times import BatchTimes
from splitplan.runtime.with_torch import protocol


class ServedTail:
    """Several requests run as one batch, where the tail allows it."""

    def __init__(self, splitter: Splitter, tail: Tail) -> None:
        self.tail = tail
        if self.tail.codecs is None:
            raise InputError("the last cut runs on the device; it has no tail")
        self._outline = protocol.outline(splitter.expected)
        self.example_body = b""
        self.rehearsed_ms: float | None = None
        self._times: defaultdict[int | None, BatchTimes] = defaultdict(BatchTimes)
        self._batched: Batched | None = None
        if isinstance(tail.body, fx.GraphModule) and not tail.caches:
            self._batched = Batched(tail.body, splitter.network.dtypes)

    @property
    def batches(self) -> bool:
        return self._batched is not None and self._batched.works is not False

    def times_for(self, body: bytes, resized: bool) -> BatchTimes:
        """An input of other sizes is expected to take as long as those whose bodies were about as large."""
        return self._times[len(body).bit_length() if resized else None]

    def answers(self, bodies: Sequence[bytes], resized: bool = False) -> list[bytes | InputError]:
        """A request that is bad, or that makes the tail fail, fails alone."""
        found: list[Any] = [_or_error(self._payload, body, resized) for body in bodies]
        good = {index: each for index, each in enumerate(found) if not isinstance(each, InputError)}
        together = self._together(list(good.values())) if len(good) > 1 and self.batches else None
        for place, (index, payload) in enumerate(good.items()):
            result = together[place] if together else _or_error(self.tail.from_unpacked, payload)
            found[index] = result if isinstance(result, InputError) else _or_error(self._body, result)
        return found

    def _payload(self, body: bytes, resized: bool) -> Sequence[torch.Tensor]:
        payload = unpacked(self.tail.packing, protocol.unpack(body), same_sizes=not resized)
        if not resized:
            payloads.check_tensors("without sizes=other in the query, the tail", payload, self.tail.parts)
        return payload

    def _body(self, result: Any) -> bytes:
        if protocol.outline(result) != self._outline:
            raise InputError("this input takes a branch whose result is laid out differently from the example's")
        return protocol.pack(tensors_in(result))

    def _together(self, batch: list[Sequence[torch.Tensor]]) -> list[Any] | None:
        """None if they must take turns."""
        decoded = [_or_error(payloads.decode, self.tail.codecs, payload) for payload in batch]
        if not self._batched or any(isinstance(each, InputError) for each in decoded):
            return None
        rows = self._batched.together(decoded)
        return [pytree.tree_unflatten(list(row), self.tail.out_spec) for row in rows] if rows else None


def _or_error(function: Callable[..., Any], *arguments: Any) -> Any:
    try:
        return function(*arguments)
    except InputError as error:
        return error
    except Exception as error:  # the right shapes can still hold a token out of range, or fail the model's own check
        return InputError(f"the tail failed on these tensors: {str(error).partition(chr(10))[0]}")
