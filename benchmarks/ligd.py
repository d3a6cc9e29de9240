"""Li-GD against its cold-started control, at the paper's size."""

from benchmarks.common import conclude, paper_scenario, peak_gb, print_table
from optimizer.solving import solve


def main() -> None:
    plans = [solve(paper_scenario(), solver) for solver in ("li-gd", "gd")]
    rows = [
        [
            f"`{plan.solver}`",
            str(len(plan.cut_trials)),
            f"{sum(trial.iterations for trial in plan.cut_trials):,}",
            f"{plan.solve_s:.1f}",
            f"{plan.cost:.4f}",
        ]
        for plan in plans
    ]
    print_table(["Solver", "Cuts", "Iterations", "Seconds", "Cost"], rows)
    print(f"Peak memory: {peak_gb():.2f} GB\n")
    conclude({"li-gd in 15 s": plans[0].solve_s <= 15, "under 1 GB": peak_gb() < 1})


if __name__ == "__main__":
    main()
