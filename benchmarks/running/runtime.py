"""What `advise` predicts, against what a client measures with a real server process on loopback."""

import itertools
from statistics import median
from typing import Any, NamedTuple

import profiler
from benchmarks.common import REPEATS, conclude, print_table, server, spread
from optimizer.advice import Conditions, advise
from profiler.loading.builtin import BUILT_IN
from splitcore.profile import Profile
from splitplan.client.client import Client
from splitplan.runtime.openmp import settle_threads

_RATES_MBPS = (1.1, 5.85, 18.88)
_SLOWDOWN = 10  # between equals the device always wins; a slower device makes it a real choice
_RIVALS, _ANSWERS = 3, 9


class _Trial(NamedTuple):
    advised: str
    predicted_ms: float
    measured_ms: float
    regret: float  # how much slower the advised cut is than the best of its rivals

    @property
    def error(self) -> float:
        return abs(self.predicted_ms / self.measured_ms - 1)


def _trial(splitter: Any, profile: Profile, address: str, rate_mbps: float) -> _Trial:
    with Client(splitter, "input", address) as client:
        link = Conditions(uplink_mbps=rate_mbps, rtt_ms=client.rtt_ms, device_slowdown=_SLOWDOWN)
    ranking, measured_ms = advise(profile, None, link).ranking[:_RIVALS], []
    for each in ranking:
        with Client(splitter, each.cut, address, uplink_mbps=rate_mbps, slowdown=_SLOWDOWN) as client:
            answers = [splitter.example.run(client.infer) for _ in range(_ANSWERS if each is ranking[0] else 3)]
        assert not any(answer.fallback for answer in answers)
        measured_ms.append(median(answer.latency_ms for answer in answers))
    advised = "the device" if ranking[0].encoding is None else f"`{ranking[0].cut}`"
    return _Trial(advised, ranking[0].latency_ms, measured_ms[0], measured_ms[0] / min(measured_ms) - 1)


def main() -> None:
    settle_threads(on_every_core=True)  # as the commands do, before torch is imported
    from profiler.measurement.timing import using_threads

    rows, errors, regrets = [], [], []
    for model, threads in itertools.product(BUILT_IN, (1, None)):
        subject = profiler.load_model(model)
        splitter, trials = subject.splitter(), {rate: list[_Trial]() for rate in _RATES_MBPS}
        with server(model, *["--threads", "1"] * bool(threads)) as address, using_threads(threads):
            for _ in range(REPEATS):
                profile = profiler.profile(subject.model, subject.example)
                for rate, found in trials.items():
                    found.append(_trial(splitter, profile, address, rate))
        for rate, found in trials.items():
            errors.append(median(each.error for each in found))
            regrets.append(median(each.regret for each in found))
            about = f"`{model}`", " or ".join(dict.fromkeys(x.advised for x in found)), str(threads or "all"), f"{rate}"
            times = (f"{median(getattr(x, name) for x in found):.1f}" for name in ("predicted_ms", "measured_ms"))
            rows.append([*about, *times, spread([each.error for each in found], ".0%")])
    print_table(["Model", "Advised", "Threads", "Mbit/s", "Predicted ms", "Measured ms", "Error"], rows, 2)
    print(f"Median error {median(errors):.1%}, worst {max(errors):.1%}; at most {max(regrets):.0%} over the best cut\n")
    conclude(
        {
            "a median error of 15% or less": median(errors) <= 0.15,
            "no error over 50%": max(errors) <= 0.5,
            "the advised cut within 25% of the best": max(regrets) <= 0.25,
        }
    )


if __name__ == "__main__":
    main()
