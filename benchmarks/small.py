"""li-gd-plus on random networks of up to five users, against exhaustive search."""

from concurrent.futures import ProcessPoolExecutor

import numpy as np

import optimizer
from benchmarks.common import PAPER_CASE, conclude, print_table
from benchmarks.exhaustive import optimum

CASES = 200
_MODELS = {"vgg16": [100, 300], "vgg16-int8": [80, 250], "nin": [60, 200], "yolov2-tiny": [20, 70]}  # deadlines in ms


def random_case(seed: int) -> optimizer.Problem:
    """Half have a weight of zero, and half have few units."""
    rng = np.random.default_rng(seed)
    users = int(rng.choice([2, 3, 4, 4, 5, 5, 5]))
    subchannels = int(rng.choice([1, 2, 2, 2, 3 if users < 4 else 2]))
    weights = rng.choice([1, 1, 3, 8], 3) * (np.arange(3) != rng.integers(6))
    mhz = subchannels * float(rng.choice([0.03, 0.04, 0.08, 0.2]))
    radio = {"aps": int(rng.choice([1, 2, 2, 3])), "subchannels": subchannels, "uplink_mhz": mhz, "downlink_mhz": mhz}
    radio |= {"users_per_subchannel": int(rng.choice([1, 2, 3, 3])), "ap_spacing_m": int(rng.choice([80, 150, 200]))}
    edge = {
        "units_per_ap": float(rng.uniform(1.5, 9)) if rng.random() < 0.5 else None,
        "speedup_exponent": float(rng.choice([0.7, 1.1])),
    }
    groups = [
        {"count": 1, "model": str(PAPER_CASE.parent / "profiles" / f"{name}.json"), "deadline_ms": _MODELS[name]}
        for name in rng.choice(list(_MODELS), users)
    ]
    objective = {"weights": dict(zip(("delay", "qoe", "resource"), weights.tolist(), strict=True))}
    keys = {"seed": seed, "radio": radio, "edge": edge, "users": groups, "objective": objective}
    return optimizer.build_problem(optimizer.Scenario.parse(keys))


def least_cost(problem: optimizer.Problem) -> float:
    decision = optimum(problem)
    optimizer.check_feasible(problem, decision)
    return optimizer.evaluate(problem, decision).cost
