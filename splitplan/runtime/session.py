"""The device's talk with one server: greeting, probes, and what each reply means. No torch."""

import json
import math
import time
from concurrent.futures import Future
from statistics import median
from typing import Any, NamedTuple
from urllib.parse import urlencode

from splitcore.errors import InputError
from splitplan.runtime import routes
from splitplan.runtime.device import Device, Upload
from splitplan.runtime.link import Link, Reply, Unavailable
from splitplan.runtime.traces import Trace

_PINGS = 5
_REST_S = 0.02  # before each, since a request finds the threads at both ends asleep


class Times(NamedTuple):
    transfer_ms: float  # the request's time less the two below
    queue_ms: float
    server_ms: float


class Session:
    """Probes have a connection of their own, so that no request waits for one."""

    def __init__(
        self, device: Device, server: str, token: str | None, timeout_s: float, mbps: float | None, trace: Trace | None
    ) -> None:
        self.server, self.began_s, self._timeout_s = server, time.perf_counter(), timeout_s
        self.link, self._prober = (Link(server, token, mbps, trace, self.began_s) for _ in range(2))
        self._ours = {routes.FINGERPRINT_HEADER: device.fingerprint, routes.SETTINGS_HEADER: device.settings}
        self.layer_ms: dict[str, float] | None = None  # None until the server has answered
        self.rtt_ms, self.takes_probes = 0.0, True

    def greet(self) -> None:
        """Compare fingerprints before any input is sent, and measure the round trip."""
        described = self._described(routes.MODEL_PATH)
        theirs = described["fingerprint"]
        if theirs != self._ours[routes.FINGERPRINT_HEADER]:
            raise self._mismatch(f"it has {described['model']}, fingerprint {theirs}")
        if described.get("settings") not in (None, self._ours[routes.SETTINGS_HEADER]):
            raise self._mismatch(f"its {described['model']} has other attributes")
        self.takes_probes = "settings" in described
        path, body = (routes.PROBE_PATH, b"") if self.takes_probes else (routes.MODEL_PATH, None)
        trips_ms = []
        for _ in range(_PINGS):
            time.sleep(_REST_S)
            began_s = time.perf_counter()
            taken = times(self.accepted(self.link.request(path, self._timeout_s, body)))
            trips_ms.append(1e3 * (time.perf_counter() - began_s) - taken.server_ms)
        self.layer_ms, self.rtt_ms = described["layer_ms"], median(trips_ms)

    def rehearsed_ms(self, cut: str, encoding: str) -> float | None:
        """Have the server make this tail ready, and say how long it takes. An older server does neither."""
        path = f"{routes.MODEL_PATH}?{urlencode({'cut': cut, 'encoding': encoding})}"
        tail_ms = self._described(path).get("tail_ms")
        return tail_ms if isinstance(tail_ms, float) else None

    def _described(self, path: str) -> dict[str, Any]:
        reply = self.accepted(self.link.request(path, self._timeout_s))
        try:
            found = json.loads(reply.body)
            return found | {
                "layer_ms": dict(found["layer_ms"]),
                **{key: found[key] for key in ("model", "fingerprint")},
            }
        except (ValueError, KeyError, TypeError):
            raise Unavailable("it does not answer like a splitplan server") from None

    def ask(self, cut: str, encoding: str, upload: Upload, pause_s: float) -> Future[Reply]:
        query = {"cut": cut, "encoding": encoding} | (routes.OTHER_SIZES if upload.other_sizes else {})
        return self.link.start(f"{routes.TAIL_PATH}?{urlencode(query)}", pause_s, upload.body, **self._ours)

    def answer(self, reply: Reply) -> Reply:
        if self.accepted(reply).headers[routes.FINGERPRINT_HEADER] != self._ours[routes.FINGERPRINT_HEADER]:
            raise Unavailable("its answer does not carry our fingerprint")
        return reply

    def probe(self, size_bytes: int) -> Future[Reply]:
        return self._prober.start(routes.PROBE_PATH, self._timeout_s, bytes(size_bytes))

    def stop_probe(self) -> None:
        self._prober.hang_up()

    def accepted(self, reply: Reply) -> Reply:
        if reply.status == 200:
            return reply
        self.link.hang_up()
        reason = " ".join(reply.body[:200].decode(errors="replace").split())
        if reply.status == 401:
            raise InputError(f"{self.server} refused the token; set SPLITPLAN_TOKEN, or pass --token")
        if reply.status == 400 and "--bottleneck" in reason:
            raise InputError(f"{self.server} lacks a bottleneck: {reason}")
        raise self._mismatch(reason) if reply.status == 409 else Unavailable(f"HTTP {reply.status}: {reason}")

    def _mismatch(self, detail: str) -> InputError:
        return InputError(
            f"{self.server} serves another model ({detail}); ours has fingerprint "
            f"{self._ours[routes.FINGERPRINT_HEADER]}. "
            "Give both ends the same MODEL, --weights, --input-shape and --normalization"
        )

    def close(self) -> None:
        self.link.close()
        self._prober.close()


def times(reply: Reply) -> Times:
    try:
        queue_ms, server_ms = (
            float(reply.headers.get(x, 0)) for x in (routes.QUEUE_MS_HEADER, routes.SERVER_MS_HEADER)
        )
    except ValueError:
        queue_ms = server_ms = math.nan
    if not (0 <= queue_ms < math.inf and 0 <= server_ms < math.inf):
        raise Unavailable("its answer is damaged: its times are not times")
    return Times(reply.took_ms - queue_ms - server_ms, queue_ms, server_ms)
