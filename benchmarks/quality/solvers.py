"""Li-GD and li-gd-plus on the cases in cases/, against the cheapest plans known."""

from benchmarks.common import REPEATS, conclude, print_table, spread
from benchmarks.quality.best_known import CASES, best_cost, load_case
from optimizer.planner import solve


def main() -> None:
    rows, worst, times_s = [], {}, []
    for case in CASES:
        best = best_cost(case, load_case(case))
        for solver in ("li-gd", "li-gd-plus"):
            # A new problem each time, so that no solve profits from another's tables.
            plans = [solve(load_case(case), solver, seed=seed, margin=0) for seed in range(REPEATS)]
            over = [plan.cost / best for plan in plans]
            late = [plan.summary.late_share for plan in plans if plan.summary]
            figures = spread(over, ".3f"), spread([plan.gap or 0 for plan in plans], ".1%"), spread(late, ".1%")
            seconds = [plan.solve_s for plan in plans]
            about = f"`{case}`", f"`{solver}`", f"{len(plans[0].users):,}", f"{best:.4f}"
            rows.append([*about, *figures, spread(seconds, ".1f")])
            worst[case, solver] = max(over)
            times_s += seconds if solver == "li-gd-plus" else []
    print_table(["Case", "Solver", "Users", "Best known", "Cost over that", "Gap", "Late", "Seconds"], rows, 2)
    conclude(
        {
            "li-gd within 1.22 of the best known on paper-vgg16": worst["paper-vgg16", "li-gd"] <= 1.22,
            "li-gd-plus within 1.02 of the best known": all(worst[case, "li-gd-plus"] <= 1.02 for case in CASES),
            "li-gd-plus in 6 s": max(times_s) <= 6,
        }
    )


if __name__ == "__main__":
    main()
