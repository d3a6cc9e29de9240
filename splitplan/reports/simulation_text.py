"""What `simulate` found, by Monte Carlo or in a replay, in words and tables."""

import numpy as np

from optimizer.plans.monte_carlo import Simulation
from optimizer.plans.replay_schema import Replay
from optimizer.problems.problem import Problem
from splitplan.reports.grid import Grid, figure
from splitplan.reports.plan_text import overload_text


def simulation_lines(problem: Problem, result: Simulation) -> list[str]:
    world = f"fading correlation {problem.fading_correlation:g}, compute spread {problem.compute_spread:g}"
    return [f"{result.solver}: {len(result.users):,} users, {result.draws:,} draws with {world}"]


def planned_against_simulated(result: Simulation) -> Grid:
    def with_interval(name: str, spec: str) -> list[str]:
        values = getattr(result, f"planned_{name}"), getattr(result, name), *getattr(result, f"{name}_interval")
        planned, simulated, low, high = (format(value, spec) for value in values)
        return [planned, simulated, f"{low} to {high}"]

    planned_ms = [user.planned_latency_ms for user in result.users]
    percentiles_ms = dict(result.latency_percentiles_ms)
    rows = [
        ["Cost", *with_interval("cost", ".4f")],
        ["Late", *with_interval("late_share", ".2%")],
        ["Mean ms", figure(float(np.mean(planned_ms))), figure(result.mean_latency_ms), ""],
        *(
            [f"p{p} ms", figure(float(np.percentile(planned_ms, p))), figure(percentiles_ms[p]), ""]
            for p in (50, 95, 99)
        ),
    ]
    return Grid(["", "Planned", "Simulated", "95% interval"], rows)


def riskiest_users(result: Simulation, count: int) -> Grid:
    users = sorted(result.users, key=lambda user: (-user.late_chance, -user.p95_latency_ms / user.deadline_ms))
    rows = [
        [user.id, f"{user.late_chance:.1%}"]
        + [figure(ms) for ms in (user.deadline_ms, user.planned_latency_ms, user.mean_latency_ms, user.p95_latency_ms)]
        for user in users[:count]
    ]
    return Grid(["User", "Late", "Deadline ms", "Planned ms", "Mean ms", "p95 ms"], rows)


def replay_lines(result: Replay) -> list[str]:
    counted = f"{result.requests:,} requests after a warm-up of {result.warm_up_s:g} s"
    lines = [f"{result.solver}: {len(result.users):,} users over {result.seconds:g} s; {counted}"]
    if result.replan_s:
        asked = f"Asked every {result.replan_s:g} s, it made {result.plans:,} plans"
        lines.append(f"{asked}, each in force {result.plan_delay_ms:g} ms later; {result.handovers:,} handovers")
    if behind := overload_text(result):
        lines.append(behind[0].upper() + behind[1:])
    return lines


def planned_against_replayed(result: Replay) -> Grid:
    def row(label: str, planned: float, value: float | None, interval: tuple[float, float] | None, spec: str) -> list:
        def shown(number: float) -> str:
            return format(number, spec) if spec else figure(number)

        return [label, shown(planned), shown(value or 0), " to ".join(map(shown, interval or ()))]

    planned_ms = [user.planned_latency_ms for user in result.users if user.planned_latency_ms is not None]
    rows = [
        row("Cost", result.planned_cost, result.cost, result.cost_interval, ".4f"),
        row("Late", result.planned_late_share, result.late_share, result.late_share_interval, ".2%"),
        row("Dropped", 0, result.dropped_share, result.dropped_share_interval, ".2%"),
        row("Mean ms", float(np.mean(planned_ms)), result.mean_latency_ms, result.mean_latency_interval_ms, ""),
    ]
    for percent in (50, 95, 99):
        found = (getattr(result, f"p{percent}_latency_{end}") for end in ("ms", "interval_ms"))
        rows.append(row(f"p{percent} ms", float(np.percentile(planned_ms, percent)), next(found), next(found), ""))
    return Grid(["", "Snapshot", "Over time", "95% interval"], rows)


def late_stage_line(result: Replay) -> str:
    late = [stage.late_requests for stage in result.stages]
    if not sum(late):
        return "No request was late."
    return f"Of the {sum(late):,} late requests, {max(late) / sum(late):.0%} were held up at the {result.late_stage}."


def stage_grid(result: Replay) -> Grid:
    rows = [
        [x.stage, figure(x.mean_wait_ms), figure(x.mean_service_ms), f"{x.late_requests:,}", f"{x.dropped_requests:,}"]
        for x in result.stages
    ]
    return Grid(["Stage", "Mean wait ms", "Mean service ms", "Made late", "Dropped"], rows)


def latest_users(result: Replay, count: int) -> Grid:
    users = sorted(result.users, key=lambda user: (-(user.late_share or 0), -(user.cost or 0)))
    rows = [
        [user.id, f"{user.requests:,}", f"{user.late_share:.1%}", f"{user.dropped_share:.1%}"]
        + [
            "" if ms is None else figure(ms)
            for ms in (user.deadline_ms, user.planned_latency_ms, user.mean_latency_ms, user.p95_latency_ms)
        ]
        for user in users[:count]
        if user.requests
    ]
    return Grid(["User", "Requests", "Late", "Dropped", "Deadline ms", "Planned ms", "Mean ms", "p95 ms"], rows)
