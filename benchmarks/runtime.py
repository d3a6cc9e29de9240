"""Predicted against measured latency, over every cut, with a real server process on loopback."""

import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from statistics import median

import numpy as np
import torch

from benchmarks.common import SPLITPLAN, conclude, print_table
from optimizer.advice import Conditions, advise
from profiler.loading.builtin import BUILT_IN
from profiler.loading.subject import load_model
from profiler.profiling import profile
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


def main() -> None:
    torch.set_num_threads(1)
    rows, errors, regrets = [], [], []
    for model in BUILT_IN:
        subject = load_model(model)
        splitter, (x,) = subject.splitter(), subject.example.tensors
        with _server(model) as address:
            for cut in splitter.cuts:  # the server builds a tail on its first use
                with Client(splitter, cut, address) as client:
                    client.infer(x)
            with Client(splitter, "input", address) as client:
                rtt_ms = client.rtt_ms
            for slowdown in _SLOWDOWNS:
                for rate in _RATES_MBPS:
                    link = Conditions(uplink_mbps=rate, rtt_ms=rtt_ms, device_slowdown=slowdown)
                    ranking = advise(profile(subject.model, x), None, link).ranking
                    measured = {}
                    for each in ranking:
                        with Client(splitter, each.cut, address, uplink_mbps=rate, slowdown=slowdown) as client:
                            measured[each.cut] = _measured_ms(client, x)
                    errors.append([abs(each.latency_ms / measured[each.cut] - 1) for each in ranking])
                    advised, best = ranking[0].cut, min(measured, key=measured.__getitem__)
                    regrets.append(measured[advised] / measured[best] - 1)
                    setting = [f"`{model}`", f"`{advised}`", f"`{best}`", f"{slowdown}", f"{rate}"]
                    shares = median(errors[-1]), errors[-1][0], regrets[-1]
                    rows.append([*setting, *(f"{share:.1%}" for share in shares)])
    headers = ["Model", "Advised", "Best measured", "Slowdown", "Mbit/s", "Median error", "Error, advised", "Over best"]
    print_table(headers, rows, 3)
    overall = np.concatenate(errors)
    print(f"All {len(overall)} cuts: median error {np.median(overall):.1%}, p90 {np.percentile(overall, 90):.1%}\n")
    conclude(
        {
            "a median error of 15% or less": bool(np.median(overall) <= 0.15),
            "the advised cut within 10% of the best": max(regrets) <= 0.1,
        }
    )


if __name__ == "__main__":
    main()
