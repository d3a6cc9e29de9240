"""Our replay against one that shares no code with it, on the outside cases of streams."""

import json
import subprocess
import sys
from pathlib import Path

import optimizer
from benchmarks.common import SHARED, conclude, print_table, shared_cases

CASES = "walkers", "cameras", "street"
_SOLVERS = "li-gd-plus", "li-gd", "neurosurgeon"


def refereed(scenario: Path, plan: optimizer.Plan) -> dict[str, float]:
    """Over 30 s. A rejection raises."""
    plan.save(file := scenario.with_name("plan.json"))
    command = [sys.executable, "-B", str(SHARED / "check" / "stream_referee.py"), str(scenario.parent), str(file)]
    return dict(json.loads(subprocess.check_output(command)))


def main() -> None:
    rows, cost_errors, late_errors = [], [], []
    with shared_cases(*CASES) as cases:
        if not cases:
            print("Skipped: set SPLITPLAN_SHARED to the folder that holds the reference cases.")
            return
        for case, scenario in cases.items():
            problem = optimizer.build_problem(optimizer.load_scenario(scenario))
            for solver in _SOLVERS:
                plan = optimizer.solve(problem, solver, certify=False)
                ours, theirs = optimizer.simulate(problem, plan, seconds=30), refereed(scenario, plan)
                cost_errors.append(abs(ours.cost / theirs["cost"] - 1))
                late_errors.append(abs(ours.late_share - theirs["late_share"]))
                costs = f"{ours.cost:.4f}", f"{theirs['cost']:.4f}"
                rows.append([case, solver, *costs, f"{ours.late_share:.1%}", f"{theirs['late_share']:.1%}"])
    print_table(["Case", "Solver", "Cost", "Referee's", "Late", "Referee's"], rows, text_columns=2)
    print(f"They differ by at most {max(cost_errors):.1%} in cost, and {100 * max(late_errors):.1f} points late.\n")
    conclude({"within 2% in cost": max(cost_errors) <= 0.02, "within a point late": max(late_errors) <= 0.01})


if __name__ == "__main__":
    main()
