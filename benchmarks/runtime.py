"""Predicted against measured latency, over every cut, with a real server process on loopback."""

import itertools
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from statistics import median
from typing import NamedTuple

import numpy as np
import torch

from benchmarks.common import REPEATS, SPLITPLAN, conclude, print_table, spread
from optimizer.advice import Conditions, advise
from profiler.loading.builtin import BUILT_IN
from profiler.loading.subject import Subject, load_model
from profiler.profiling import profile
from profiler.splitting.halves import Splitter
from splitplan.runtime.client import Client

_RATES_MBPS = (1.1, 5.85, 18.88)
_SLOWDOWNS = (1, 10)  # between equals the device always wins; a slower device makes it a real choice
_SAMPLING_MS, _MOST_REPEATS = 400, 9


@contextmanager
def _server(model: str) -> Iterator[str]:
    command = [*SPLITPLAN, "serve", model, "--port", "0", "--threads", "1"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True) as process:
        try:
            assert process.stdout
            yield process.stdout.readline().split()[-1]
        finally:
            process.terminate()


def _measured_ms(client: Client, x: torch.Tensor) -> float:
    times_ms: list[float] = []
    while sum(times_ms) < _SAMPLING_MS and len(times_ms) < _MOST_REPEATS:
        answer = client.infer(x)
        assert not answer.fallback, answer.fallback
        times_ms.append(answer.latency_ms)
    return median(times_ms)


class _Trial(NamedTuple):
    """Every cut of one model, on one link and device."""

    advised: str
    errors: list[float]  # relative, the advised cut's first
    regret: float  # how much slower the advised cut is than the best measured


def _trial(subject: Subject, splitter: Splitter, address: str, link: Conditions) -> _Trial:
    (x,) = subject.example.tensors
    ranking = advise(profile(subject.model, x), None, link).ranking
    measured = {}
    for each in ranking:
        with Client(splitter, each.cut, address, uplink_mbps=link.uplink_mbps, slowdown=link.device_slowdown) as client:
            measured[each.cut] = _measured_ms(client, x)
    errors = [abs(each.latency_ms / measured[each.cut] - 1) for each in ranking]
    return _Trial(ranking[0].cut, errors, measured[ranking[0].cut] / min(measured.values()) - 1)


def main() -> None:
    torch.set_num_threads(1)
    rows, settings = [], []
    for model in BUILT_IN:
        subject = load_model(model)
        splitter = subject.splitter()
        with _server(model) as address:
            for cut in splitter.cuts:  # the server builds a tail on its first use
                with Client(splitter, cut, address) as client:
                    subject.example.run(client.infer)
            with Client(splitter, "input", address) as client:
                rtt_ms = client.rtt_ms
            for slowdown, rate in itertools.product(_SLOWDOWNS, _RATES_MBPS):
                link = Conditions(uplink_mbps=rate, rtt_ms=rtt_ms, device_slowdown=slowdown)
                settings.append(trials := [_trial(subject, splitter, address, link) for _ in range(REPEATS)])
                cuts = ("the device" if each.advised == splitter.cuts[-1] else f"`{each.advised}`" for each in trials)
                shares = zip(*((median(each.errors), each.errors[0], each.regret) for each in trials), strict=True)
                about = f"`{model}`", " or ".join(dict.fromkeys(cuts)), f"{slowdown}", f"{rate}"
                rows.append([*about, *(spread(share, ".0%") for share in shares)])
    print_table(["Model", "Advised", "Slowdown", "Mbit/s", "Median error", "Error, advised", "Over best"], rows, 2)
    errors = np.concatenate([[each.errors for each in trials] for trials in settings], axis=1)  # [repeats, cuts]
    middle, high = np.percentile(errors, [50, 90], axis=1).tolist()
    print(f"All {errors.shape[1]} cuts: median error {spread(middle, '.1%')}, p90 {spread(high, '.1%')}\n")
    regrets = [each.regret for trials in settings for each in trials]
    conclude(
        {
            "a median error of 15% or less": median(middle) <= 0.15,
            "the advised cut within 10% of the best": max(regrets) <= 0.1,
        }
    )


if __name__ == "__main__":
    main()
