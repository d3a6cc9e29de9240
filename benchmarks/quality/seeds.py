"""How far li-gd-plus's cost depends on its seed, where deadlines weigh most and where edge units are scarce."""

from statistics import median

import optimizer
from benchmarks.common import CASE_FOLDER, conclude, print_table, shared_cases

_SEEDS = 5
_QOE_HEAVY = {"objective.weights": {"delay": 1, "qoe": 8, "resource": 1}}


def main() -> None:
    rows, spreads = [], []
    with shared_cases("scarce-edge", "crowded", "mixed", "full-funnel") as outside:
        own = {name: CASE_FOLDER / f"{name}.yaml" for name in ("few-units", "dense", "three-models", "paper-vgg16")}
        for name, path in (own | outside).items():
            for changes in (None, _QOE_HEAVY) if name in ("few-units", "scarce-edge") else (_QOE_HEAVY,):
                scenario = optimizer.load_scenario(path, changes)
                plans = [optimizer.solve(scenario, seed=seed, margin=0) for seed in range(_SEEDS)]
                costs, seconds = [plan.cost for plan in plans], median(plan.solve_s for plan in plans)
                spreads.append(max(costs) / min(costs) - 1)
                figures = f"{min(costs):.4f}", f"{spreads[-1]:.2%}", f"{seconds:.1f}"
                rows.append([f"`{name}`" if name in own else name, "1:8:1" if changes else "1:1:1", *figures])
    print_table(["Case", "Weights", "Least cost", "Dearest over that", "Seconds"], rows, 2)
    conclude({"five seeds within 1.2%": max(spreads) < 0.012})


if __name__ == "__main__":
    main()
