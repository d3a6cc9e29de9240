"""The device: runs the head, asks the server for the rest, and finishes alone if it has to."""

import json
import math
import threading
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Self
from urllib.parse import urlencode

import torch
from torch import fx
from torch.utils import _pytree as pytree

from profiler.calling.caches import is_cache
from profiler.splitting.halves import Splitter
from profiler.splitting.payloads import mismatch
from profiler.splitting.sequences import Step, with_kept_cache
from splitcore.errors import InputError
from splitplan.runtime import protocol
from splitplan.runtime.backlog import Backlog
from splitplan.runtime.link import Link, Reply, Unavailable

_RETRY_S = 2.0  # after a failure, answer locally for this long before asking again
_RESERVE = 3  # times the local tail's duration is kept back from the time-out
_PINGS = 5


@dataclass(frozen=True)
class Answer:
    """One inference: the model's output, and where its time went."""

    output: Any  # what the model returns
    device_ms: float
    transfer_ms: float  # the request's time less the server's computing; after a failure, the time lost
    server_ms: float
    sent_bytes: int
    fallback: str | None  # why the device finished alone, if it did

    @property
    def latency_ms(self) -> float:
        return self.device_ms + self.transfer_ms + self.server_ms


class Client:
    """Split inference at one cut. Calls take turns; use a client for each thread that should not wait.

    Args:
        splitter: Of the same model, weights and example shapes as the server's.
        cut: As for `profiler.split`.
        server: HOST:PORT, or an http or https URL.
        encoding: In place of the splitter's own.
        token: The server's secret, if it has one.
        timeout_s: The time for a whole answer, including finishing on the device if that is fast enough.
        uplink_mbps: Paces the upload to this many Mbit/s, to try a slow link.
        slowdown: Stretches the device's computing by this factor, to try a slow device.
    """

    def __init__(
        self,
        splitter: Splitter,
        cut: str,
        server: str,
        *,
        encoding: str | None = None,
        token: str | None = None,
        timeout_s: float = 10.0,
        uplink_mbps: float | None = None,
        slowdown: float = 1.0,
    ) -> None:
        for name, value in (
            ("the time-out", timeout_s),
            ("the uplink rate", 1 if uplink_mbps is None else uplink_mbps),
        ):
            if not 1e-3 <= value <= 1e6:
                raise InputError(f"{name} must be from 0.001 to 1,000,000, found {value}")
        if not 1 <= slowdown <= 1e4:
            raise InputError(f"the slowdown must be from 1 to 10,000, found {slowdown}")
        network = splitter.network
        if any(isinstance(node, fx.Node) and network.counts.result[node] is None for node in network.captured.outputs):
            raise InputError("the model returns a Python number that it computes; only tensors can come back")
        self._head, self._tail = splitter.split(cut, encoding)
        self._results = [network.part(node) for node in network.captured.outputs if isinstance(node, fx.Node)]
        self._expected, self._backlog = splitter.expected, Backlog(self._tail)
        self._path = f"{protocol.TAIL_PATH}?{urlencode({'cut': cut, 'encoding': encoding or network.encoding})}"
        self._fingerprint = protocol.fingerprint(splitter)
        self._server, self._timeout_s, self._slowdown = server, timeout_s, slowdown
        self._link = Link(server, token, uplink_mbps)
        self._turn = threading.Lock()
        self._failure, self._retry_at_s = "", -math.inf
        self.server_layer_ms: dict[str, float] | None = None  # None if the server did not answer
        self.rtt_ms = 0.0
        with torch.no_grad():
            for _ in range(2):  # the first pass is a warm-up
                payload = splitter.example.run(self._head)
                began_s = time.perf_counter()
                self._tail(*payload)
        self._reserve_s = _RESERVE * (time.perf_counter() - began_s) * slowdown + 0.05 * timeout_s
        try:
            if self._tail.codecs is not None:
                self._greet()
        except Unavailable as failure:
            self._note(failure)
        except InputError:
            self.close()
            raise

    def infer(self, *args: Any, **kwargs: Any) -> Answer:
        """Run the head here and the tail on the server, or here too if the server fails.

        Args:
            *args: The model's positional inputs.
            **kwargs: Its keyword inputs. To go on with a sequence, pass the cache in its last answer's output.

        Returns:
            The model's `output`, the times in ms and the bytes sent.

        Raises:
            InputError: The server has another model or token, or the halves do not take these shapes.
        """
        with self._turn, torch.no_grad():
            resized = self._head.prepare(*args, **kwargs)
            deadline_s = time.perf_counter() + self._timeout_s
            payload, device_ms = self._on_device(self._head, *args, **kwargs)
            if self._tail.codecs is None:
                return Answer(self._tail(*payload), device_ms, 0.0, 0.0, 0, None)
            began_s = time.perf_counter()
            step = Step.of(payload) if self._tail.keeps_cache else None
            if began_s >= self._retry_at_s and not self._backlog.is_local(step):
                try:
                    output, server_ms = self._ask(payload, resized, deadline_s - began_s - self._reserve_s)
                    self._backlog.served(step, payload)
                    output = with_kept_cache(output, step and step.sequence)
                    transfer_ms = (time.perf_counter() - began_s) * 1e3 - server_ms
                    return Answer(output, device_ms, transfer_ms, server_ms, sum(t.nbytes for t in payload), None)
                except Unavailable as failure:
                    self._note(failure)
            lost_ms = (time.perf_counter() - began_s) * 1e3
            output, tail_ms = self._on_device(self._backlog.finish, step, payload)
            return Answer(output, device_ms + tail_ms, lost_ms, 0.0, 0, self._failure)

    def _on_device(self, half: Callable[..., Any], /, *args: Any, **kwargs: Any) -> tuple[Any, float]:
        began_s = time.perf_counter()
        result = half(*args, **kwargs)
        if self._slowdown > 1:
            time.sleep((self._slowdown - 1) * (time.perf_counter() - began_s))
        return result, (time.perf_counter() - began_s) * 1e3

    def _note(self, failure: Unavailable) -> None:
        self._failure, self._retry_at_s = f"{self._server}: {failure}", time.perf_counter() + _RETRY_S

    def _greet(self) -> None:
        """Compare fingerprints before any image is sent, and measure the round trip."""
        trips_ms, deadline_s = [], time.perf_counter() + self._timeout_s
        for _ in range(_PINGS):
            began_s = time.perf_counter()
            reply = self._accepted(self._link.request(protocol.MODEL_PATH, max(deadline_s - began_s, 1e-3)))
            trips_ms.append((time.perf_counter() - began_s) * 1e3)
        try:
            described = json.loads(reply.body)
            theirs, model, layer_ms = described["fingerprint"], described["model"], dict(described["layer_ms"])
        except (ValueError, KeyError, TypeError):
            raise Unavailable("it does not answer like a splitplan server") from None
        if theirs != self._fingerprint:
            raise self._mismatch(f"it has {model}, fingerprint {theirs}")
        self.server_layer_ms, self.rtt_ms = layer_ms, sorted(trips_ms)[_PINGS // 2]

    def _ask(self, payload: Sequence[torch.Tensor], resized: bool, wait_s: float) -> tuple[Any, float]:
        if wait_s <= 0:
            raise Unavailable("the time-out leaves no time to ask")
        headers = {protocol.FINGERPRINT_HEADER: self._fingerprint}
        other = resized or mismatch("the tail", payload, self._tail.parts)
        path = f"{self._path}&{urlencode(protocol.OTHER_SIZES)}" if other else self._path
        reply = self._accepted(self._link.request(path, wait_s, protocol.pack(payload), **headers))
        if reply.headers[protocol.FINGERPRINT_HEADER] != self._fingerprint:
            raise Unavailable("its answer does not carry our fingerprint")
        try:
            tensors, server_ms = protocol.unpack(reply.body), float(reply.headers[protocol.SERVER_MS_HEADER] or "")
            if fault := mismatch("the client", tensors, self._results, sizes=not other):
                raise InputError(fault)
        except ValueError as error:
            raise Unavailable(f"its answer is damaged: {error}") from None
        remaining = iter(tensors)
        return pytree.tree_map_only(torch.Tensor, lambda _: next(remaining), self._expected, is_cache), server_ms

    def _accepted(self, reply: Reply) -> Reply:
        if reply.status == 200:
            return reply
        self._link.hang_up()
        reason = " ".join(reply.body[:200].decode(errors="replace").split())
        if reply.status == 401:
            raise InputError(f"{self._server} refused the token; set SPLITPLAN_TOKEN, or pass --token")
        raise self._mismatch(reason) if reply.status == 409 else Unavailable(f"HTTP {reply.status}: {reason}")

    def _mismatch(self, detail: str) -> InputError:
        return InputError(
            f"{self._server} serves another model ({detail}); ours has fingerprint {self._fingerprint}. "
            "Give both ends the same MODEL, --weights, --input-shape and --normalization"
        )

    def close(self) -> None:
        """Hang up. Leaving a `with` block does this too."""
        self._link.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
