"""li-gd-plus on random networks of up to five users, against exhaustive search."""

from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np

import optimizer
from benchmarks.common import CASE_FOLDER, SHARED, UNTIMED, conclude, print_table
from benchmarks.quality.exhaustive import optimum

CASES = 200
_MODELS = {"vgg16": [100, 300], "vgg16-int8": [80, 250], "nin": [60, 200], "yolov2-tiny": [20, 70]}  # deadlines in ms


def _profile(name: str) -> str:
    return str((CASE_FOLDER if name.endswith("int8") else UNTIMED) / f"{name}.json")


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
        {
            "count": 1,
            "model": _profile(name),
            "deadline_ms": _MODELS[name],
        }
        for name in rng.choice(list(_MODELS), users)
    ]
    objective = {"weights": dict(zip(("delay", "qoe", "resource"), weights.tolist(), strict=True))}
    keys = {"seed": seed, "radio": radio, "edge": edge, "users": groups, "objective": objective}
    return optimizer.build_problem(optimizer.Scenario.parse(keys))


def least_cost(problem: optimizer.Problem) -> float:
    decision = optimum(problem)
    optimizer.check_feasible(problem, decision)
    return optimizer.evaluate(problem, decision).cost


def _over_optimum(seed: int) -> float:
    problem = random_case(seed)
    return optimizer.solve(problem, margin=0, certify=False, threads=1).cost / least_cost(problem) - 1


def main() -> None:
    _over_optimum(0)  # compiled once, for all the processes
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        over = np.array(list(pool.map(_over_optimum, range(CASES))))
    counts = (over <= 0.005).sum(), (over <= 0.0005).sum()
    row = [str(CASES), *map(str, counts), f"{over.max():.2%} (case {over.argmax()})", f"{over.min():.2%}"]
    print_table(["Cases", "Within 0.5%", "Within 0.05%", "Most above", "Most below"], [row], 0)
    targets = {"every case within 0.5% of exhaustive search": over.max() <= 0.005}
    if (hard := SHARED / "check" / "hard-tiny").is_dir():
        scenario = optimizer.load_scenario(hard / "tiny7.yaml", {"users.model": str(UNTIMED / "vgg16.json")})
        worst = max(optimizer.solve(scenario, seed=seed, margin=0).cost for seed in range(10))
        worst = worst / optimizer.Plan.load(hard / "tiny7-optimum.json").cost - 1
        print(f"hard-tiny: the worst of ten seeds is {worst:.3%} above its optimum.\n")
        targets["hard-tiny within 0.5%"] = worst <= 0.005
    conclude(targets)


if __name__ == "__main__":
    main()
