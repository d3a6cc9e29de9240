"""Our replay against one that shares no code with it, on the outside cases of streams; and the plans for those."""

import json
import subprocess
import sys
from pathlib import Path

import optimizer
from benchmarks.common import SHARED, conclude, print_table, shared_cases

CASES = "walkers", "cameras", "street", "scheduled-walkers", "pooled-edge", "shared-cameras"


def refereed(scenario: Path, plan: optimizer.Plan) -> dict[str, float]:
    """Over 30 s. A rejection raises."""
    plan.save(file := scenario.with_name("plan.json"))
    command = [sys.executable, "-B", str(SHARED / "check" / "stream_referee.py"), str(scenario.parent), str(file)]
    return dict(json.loads(subprocess.check_output(command)))


def main() -> None:
    with shared_cases(*CASES) as cases:
        if not cases:
            print("Skipped: set SPLITPLAN_SHARED to the folder that holds the reference cases.")
            return
        known: dict[str, float] = {}
        for kind in ("stream", "shared"):
            known |= json.loads((SHARED / "check" / f"{kind}_known.json").read_text())
        rows, cost_errors, late_errors, targets = [], [], [], {}
        for case, scenario in cases.items():
            problem = optimizer.build_problem(optimizer.load_scenario(scenario, {"traffic.seconds": 30}))
            plans = {solver: optimizer.solve(problem, solver, certify=False) for solver in optimizer.SOLVERS}
            theirs = {solver: refereed(scenario, plan) for solver, plan in plans.items()}
            for solver, plan in plans.items():
                assert plan.expected
                cost_errors.append(abs(plan.expected.cost / theirs[solver]["cost"] - 1))
                late_errors.append(abs(plan.expected.late_share - theirs[solver]["late_share"]))
            found, predicted = theirs.pop("li-gd-plus"), plans["li-gd-plus"].predicted
            assert predicted
            rival = min(theirs, key=lambda solver: theirs[solver]["cost"])
            costs = f"{found['cost']:.4f}", f"{found['cost'] / known[case]:.3f}"
            late = f"{found['late_share']:.1%}", f"{predicted.late_share:.1%}"
            rows.append([case, *costs, *late, f"{theirs[rival]['cost']:.4f} (`{rival}`)"])
            targets[f"{case}: under the known cost and all solvers'"] = found["cost"] <= min(
                known[case], theirs[rival]["cost"]
            )
            targets[f"{case}: late within 3 points of the prediction"] = (
                abs(found["late_share"] - predicted.late_share) <= 0.03
            )
    print_table(["Case", "Cost", "Over known", "Late", "Predicted", "Next best solver"], rows)
    print(
        f"The replays differ by at most {max(cost_errors):.1%} in cost, and {100 * max(late_errors):.1f} points late.\n"
    )
    conclude(targets | {"within 2% in cost": max(cost_errors) <= 0.02, "within a point late": max(late_errors) <= 0.01})


if __name__ == "__main__":
    main()
