"""An extra check on the solvers: cases from outside the repository, each plan scored by their own referee."""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.common import SHARED, conclude, print_table
from optimizer.planner import solve
from optimizer.scenarios.files import load_scenario


def main() -> None:
    check = SHARED / "check"
    if not check.is_dir():
        print("Skipped: set SPLITPLAN_SHARED to the folder that holds the reference cases.")
        return
    best_known = json.loads((check / "best_known.json").read_text())
    rows, plans, accepted = [], {}, []
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run([sys.executable, check / "cases.py", folder], check=True)
        for case in sorted(Path(folder).iterdir()):
            for solver in ("li-gd", "li-gd-plus"):
                plan = plans[case.name, solver] = solve(load_scenario(case / "scenario.yaml"), solver, margin=0)
                plan.save(case / "plan.json")
                referee = [sys.executable, str(check / "referee.py"), str(case), str(case / "plan.json")]
                accepted.append(not subprocess.run(referee, stdout=subprocess.DEVNULL, check=False).returncode)
                ratio = f"{plan.cost / best_known[case.name]:.3f}" if case.name in best_known else "none known"
                late = sum(user.late for user in plan.users) / len(plan.users)
                figures = f"{plan.cost:.4f}", ratio, f"{plan.gap:.1%}", f"{late:.1%}", f"{plan.solve_s:.1f}"
                rows.append([case.name, f"`{solver}`", *figures])
    print_table(["Case", "Solver", "Cost", "Over best known", "Gap", "Late", "Seconds"], rows, 2)
    over = {key: plan.cost / best_known[key[0]] for key, plan in plans.items() if key[0] in best_known}
    conclude(
        {
            "the referee accepts every plan": all(accepted),
            "li-gd within 1.22 of the best known on full-deep": over["full-deep", "li-gd"] <= 1.22,
            "li-gd-plus within 1.02 of the best known": all(over[case, "li-gd-plus"] <= 1.02 for case in best_known),
            "li-gd-plus within 1.005 on tiny": over["tiny", "li-gd-plus"] <= 1.005,
            "a gap of 7.5% or less on full-deep": (plans["full-deep", "li-gd-plus"].gap or 0) <= 0.075,
            "li-gd-plus in 5 s": all(plan.solve_s <= 5 for plan in plans.values() if plan.solver == "li-gd-plus"),
        }
    )


if __name__ == "__main__":
    main()
