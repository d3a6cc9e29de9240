"""Like `refereed`, for the cases with a real radio, uncertainty, encodings, a choice of AP and a cloud; and EUA."""

import json
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from benchmarks.common import SHARED, UNTIMED, command_s, conclude, print_table
from optimizer.planner import solve
from optimizer.plans.schema import Plan
from optimizer.scenarios.files import load_scenario
from optimizer.solvers import SOLVERS
from splitcore.profile import Profile

CASES = "real-radio", "drifting", "full-drifting", "encoded", "hotspot", "cloud"


def refereed(case: Path, solver: str = "li-gd-plus", changes: dict[str, Any] | None = None) -> tuple[Plan, float]:
    """The plan, and the referee's cost for it: the expected one under uncertainty. A rejection raises."""
    plan = solve(load_scenario(case / "scenario.yaml", changes), solver)
    plan.save(case / "plan.json")
    said = subprocess.check_output(
        [sys.executable, SHARED / "check" / "referee.py", case, case / "plan.json"], text=True
    )
    return plan, float(said.partition("expected cost")[2].partition(",")[0] or said)


def with_one_encoding(case: Path, name: str | None) -> float:
    files = {file: file.read_text() for file in case.glob("*.json") if file.name != "plan.json"}
    for file in files:
        profile = Profile.load(file)
        for cut in profile.cuts:
            cut.encodings = [way for way in cut.encodings if way.name == name]
        profile.save(file)
    cost = refereed(case)[1]
    for file, text in files.items():
        file.write_text(text)
    return cost


def eua_s(folder: Path, association: str) -> float:
    eua = SHARED / "eua"
    scenario = {
        "radio": {"sites": str(eua / "site-optus-melbCBD.csv"), "path_loss": "umi", "association": association},
        "edge": {"units_per_ap": 8},
        "users": str(eua / "users-melbcbd-generated.csv"),
        "defaults": {"model": str(UNTIMED / "vgg16.json")},
    }
    (folder / "eua.yaml").write_text(json.dumps(scenario))
    seconds = min(command_s("optimize", str(folder / "eua.yaml"), "--out", str(folder / "eua.json")) for _ in range(2))
    plan = Plan.load(folder / "eua.json")
    print(f"EUA, {association}: cost {plan.cost:.4f}, gap {plan.gap:.1%}, {seconds:.1f} s from start to exit\n")
    return seconds


def main() -> None:
    if not SHARED.is_dir():
        print("Skipped: set SPLITPLAN_SHARED to the folder that holds the reference cases.")
        return
    known = json.loads((SHARED / "check" / "field_known.json").read_text())
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        subprocess.run([sys.executable, SHARED / "check" / "cases.py", folder, *CASES], check=True)
        found = {case: refereed(folder / case) for case in CASES}
        rows = [
            [
                case,
                f"{cost:.4f}",
                f"{cost / known[case]:.3f}" if case in known else "",
                f"{plan.gap:.1%}",
                f"{plan.solve_s:.1f}",
            ]
            for case, (plan, cost) in found.items()
        ]
        print_table(["Case", "Referee's cost", "Over known", "Gap", "Seconds"], rows)
        rivals = [refereed(folder / "real-radio", solver)[1] for solver in SOLVERS if solver != "li-gd-plus"]
        names = {way.name for cut in Profile.load(folder / "encoded" / "deep.json").cuts for way in cut.encodings}
        singles = [with_one_encoding(folder / "encoded", name) for name in (None, *sorted(names))]
        no_cloud = refereed(folder / "cloud", changes={"cloud": None})[1]
        print(f"Next best on real-radio: {min(rivals):.4f}. With one encoding: {min(singles):.4f}.")
        print(f"With no cloud: {no_cloud:.4f}.\n")
        slowest_s = max(eua_s(folder, association) for association in ("strongest", "optimize"))
    conclude(
        {
            "li-gd-plus is the cheapest on real-radio": found["real-radio"][1] < min(rivals),
            "at or under the known costs": all(found[case][1] <= cost for case, cost in known.items()),
            "a gap of 3% or less on encoded": (found["encoded"][0].gap or 0) <= 0.03,
            "no worse than with any single encoding": found["encoded"][1] <= min(singles),
            "a cloud halves the cost": found["cloud"][1] <= no_cloud / 2,
            "EUA in 25 s": slowest_s <= 25,
        }
    )


if __name__ == "__main__":
    main()
