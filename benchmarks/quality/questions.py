"""Limits against brute force; the time of a limit and of a front; and the users that each solver holds."""

import itertools
import time
from collections.abc import Callable
from dataclasses import replace
from statistics import median

import numpy as np

import optimizer
from benchmarks.common import REPEATS, UNTIMED, conclude, paper_scenario, print_table
from benchmarks.quality.exhaustive import optimum
from benchmarks.quality.small import random_case

_CASES, _LATE = 8, {"max_late": 0.01}
_LATE_PRICE = 1_000  # times the energy on the device, so that nobody is late who can be on time


def least_energy_j(problem: optimizer.Problem, late_users: int) -> float:
    """By exhaustive search, for each choice of who may be late. Infinite if no plan has so few."""
    found = [np.inf]
    for exempt in itertools.combinations(range(problem.users), late_users):
        weights = np.outer([0, _LATE_PRICE, 1], np.ones(problem.users))
        weights[1, list(exempt)] = 0
        outcome = optimizer.evaluate(problem, optimum(replace(problem, weights=weights, compute_scale=np.inf)))
        found += [outcome.energy_j.mean()] * bool(outcome.late.sum() <= late_users)
    return min(found)


def against_brute_force() -> float:
    ratios = []
    for seed, late_users in itertools.product(range(_CASES), (0, 1)):
        problem = random_case(seed)
        if np.isfinite(least_j := least_energy_j(problem, late_users)):
            summary = optimizer.minimize(problem, "energy", {"max_late": late_users / problem.users}).summary
            assert summary
            ratios.append(summary.mean_energy_j / least_j)
    print(f"On {len(ratios)} small cases, the least energy is at most {max(ratios) - 1:.2%} over brute force's.\n")
    return max(ratios)


def times_a_solve() -> tuple[float, float]:
    def timed_s(call: Callable[[], object]) -> float:
        began_s = time.perf_counter()
        call()
        return time.perf_counter() - began_s

    def solve_s() -> float:
        return timed_s(lambda: optimizer.solve(paper_scenario()))

    solve_s()
    rows = [
        [
            timed_s(lambda: optimizer.minimize(paper_scenario(), "energy", _LATE)) / solve_s(),
            timed_s(lambda: optimizer.pareto(paper_scenario(), beside=())) / solve_s(),
        ]
        for _ in range(REPEATS)
    ]
    limit, front = map(median, zip(*rows, strict=True))
    print(f"At the paper's size, a limit takes {limit:.1f} solves' time, and a front of 20 points {front:.1f}.\n")
    return limit, front


def users_held() -> dict[str, float]:
    scenario, held = optimizer.load_scenario("reduced", {"users.model": UNTIMED / "vgg16.json"}), dict[str, float]()
    rows = []
    for solver in (name for name in optimizer.SOLVERS if name not in ("gd", "neurosurgeon-energy")):
        try:
            found = optimizer.capacity(scenario, "users.count", _LATE, solver)
        except optimizer.LimitsNotMet:
            rows.append([solver, "none", ""])
        else:
            held[solver] = found.value
            rows.append([solver, f"{found.value:g}", ", ".join(map(str, found.values.values()))])
    print_table(["`reduced`, at 1% late", "Users", "By seed"], rows)
    return held


def main() -> None:
    ratio, (limit, front), held = against_brute_force(), times_a_solve(), users_held()
    conclude(
        {
            "within 1% of brute force": ratio <= 1.01,
            "a limit in 10 solves' time": limit <= 10,
            "a front in 20": front <= 20,
            "li-gd-plus holds 150 users, and the most": held["li-gd-plus"] >= max(150, *held.values()),
        }
    )


if __name__ == "__main__":
    main()
