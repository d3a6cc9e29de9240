"""li-gd-plus at the paper's size and ten times that, taking turns with an earlier commit's."""

import json
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from statistics import median
from typing import Any

from benchmarks.common import EARLIER, PAPER_CASE, REPEATS, ROOT, conclude, earlier_source, print_table, spread

# It runs under either commit. Only the building of the problem is outside the time.
_WORKER = """
import json, sys, time
import optimizer
for line in sys.stdin:
    aps, arguments = json.loads(line)
    scenario = optimizer.load_scenario(sys.argv[1], {"radio.aps": aps, "users.count": 250 * aps})
    problem = optimizer.build_problem(scenario)
    began_s = time.perf_counter()
    plan = optimizer.solve(problem, **arguments)
    print(json.dumps([time.perf_counter() - began_s, plan.cost]), flush=True)
"""


@contextmanager
def _solver(folder: Path) -> Iterator[Callable[..., list[float]]]:
    """Yields a function from the APs and `solve`'s arguments to the seconds and the cost, by the source in `folder`."""
    pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", _WORKER, str(PAPER_CASE)], cwd=folder, **pipes) as worker:

        def solve(aps: int, **arguments: int) -> list[float]:
            assert worker.stdin and worker.stdout
            print(json.dumps([aps, arguments]), file=worker.stdin, flush=True)
            return json.loads(worker.stdout.readline())

        solve(5)  # compiles, or loads
        yield solve


def main() -> None:
    rows, faster, dearer, same = [], {}, {}, []
    with earlier_source() as folder, _solver(folder) as earlier, _solver(ROOT) as ours:
        for aps, seeds in ((5, max(REPEATS, 5)), (50, 1)):
            turns = [
                (earlier(aps, seed=seed), *(ours(aps, seed=seed, margin=0, threads=count) for count in (1, 2)))
                for seed in range(seeds)
            ]
            faster[aps] = [old[0] / new[0] for old, _, new in turns]
            dearer[aps] = [new[1] / old[1] for old, _, new in turns]
            same += [one[1] == two[1] for _, one, two in turns]
            seconds = [spread([turn[column][0] for turn in turns], ".2f") for column in range(3)]
            rows.append([f"{250 * aps:,}", *seconds, spread(faster[aps], ".1f"), spread(dearer[aps], ".4f")])
    print_table(
        ["Users", f"{EARLIER}, s", "One thread, s", "Two threads, s", "Times as fast", "Cost over its"], rows, 0
    )
    conclude(
        {
            f"2.5 times as fast as {EARLIER}": median(faster[5]) >= 2.5,
            "at no more than 1.002 times its cost": max(dearer[5]) <= 1.002,
            "the same cost on one thread and on two": all(same),
        }
    )


if __name__ == "__main__":
    main()
