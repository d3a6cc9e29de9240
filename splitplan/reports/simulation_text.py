"""What `simulate` found, by Monte Carlo or in a replay, in words and tables."""

import numpy as np

from optimizer.plans.monte_carlo import Simulation
from optimizer.plans.replay_schema import Replay
from optimizer.problems.problem import Problem
from splitplan.reports.grid import Grid, figure, interval_text
from splitplan.reports.plan_text import energy_text, load_text, overload_text

_PERCENTILES = 50, 95, 99


def simulation_lines(problem: Problem, result: Simulation) -> list[str]:
    noise = f"fading correlation {problem.fading_correlation:g}, compute spread {problem.compute_spread:g}"
    first = f"{result.solver}: {len(result.users):,} users, {result.draws:,} draws with {noise}"
    return [first, f"Energy: {energy_text(result)}"]


def planned_against_simulated(result: Simulation) -> Grid:
    planned_ms = [user.planned_latency_ms for user in result.users]
    percentiles_ms = dict(result.latency_percentiles_ms)
    rows = [
        _row("Cost", result.planned_cost, result.cost, result.cost_interval, ".4f"),
        _row("Late", result.planned_late_share, result.late_share, result.late_share_interval, ".2%"),
        _row("Mean ms", float(np.mean(planned_ms)), result.mean_latency_ms),
        *(_row(f"p{p} ms", float(np.percentile(planned_ms, p)), percentiles_ms[p]) for p in _PERCENTILES),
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
    elif result.handovers:
        lines.append(f"The plan was held, through {result.handovers:,} handovers")
    lines.append(f"Energy: {energy_text(result)}")
    load = load_text(result)
    return lines + [text[0].upper() + text[1:] for text in (load and f"Load: {load}", overload_text(result)) if text]


def planned_against_replayed(result: Replay) -> Grid:
    planned_ms = [user.planned_latency_ms for user in result.users if user.planned_latency_ms is not None]
    rows = [
        _row("Cost", result.planned_cost, result.cost, result.cost_interval, ".4f"),
        _row("Late", result.planned_late_share, result.late_share, result.late_share_interval, ".2%"),
        _row("Dropped", 0, result.dropped_share, result.dropped_share_interval, ".2%"),
        _row("Mean ms", float(np.mean(planned_ms)), result.mean_latency_ms, result.mean_latency_interval_ms),
    ]
    for p in _PERCENTILES:
        found_ms, interval_ms = getattr(result, f"p{p}_latency_ms"), getattr(result, f"p{p}_latency_interval_ms")
        rows.append(_row(f"p{p} ms", float(np.percentile(planned_ms, p)), found_ms, interval_ms))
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
        + [figure(ms) for ms in (user.deadline_ms, user.planned_latency_ms, user.mean_latency_ms, user.p95_latency_ms)]
        for user in users[:count]
        if user.requests
    ]
    return Grid(["User", "Requests", "Late", "Dropped", "Deadline ms", "Planned ms", "Mean ms", "p95 ms"], rows)


def _row(
    label: str, planned: float, found: float | None, interval: tuple[float, float] | None = None, spec: str = ""
) -> list[str]:
    return [label, figure(planned, spec), figure(found or 0, spec), interval_text(interval, spec)]
