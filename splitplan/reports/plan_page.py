"""The page of `optimize --report` and `compare --report`."""

import math
from collections.abc import Sequence
from pathlib import Path

from optimizer.plans.replay_schema import Replay
from optimizer.plans.schema import Expected, Plan, Summary
from optimizer.problems.problem import Problem
from splitplan.reports import plan_plots
from splitplan.reports.figures import styled
from splitplan.reports.grid import Grid, figure
from splitplan.reports.page import Section, Tile, write_page
from splitplan.reports.plan_text import (
    AT_ONCE,
    at_these_aps,
    cloud_text,
    column_notes,
    comparison_grid,
    cut_grid,
    descent_text,
    expected_cost,
    extent_of,
    group_grid,
    option_label,
    reference_lines,
    scenario_hints,
)
from splitplan.reports.profile_page import cuts_figure, has_tradeoff, tradeoff_figure
from splitplan.reports.simulation_page import over_time_section

_USERS_SHOWN, _MODELS_SHOWN = 20, 8


def write_plan_page(path: Path, problem: Problem, plans: Sequence[Plan], replays: Sequence[Replay]) -> None:
    """Several plans are compared, and the cheapest is shown in detail."""
    best = min(plans, key=expected_cost)
    with styled():
        sections = [_summary_section("The cheapest plan" if len(plans) > 1 else "Summary", problem, best)]
        if len(plans) > 1:
            bars = {"The solvers side by side": plan_plots.comparison_figure(plans)}
            sections.append(Section("Solvers", column_notes(plans), comparison_grid(plans), bars))
        if groups := group_grid(plans):
            sections.append(Section("Groups of users", grid=groups))
        if replays:
            sections.append(over_time_section(problem, replays))
        figures = {
            "The cells, coloured by cut": plan_plots.cell_map(problem, best),
            "Latency against deadline": plan_plots.deadline_figure(problem, best),
            "Where time and energy go": plan_plots.stages_figure(problem, plans),
        }
        if iterative := [plan for plan in plans if plan.convergence]:
            figures["Convergence"] = plan_plots.convergence_figure(iterative)
        profiles = list(enumerate(problem.profiles[:_MODELS_SHOWN], 1))
        cuts = {f"{number}. FLOPs and bytes per cut of {each.model}": cuts_figure(each) for number, each in profiles}
        for number, each in profiles:
            if has_tradeoff(each):
                cuts[f"{number}. Bytes against accuracy for {each.model}"] = tradeoff_figure(each)
        sections += [
            Section(f"The plan of {best.solver}", grid=cut_grid(best), figures=figures),
            Section("Users closest to their deadline, or furthest past it", grid=_tightest_users(problem, best)),
            Section("Models", figures=cuts),
        ]
        radio = "a scheduled radio" if problem.scheduled else f"{problem.subchannels} subchannels"
        write_page(path, f"{problem.users:,} users, {problem.aps} APs, {radio}", sections)


def _summary_section(heading: str, problem: Problem, plan: Plan) -> Section:
    stopped = "" if plan.status == "finished" else f" It stopped early ({plan.status}), with its best plan so far."
    opening = f"{plan.solver} planned {len(plan.users):,} users in {plan.solve_s:.2f} s.{stopped}"
    return Section(heading, [opening, *reference_lines(problem)], tiles=_tiles(plan), facts=_remarks(problem, plan))


def _on_device(figures: Summary | Expected) -> str:
    return f"{figure(figures.mean_device_energy_j)} J on the device"


def _tiles(plan: Plan) -> list[Tile]:
    if (found := plan.expected) and found.seconds:
        return [
            Tile("Cost", f"{found.cost:.4g}", f"Over {extent_of(found)}"),
            Tile(
                "Mean latency", f"{figure(found.mean_latency_ms)} ms", f"95% within {figure(found.p95_latency_ms)} ms"
            ),
            Tile("Late requests", f"{found.late_share:.1%}", f"{found.dropped_share:.1%} are dropped"),
            Tile("Mean energy", f"{figure(found.mean_energy_j or 0)} J", f"For a request; {_on_device(found)}"),
        ]
    bound = "Lower is better"
    if plan.gap is not None:
        bound = f"No plan{at_these_aps(plan)} can beat {plan.lower_bound:.4g}, which is {plan.gap:.1%} less"
    tiles = [Tile("Cost", f"{plan.cost:.4g}", bound)]
    if summary := plan.summary:
        latency = f"95% within {figure(summary.p95_latency_ms)} ms; {summary.speedup:.2f}x as fast as no offloading"
        late = f"{summary.late_users:,} of {len(plan.users):,}"
        late += f", by {figure(summary.overrun_ms)} ms in all" * bool(summary.late_users)
        energy = f"A reduction of {summary.energy_reduction:.2f}x against no offloading; {_on_device(summary)}"
        units = f"On {figure(summary.edge_units)} edge units{cloud_text(plan)}"
        tiles += [
            Tile("Mean latency", f"{figure(summary.mean_latency_ms)} ms", latency),
            Tile("Late users", f"{summary.late_share:.1%}", late),
            Tile("Mean energy", f"{figure(summary.mean_energy_j)} J", energy),
            Tile("Users who offload", f"{summary.offloading_share:.1%}", units),
        ]
    return tiles


def _remarks(problem: Problem, plan: Plan) -> dict[str, str]:
    remarks = {}
    if plan.snapshot:
        remarks["Snapshot"] = f"{AT_ONCE}, the cost would be {plan.snapshot.cost:.4g}"
    elif expected := plan.expected:
        remarks["Under uncertainty"] = (
            f"over {extent_of(expected)} the cost is {expected.cost:.4g}, and {expected.late_share:.1%} are late; "
            f"the mean latency is {figure(expected.mean_latency_ms)} ms, and 95% are within "
            f"{figure(expected.p95_latency_ms)} ms"
        )
    if (summary := plan.summary) and summary.late_share_1pct_slower is not None:
        remarks["Slack"] = (
            f"{summary.late_share_1pct_slower:.1%} of the users are late if everything takes 1% longer than planned, "
            f"and {summary.late_share_5pct_slower:.1%} if it takes 5% longer"
        )
    if plan.cut_trials:
        remarks["Descent"] = descent_text(plan)
    remarks |= scenario_hints(problem, plan)
    return {label: f"{text[0].upper()}{text[1:]}.".replace("`", '"') for label, text in remarks.items()}


def _tightest_users(problem: Problem, plan: Plan) -> Grid:
    pairs = zip(plan.users, problem.deadline_s * 1e3, strict=True)
    users = sorted((x for x in pairs if not math.isnan(x[0].latency_ms)), key=lambda pair: pair[1] - pair[0].latency_ms)
    rows = [
        [
            user.id,
            option_label(user),
            user.site or str(user.ap),
            figure(user.latency_ms),
            figure(deadline_ms),
            figure(user.energy_j),
        ]
        for user, deadline_ms in users[:_USERS_SHOWN]
    ]
    return Grid(["User", "Cut", "AP", "Latency ms", "Deadline ms", "J"], rows, text_columns=2)
