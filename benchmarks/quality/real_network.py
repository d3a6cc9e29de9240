"""What the margin costs, and what planning under uncertainty gains over the best margin for all."""

import time

from benchmarks.common import REPEATS, conclude, paper_scenario, print_table, spread
from optimizer.planner import solve
from optimizer.simulation import simulate

MARGINS = 0, 0.02, 0.05, 0.1, 0.15, 0.2, 0.3
WORLDS = (0.99, 0.05), (0.97, 0.1), (0.9, 0), (1, 0.3), (0.7, 0.2)  # fading correlation and compute spread


def main() -> None:
    certain = {margin: solve(paper_scenario(), margin=margin) for margin in MARGINS}
    late = {
        margin: (summary.late_share, summary.late_share_1pct_slower or 0, summary.late_share_5pct_slower or 0)
        for margin, plan in certain.items()
        if (summary := plan.summary)
    }
    dearer = {margin: plan.cost / certain[0].cost for margin, plan in certain.items()}
    rows = [[f"{each:.0%}", f"{dearer[each]:.3f}", *(f"{share:.1%}" for share in late[each])] for each in MARGINS[:4]]
    print_table(["Margin", "Cost over no margin", "Late", "If 1% longer", "If 5% longer"], rows)

    rows, gains, slower, simulate_s = [], [], [], []
    for correlation, compute_spread in WORLDS:
        world = paper_scenario({"uncertainty": {"fading_correlation": correlation, "compute_spread": compute_spread}})
        uniform = {margin: simulate(world, plan) for margin, plan in certain.items()}
        best = min(uniform, key=lambda margin: uniform[margin].cost)
        pairs = [(solve(world, seed=seed), solve(paper_scenario(), seed=seed)) for seed in range(REPEATS)]
        ratios = sorted(plan.solve_s / plain.solve_s for plan, plain in pairs)
        began_s = time.perf_counter()
        ours = simulate(world, pairs[0][0])
        simulate_s.append(time.perf_counter() - began_s)
        gains.append(1 - ours.cost / uniform[best].cost)
        slower.append(ratios[len(ratios) // 2])
        figures = [f"{each.cost:.4f}, {each.late_share:.1%}" for each in (uniform[0], uniform[best], ours)]
        figures[1] += f" ({best:.0%})"
        rows.append([f"{correlation:g}", f"{compute_spread:g}", *figures, spread(ratios, ".1f")])
    print_table(["Correlation", "Spread", "No margin", "Best margin", "Planned for it", "Time over certain"], rows, 0)
    print(f"1,000 draws take {spread(simulate_s, '.1f')} s.\n")
    conclude(
        {
            "the default margin costs at most 1.015 times none": dearer[0.02] <= 1.015,
            "at most 1% are late if all takes 1% longer": late[0.02][1] <= 0.01,
            "planning for the uncertainty beats the best margin": min(gains) > 0,
            "in at most four times the time": max(slower) <= 4,
            "1,000 draws in 3 s": max(simulate_s) <= 3,
        }
    )


if __name__ == "__main__":
    main()
