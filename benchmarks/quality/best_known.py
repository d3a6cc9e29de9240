"""The cheapest plans known for the cases in cases/.

`python -m benchmarks.quality.best_known [CASE ...]` seeks cheaper ones.
A cost is never stored: the decision is, so that the evaluator can check it and score it again.
"""

import sys
from functools import partial
from pathlib import Path

import numpy as np

import optimizer
from benchmarks.common import CASE_FOLDER
from optimizer.annealer.schedule import anneal_plan
from splitcore.files import atomic

CASES = sorted(file.stem for file in CASE_FOLDER.glob("*.yaml"))

_EFFORT, _SEEDS = 30, range(100, 104)  # not the seeds that the benchmark is run with


def load_case(name: str) -> optimizer.Problem:
    return optimizer.build_problem(optimizer.load_scenario(CASE_FOLDER / f"{name}.yaml"))


def _path(name: str) -> Path:
    return CASE_FOLDER / "best" / f"{name}.npz"


def best_cost(name: str, problem: optimizer.Problem) -> float:
    with np.load(_path(name)) as arrays:
        decision = optimizer.Decision(**arrays)
    optimizer.check_feasible(problem, decision)
    return optimizer.evaluate(problem, decision).cost


def improve(name: str) -> None:
    problem = load_case(name)
    for seed in _SEEDS:
        plan = optimizer.solve(problem, partial(anneal_plan, effort=_EFFORT), seed=seed, certify=False, margin=0)
        cheaper = not _path(name).exists() or plan.cost < best_cost(name, problem) * (1 - 1e-9)
        print(f"{name}, seed {seed}: {plan.cost:.6f}" + ", kept" * cheaper, flush=True)
        if cheaper:
            with atomic.replacing(_path(name)) as scratch:
                arrays = vars(optimizer.to_decision(problem, plan))
                np.savez_compressed(scratch, **{key: each for key, each in arrays.items() if each is not None})


if __name__ == "__main__":
    if not set(sys.argv[1:]) <= set(CASES):
        sys.exit(f"choose from: {' '.join(CASES)}")
    for case in sys.argv[1:] or CASES:
        improve(case)
