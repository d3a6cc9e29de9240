"""The page of `optimize --report` and `compare --report`."""

import math
from collections.abc import Sequence
from pathlib import Path

from optimizer.plans.over_time.schema import Replay
from optimizer.plans.schema import Plan
from optimizer.problems.problem import Problem
from splitplan.reports.drawing import styled
from splitplan.reports.grid import Grid, figure
from splitplan.reports.models.profile_plots import cuts_figure, has_tradeoff, tradeoff_figure
from splitplan.reports.networks import plan_plots
from splitplan.reports.networks.over_time.page import over_time_section
from splitplan.reports.networks.plan_summary import summary_section
from splitplan.reports.networks.plan_text import (
    column_notes,
    comparison_grid,
    cut_grid,
    expected_cost,
    way_of,
)
from splitplan.reports.page import Section, write_page

_USERS_SHOWN, _MODELS_SHOWN = 20, 8


def write_plan_page(path: Path, problem: Problem, plans: Sequence[Plan], replays: Sequence[Replay] = ()) -> None:
    """Several plans are compared, and the cheapest is shown in detail."""
    best = min(plans, key=expected_cost)
    with styled():
        sections = [summary_section("The cheapest plan" if len(plans) > 1 else "Summary", problem, best)]
        if len(plans) > 1:
            bars = {"The solvers side by side": plan_plots.comparison_figure(plans)}
            sections.append(Section("Solvers", column_notes(plans), comparison_grid(plans), bars))
        if replays:
            sections.append(over_time_section(problem, replays))
        figures = {
            "The cells, coloured by cut": plan_plots.cell_map(problem, best),
            "Latency against deadline": plan_plots.deadline_figure(problem, best),
            "Where time and energy go": plan_plots.stages_figure(problem, plans),
        }
        if iterative := [plan for plan in plans if plan.convergence]:
            figures["Convergence"] = plan_plots.convergence_figure(iterative)
        profiles = dict(enumerate(problem.profiles[:_MODELS_SHOWN], 1))
        cuts = {
            f"{number}. FLOPs and bytes per cut of {each.model}": cuts_figure(each) for number, each in profiles.items()
        }
        cuts |= {
            f"{number}. Bytes against accuracy for {each.model}": tradeoff_figure(each)
            for number, each in profiles.items()
            if has_tradeoff(each)
        }
        sections += [
            Section(f"The plan of {best.solver}", grid=cut_grid(best), figures=figures),
            Section("Users closest to their deadline, or furthest past it", grid=_tightest_users(problem, best)),
            Section("Models", figures=cuts),
        ]
        write_page(path, f"{problem.users:,} users, {problem.aps} APs, {problem.subchannels} subchannels", sections)


def _tightest_users(problem: Problem, plan: Plan) -> Grid:
    pairs = zip(plan.users, problem.deadline_s * 1e3, strict=True)
    users = sorted((x for x in pairs if not math.isnan(x[0].latency_ms)), key=lambda pair: pair[1] - pair[0].latency_ms)
    rows = [
        [
            user.id,
            way_of(user),
            user.site or str(user.ap),
            figure(user.latency_ms),
            figure(deadline_ms),
            figure(user.energy_j),
        ]
        for user, deadline_ms in users[:_USERS_SHOWN]
    ]
    return Grid(["User", "Cut", "AP", "Latency ms", "Deadline ms", "J"], rows, text_columns=2)
