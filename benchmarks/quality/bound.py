"""The gap to the usual lower bound, and to the tight one."""

import time

import optimizer
from benchmarks.common import CASE_FOLDER, conclude, print_table, shared_cases

_WIDEST = {"eight-users": 0.005, "dense": 0.14, "three-models": 0.065, "paper-vgg16": 0.062, "crowded": 0.1}


def main() -> None:
    rows, gaps = [], {}
    with shared_cases("tiny", "crowded") as outside:
        own = {name: CASE_FOLDER / f"{name}.yaml" for name in ("eight-users", "dense", "three-models", "paper-vgg16")}
        for name, path in (own | outside).items():
            problem = optimizer.build_problem(optimizer.load_scenario(path))
            plan = optimizer.solve(problem, margin=0)
            if name == "eight-users":
                optimizer.lower_bound(problem, tight=True)  # compiles, or loads
            began_s = time.perf_counter()
            gaps[name] = 1 - optimizer.lower_bound(problem, tight=True) / plan.cost
            figures = f"{plan.gap:.1%}", f"{gaps[name]:.1%}", f"{time.perf_counter() - began_s:.1f}"
            rows.append([f"`{name}`" if name in own else name, *figures])
    print_table(["Case", "Gap", "With `--tight-bound`", "Its seconds"], rows)
    limits = {f"a gap of {most:.1%} on {name}": gaps[name] <= most for name, most in _WIDEST.items() if name in gaps}
    conclude({"no plan beats its bound": min(gaps.values()) >= 0, **limits})


if __name__ == "__main__":
    main()
