"""li-gd-plus on larger and larger networks, with 250 users for each AP."""

from statistics import median

from benchmarks.common import REPEATS, conclude, paper_scenario, peak_gb, print_table, spread
from optimizer.solving import solve


def main() -> None:
    rows, times_s = [], []
    for aps in (5, 10, 20, 50):
        scenario = paper_scenario({"radio.aps": aps, "users.count": 250 * aps})
        plans = [solve(scenario) for _ in range(REPEATS)]
        seconds = [plan.solve_s for plan in plans]
        times_s.append(median(seconds))
        figures = spread(seconds, ".1f"), f"{times_s[-1] / times_s[0]:.1f}", f"{peak_gb():.2f}", f"{plans[0].gap:.1%}"
        rows.append([f"{250 * aps:,}", str(aps), *figures])
    print_table(["Users", "APs", "Seconds", "Over the first", "Peak GB", "Gap"], rows, 0)
    conclude({"ten times the users in 25 times the time": times_s[-1] <= 25 * times_s[0], "in 2 GB": peak_gb() <= 2})


if __name__ == "__main__":
    main()
