"""The speed of planning for streams, the replay's speed and memory, and the environment's steps a second."""

import time
import tracemalloc
from statistics import median
from typing import Any

import optimizer
from benchmarks.common import REPEATS, conclude, paper_scenario, print_table, spread
from optimizer.environment import SplitEnv

WALKERS: dict[str, Any] = {"traffic": {}, "users.frame_rate_hz": 1, "users.arrivals": "poisson", "users.speed_mps": 1.4}
_MOVING = {"traffic.mobility": "random-waypoint"}
_TEN_TIMES = {"users.count": 12_500, "radio.aps": 50}
_SCHEDULED = {"radio.access": "scheduled"}
_SECONDS, _STEPS = 30, 1_000


def planned(changes: dict[str, Any]) -> tuple[optimizer.Problem, optimizer.Plan]:
    problem = optimizer.build_problem(paper_scenario(WALKERS | changes))
    if problem.scheduled:
        return problem, optimizer.solve(problem)
    snapshot = {key: value for key, value in changes.items() if not key.startswith("traffic")}
    return problem, optimizer.solve(paper_scenario(snapshot | {"snapshot": True}), certify=False)


def replay_times_s(cases: dict[str, dict[str, Any]]) -> dict[str, list[float]]:
    """The cases take turns, so that a slow spell of the machine falls on all."""
    ready = {name: planned(changes) for name, changes in cases.items()}
    times_s: dict[str, list[float]] = {name: [] for name in cases}
    for seconds in (2, *[_SECONDS] * REPEATS):
        for name, (problem, plan) in ready.items():
            began_s = time.perf_counter()
            optimizer.simulate(problem, plan, seconds=seconds)
            times_s[name].append(time.perf_counter() - began_s)
    return {name: each[1:] for name, each in times_s.items()}  # the first may have compiled


def peaks_mb(*lengths_s: float) -> list[float]:
    problem, plan = planned({})
    peaks = []
    for seconds in lengths_s:
        tracemalloc.start()
        optimizer.simulate(problem, plan, seconds=seconds)
        peaks.append(tracemalloc.get_traced_memory()[1] / 1e6)
        tracemalloc.stop()
    return peaks


def steps_a_second() -> float:
    """30 walkers on the paper's radio, with random actions."""
    changes = WALKERS | _MOVING | {"users.count": 30, "users.frame_rate_hz": 5, "traffic.seconds": _STEPS}
    env = SplitEnv(paper_scenario(changes))
    env.reset(seed=0)
    env.action_space.seed(0)
    actions = [env.action_space.sample() for _ in range(_STEPS)]
    for action in actions[:20]:  # compiles
        env.step(action)
    began_s = time.perf_counter()
    for action in actions:
        env.step(action)
    return _STEPS / (time.perf_counter() - began_s)


def planning_times_s() -> dict[str, list[float]]:
    scenarios = {
        "The paper's snapshot": paper_scenario(),
        "With walkers": paper_scenario(WALKERS | {"traffic.seconds": 2}),
        "Scheduled walkers": paper_scenario(WALKERS | _SCHEDULED | {"traffic.seconds": 2}),
        "Ten times those": paper_scenario(WALKERS | _SCHEDULED | _TEN_TIMES | {"traffic.seconds": 2}),
    }
    problems = {
        name: optimizer.build_problem(each)
        for name, each in (scenarios | {"`city`": optimizer.load_scenario("city")}).items()
    }
    turns = [
        [optimizer.solve(problem, seed=seed).solve_s for problem in problems.values()]
        for seed in range(2 * REPEATS - 1)
    ]
    return dict(zip(problems, map(list, zip(*turns, strict=True)), strict=True))


def main() -> None:
    solving_s = planning_times_s()
    snapshot_s, walkers_s, scheduled_s, tenfold_s, city_s = map(median, solving_s.values())
    rows = [[name, spread(each, ".2f"), f"{median(each) / snapshot_s:.1f}"] for name, each in solving_s.items()]
    print_table(["li-gd-plus plans", "Seconds", "Over the first"], rows)
    cases: dict[str, Any] = {
        "1,250 walkers": {},
        "1,250, on random waypoints": _MOVING,
        "12,500 walkers, 50 APs": _TEN_TIMES,
        "1,250 scheduled walkers": _SCHEDULED,
        "12,500 scheduled walkers, 50 APs": _SCHEDULED | _TEN_TIMES,
    }
    times_s = replay_times_s(cases)
    rows = [[name, spread(each, ".2f"), f"{_SECONDS / median(each):.1f}"] for name, each in times_s.items()]
    print_table(["Users", f"Seconds to replay {_SECONDS}", "Times real time"], rows)
    usual_s, moving_s, large_s, shared_s, large_shared_s = map(median, times_s.values())
    short_mb, long_mb = peaks_mb(30, 300)
    steps = [steps_a_second() for _ in range(REPEATS)]
    print(f"Ten times the users and APs take {large_s / usual_s:.1f} times as long.")
    print(f"Peak memory of a replay: {short_mb:.1f} MB for 30 s, and {long_mb:.1f} MB for 300 s.")
    print(f"The environment: {spread(steps, '.0f')} steps of 100 ms a second.\n")
    conclude(
        {
            "walkers are planned in three times the snapshot's time": walkers_s <= 3 * snapshot_s,
            "city is planned in twice that": city_s <= 2 * snapshot_s,
            "ten times as fast as real time": max(usual_s, moving_s) <= _SECONDS / 10,
            "ten times the network in 15 times as long": large_s <= 15 * usual_s,
            "scheduled walkers are planned in five times the snapshot's time": scheduled_s <= 5 * snapshot_s,
            "they are replayed at 30 times real time": shared_s <= _SECONDS / 30,
            "ten times as many take 15 times as long": max(tenfold_s / scheduled_s, large_shared_s / shared_s) <= 15,
            "memory does not grow with the seconds": long_mb <= 1.1 * short_mb,
            "200 steps a second": median(steps) >= 200,
        }
    )


if __name__ == "__main__":
    main()
