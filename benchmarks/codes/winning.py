"""At equal accuracy, the link rates and the server's loads at which each way to cross is the fastest."""

import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from benchmarks.codes.curves import Curves
from benchmarks.codes.trials import Case
from profiler.measurement.timing import using_threads

DEVICE_SLOWDOWN = 10

_RATES_MBPS = np.geomspace(1e-4, 1e4, 8001)
_LOADS = 0, 0.8, 1.5, 3  # over the requests a second that the server holds of the whole model
_TIMED_S, _FEWEST_TURNS = 20, 3


@dataclass(frozen=True)
class Way:
    name: str
    sent_bytes: float
    device_ms: float
    server_ms: float

    def latency_ms(self, rates_mbps: np.ndarray, load_hz: float) -> np.ndarray:
        """All requests go this way, and share the server evenly: each takes its time over the share that is idle."""
        idle = 1 - load_hz * self.server_ms / 1e3
        return self.device_ms + 8e-3 * self.sent_bytes / rates_mbps + (self.server_ms / idle if idle > 0 else np.inf)


def _timed(times_ms: list[float], function: Callable[[Any], Any], argument: Any) -> Any:
    began_s, result = time.perf_counter(), function(argument)
    times_ms.append(1e3 * (time.perf_counter() - began_s))
    return result


@torch.no_grad()
def _timed_ms(case: Case, crossings: Sequence[tuple[str, str]]) -> list[tuple[float, float]]:
    """Each one's head and tail, with their coders, on one thread.

    The cuts divide one time of the whole model between them, or its noise would choose among the coders.
    """
    halves = {cut: case.halves(cut) for cut in dict(crossings)}
    schemes = {crossing: case.cut_codec(*crossing) for crossing in crossings}
    times_ms, began_s = defaultdict[object, tuple[list[float], list[float]]](lambda: ([], [])), time.monotonic()
    with using_threads(1):
        for turns, example in enumerate(case.test_set[0], 1):
            tensors = {cut: _timed(times_ms[cut][0], head, [example.tensors]) for cut, (head, _) in halves.items()}
            for cut, (_, tail) in halves.items():
                _timed(times_ms[cut][1], tail, tensors[cut])
            for crossing, scheme in schemes.items():
                payload = _timed(times_ms[crossing][0], scheme.send, tensors[crossing[0]][0])
                _timed(times_ms[crossing][1], scheme.receive, payload)
            if turns >= _FEWEST_TURNS and time.monotonic() - began_s > _TIMED_S:
                break
    medians_ms = {key: np.median(pair, 1) for key, pair in times_ms.items()}
    whole_ms = np.mean([medians_ms[cut].sum() for cut in halves])
    return [tuple(whole_ms * medians_ms[x[0]] / medians_ms[x[0]].sum() + medians_ms[x]) for x in crossings]


def _ways(case: Case, curves: Curves, loss: float) -> list[Way]:
    """The raw input is first. A family has its nearest size's times; where all lose less, it is the smallest."""
    crossings, sizes = [("input", "float32")], {"`input`, raw": float(case.subject.example.tensors[0].numel())}
    for (cut, family), trials in curves.families.items():
        if np.isfinite(needed := curves.needed_bytes((cut, family), loss)[0]):
            nearest = trials[np.argmin([abs(trial.sent_bytes.mean() - needed) for trial in trials])]
            crossings.append((cut, nearest.encoding))
            sizes[f"`{cut}`, {family}"] = needed or float(nearest.sent_bytes.mean())
    timed = zip(sizes.items(), _timed_ms(case, crossings), strict=True)
    raw, *coded = (Way(name, size, DEVICE_SLOWDOWN * head_ms, tail_ms) for (name, size), (head_ms, tail_ms) in timed)
    return [raw, *coded, Way("All on the device", 0, DEVICE_SLOWDOWN * raw.server_ms, 0)]


def winning_ranges(ways: Sequence[Way], load_hz: float) -> list[str]:
    """For each way, in Mbit/s."""
    winners, cells = np.argmin([way.latency_ms(_RATES_MBPS, load_hz) for way in ways], 0), []
    for index in range(len(ways)):
        won = _RATES_MBPS[winners == index]
        low, high = (f"{float(f'{each:.2g}'):,g}" for each in won[[0, -1]]) if len(won) else ("", "")
        from_least, to_most = winners[0] == index, winners[-1] == index
        ends = {(True, True): "always", (True, False): f"under {high}", (False, True): f"over {low}"}
        between = low if low == high else f"{low}\N{EN DASH}{high}"
        cells.append(ends.get((bool(from_least), bool(to_most)), between))
    return cells


def winning_table(case: Case, curves: Curves, loss: float) -> tuple[list[str], list[list[str]]]:
    ways = _ways(case, curves, loss)
    loads_hz = 1e3 / ways[0].server_ms
    ranges = zip(*(winning_ranges(ways, load * loads_hz) for load in _LOADS), strict=True)
    rows = [
        [way.name, f"{way.sent_bytes:,.0f}", f"{way.device_ms:,.0f}", f"{way.server_ms:,.0f}", *cells]
        for way, cells in zip(ways, ranges, strict=True)
    ]
    loads = [f"{load * loads_hz:.2g} a second" if load else "Idle server" for load in _LOADS]
    return [case.name, "Bytes", "Device ms", "Server ms", *loads], rows
