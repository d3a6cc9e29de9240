"""Li-GD against its cold-started control, at the paper's size."""

from statistics import median

from benchmarks.common import REPEATS, conclude, paper_scenario, peak_gb, print_table, spread
from optimizer.planner import solve


def main() -> None:
    rows, times_s = [], {}
    for solver in ("li-gd", "gd"):
        plans = [solve(paper_scenario(), solver) for _ in range(REPEATS)]
        trials, times_s[solver] = plans[0].cut_trials, [plan.solve_s for plan in plans]
        counts = str(len(trials)), f"{sum(trial.iterations for trial in trials):,}"
        rows.append([f"`{solver}`", *counts, spread(times_s[solver], ".1f"), f"{plans[0].cost:.4f}"])
    print_table(["Solver", "Cuts", "Iterations", "Seconds", "Cost"], rows)
    print(f"Peak memory: {peak_gb():.2f} GB\n")
    conclude({"li-gd in 3.5 s": median(times_s["li-gd"]) <= 3.5, "under 0.35 GB": peak_gb() < 0.35})


if __name__ == "__main__":
    main()
