"""At equal accuracy, the link rates and the server's loads at which each way to cross is the fastest."""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import median

import numpy as np
import torch

from benchmarks.codes.curves import Curves, Family
from benchmarks.codes.trials import Case
from profiler.measuring.timing import using_threads

DEVICE_SLOWDOWN = 10

_RATES_MBPS = np.geomspace(1e-4, 1e4, 8001)
_LOADS = 0, 0.8, 1.5, 3  # over the requests a second that the server holds of the whole model
_TIMED_S, _FEWEST_TIMED = 2, 3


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


@torch.no_grad()
def _timed_ms(case: Case, cut: str, encoding: str) -> tuple[float, float]:
    """The real head and tail, with their coders, on one thread and on one test image after another."""
    (head, tail), times_s = case.splitter.split(cut, encoding), list[tuple[float, float]]()
    with using_threads(1):
        for example in case.test_set[0]:
            began_s, payload, sent_s = time.perf_counter(), example.run(head), time.perf_counter()
            tail(*payload)
            times_s.append((sent_s - began_s, time.perf_counter() - sent_s))
            if len(times_s) >= _FEWEST_TIMED and np.sum(times_s) > _TIMED_S:
                break
    head_ms, tail_ms = (1e3 * median(each) for each in zip(*times_s, strict=True))
    return head_ms, tail_ms


def _way(case: Case, curves: Curves, family: Family, loss: float) -> Way | None:
    """With the times of its nearest measured size. Where all of those lose less, it is the smallest."""
    if np.isinf(needed := curves.needed_bytes(family, loss)[0]):
        return None
    nearest = min(curves.families[family], key=lambda trial: abs(trial.sent_bytes.mean() - needed))
    head_ms, tail_ms = _timed_ms(case, nearest.cut, nearest.encoding)
    name = f"`{family[0]}`, {family[1]}"
    return Way(name, needed or float(nearest.sent_bytes.mean()), DEVICE_SLOWDOWN * head_ms, tail_ms)


def winning_ranges(ways: Sequence[Way], load_hz: float) -> list[str]:
    """For each way, in Mbit/s."""
    winners, cells = np.argmin([way.latency_ms(_RATES_MBPS, load_hz) for way in ways], 0), []
    for index in range(len(ways)):
        won = _RATES_MBPS[winners == index]
        low, high = (f"{float(f'{each:.2g}'):,g}" for each in won[[0, -1]]) if len(won) else ("", "")
        from_least, to_most = winners[0] == index, winners[-1] == index
        ends = {(True, True): "always", (True, False): f"under {high}", (False, True): f"over {low}"}
        cells.append(ends.get((bool(from_least), bool(to_most)), f"{low}\N{EN DASH}{high}" if len(won) else ""))
    return cells


def winning_table(case: Case, curves: Curves, loss: float) -> tuple[list[str], list[list[str]]]:
    whole_ms = _timed_ms(case, case.splitter.cuts[-1], "float32")[0]
    raw = Way("`input`, raw", case.subject.example.tensors[0].numel(), 0, whole_ms)
    coded = [way for family in curves.families if (way := _way(case, curves, family, loss))]
    ways, loads_hz = [raw, *coded, Way("All on the device", 0, DEVICE_SLOWDOWN * whole_ms, 0)], 1e3 / whole_ms
    ranges = zip(*(winning_ranges(ways, load * loads_hz) for load in _LOADS), strict=True)
    rows = [
        [way.name, f"{way.sent_bytes:,.0f}", f"{way.device_ms:,.0f}", f"{way.server_ms:,.0f}", *cells]
        for way, cells in zip(ways, ranges, strict=True)
    ]
    loads = [f"{load * loads_hz:.2g} a second" if load else "Idle server" for load in _LOADS]
    return [case.name, "Bytes", "Device ms", "Server ms", *loads], rows
