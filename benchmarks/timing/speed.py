"""li-gd-plus at the paper's size and ten times that, taking turns with other solvers and perhaps another commit."""

import json
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any

from benchmarks.common import AGAINST, PAPER_CASE, REPEATS, ROOT, conclude, earlier_source, print_table, spread

_OURS, _ONE_THREAD = "`li-gd-plus`", "`li-gd-plus`, one thread"
_RIVALS = "li-gd", "dina", "neurosurgeon"

# It runs under any commit, with the arguments that this knows. Only the building of the problem is outside the time.
_WORKER = """
import inspect, json, sys, time
import optimizer
for line in sys.stdin:
    aps, arguments = json.loads(line)
    scenario = optimizer.load_scenario(sys.argv[1], {"radio.aps": aps, "users.count": 250 * aps})
    problem = optimizer.build_problem(scenario)
    arguments = {key: arguments[key] for key in arguments.keys() & inspect.signature(optimizer.solve).parameters}
    began_s = time.perf_counter()
    plan = optimizer.solve(problem, **arguments)
    print(json.dumps([time.perf_counter() - began_s, plan.cost]), flush=True)
"""


@contextmanager
def _solver(folder: Path) -> Iterator[Callable[..., list[float]]]:
    """Yields a function from the APs and `solve`'s arguments to the seconds and the cost, by the source in `folder`."""
    pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", _WORKER, str(PAPER_CASE)], cwd=folder, **pipes) as worker:

        def solve(aps: int, **arguments: Any) -> list[float]:
            assert worker.stdin and worker.stdout
            print(json.dumps([aps, arguments]), file=worker.stdin, flush=True)
            return json.loads(worker.stdout.readline())

        yield solve


def main() -> None:
    with ExitStack() as stack:
        today = stack.enter_context(_solver(ROOT))
        ways = {_OURS: partial(today, threads=2), _ONE_THREAD: partial(today, threads=1)}
        ways |= {f"`{name}`": partial(today, solver=name, threads=2) for name in _RIVALS}
        if earlier := stack.enter_context(earlier_source()):
            ways[f"{_OURS} at {AGAINST}"] = partial(stack.enter_context(_solver(earlier)), threads=2)
        for solve in ways.values():
            solve(5)  # compiles, or loads
        turns = {
            250 * aps: [
                {name: solve(aps, seed=seed, margin=0) for name, solve in ways.items()} for seed in range(seeds)
            ]
            for aps, seeds in ((5, max(REPEATS, 5)), (50, 1))
        }
    seconds = {(users, name): [turn[name][0] for turn in turns[users]] for users in turns for name in ways}
    dearer = {(users, name): [turn[name][1] / turn[_OURS][1] for turn in turns[users]] for users, name in seconds}
    rows = [
        [name, *(x for n in turns for x in (spread(seconds[n, name], ".2f"), f"{median(dearer[n, name]):.3f}"))]
        for name in ways
    ]
    print_table(["Solver", *(x for users in turns for x in (f"{users:,} users, s", "Cost over the first"))], rows)
    conclude(
        {
            "1,250 users in 2 s": median(seconds[1_250, _OURS]) <= 2,
            "12,500 in 15 s": median(seconds[12_500, _OURS]) <= 15,
            "every rival costs 10% more": all(min(dearer[n, f"`{name}`"]) >= 1.1 for n in turns for name in _RIVALS),
            "the same cost on one thread and on two": all(set(dearer[n, _ONE_THREAD]) == {1} for n in turns),
        }
    )


if __name__ == "__main__":
    main()
