"""From the bodies of requests to those of their answers, for one tail."""

import copy
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import fx
from torch.utils import _pytree as pytree

from profiler.bottlenecks.schemes import unpacked
from profiler.calling.comparing import difference
from profiler.calling.example import tensors_in
from profiler.splitting import payloads
from profiler.splitting.halves import Splitter, Tail
from splitcore.errors import InputError
from splitplan.runtime import protocol


class ServedTail:
    """Several requests run as a batch under torch.vmap, which keeps each one's values from the others by design."""

    def __init__(self, splitter: Splitter, tail: Tail) -> None:
        self.tail = tail
        if self.tail.codecs is None:
            raise InputError("the last cut runs on the device; it has no tail")
        self._splitter, self._outline = splitter, protocol.outline(splitter.expected)
        self.rehearsed_ms: float | None = None
        self.batches = isinstance(self.tail.body, fx.GraphModule) and not self.tail.caches
        self._mapped: Callable[..., Any] | None = None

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
        """None if they must take turns. The first batch is checked against a request on its own."""
        try:
            decoded = [payloads.decode(self.tail.codecs or [], payload) for payload in batch]
            mapped = self._mapped or torch.vmap(_with_batching_rules(self.tail.body))
            columns = mapped(*map(torch.stack, zip(*decoded, strict=True)))
            results = [pytree.tree_unflatten(list(row), self.tail.out_spec) for row in zip(*columns, strict=True)]
            if not self._mapped:
                self.batches = not difference(
                    results[-1], self.tail.from_unpacked(batch[-1]), self._splitter.network.dtypes
                )
                self._mapped = mapped if self.batches else None
            return results if self.batches else None
        except Exception:  # an op that vmap cannot take, or one request's values
            if not self._mapped and not any(
                isinstance(_or_error(self.tail.from_unpacked, x), InputError) for x in batch
            ):
                self.batches = False
            return None


def _or_error(function: Callable[..., Any], *arguments: Any) -> Any:
    try:
        return function(*arguments)
    except InputError as error:
        return error
    except (RuntimeError, IndexError, ValueError) as error:  # the right shapes can still hold a token out of range
        return InputError(f"the tail failed on these tensors: {str(error).partition(chr(10))[0]}")


def _with_batching_rules(body: Any) -> fx.GraphModule:
    """The same weights, with torch.export's batch norm in a form that vmap does not run sample by sample."""
    # Other ops, such as attention, do run that way, and torch would say so on stderr at every batch.
    torch._C._functorch._set_vmap_fallback_warning_enabled(False)  # type: ignore[attr-defined]
    aten, graph = torch.ops.aten, copy.deepcopy(body.graph)
    for node in graph.find_nodes(op="call_function", target=aten._native_batch_norm_legit_no_training.default):
        node.target, node.args = aten.native_batch_norm.default, (*node.args[:5], False, *node.args[5:])
    return fx.GraphModule(body, graph)
