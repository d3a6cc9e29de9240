"""The page of `simulate --report` over time, and the section that other pages take from it."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from optimizer.plans.over_time.schema import Replay
from optimizer.problems.problem import Problem
from splitplan.reports.drawing import styled
from splitplan.reports.networks.over_time import plots, text
from splitplan.reports.page import Section, write_page

_USERS_SHOWN = 20


def write_replay_page(path: Path, problem: Problem, result: Replay) -> None:
    with styled():
        sections = [
            Section("The snapshot, and over time", text.replay_lines(result), text.planned_against_replayed(result)),
            over_time_section(problem, [result]),
            Section("The users most often late", grid=text.latest_users(result, _USERS_SHOWN)),
        ]
        write_page(path, f"{len(result.users):,} users over {result.seconds:g} s", sections)


def over_time_section(problem: Problem, results: Sequence[Replay]) -> Section:
    """The cheapest is shown in detail."""
    best = min(results, key=lambda result: result.cost)
    figures = {
        "Latency and late share over time": plots.timeline_figure(results),
        "The queues": plots.queues_figure(best),
    }
    if not np.isnan(problem.places_m).any():
        figures["The tracks on the map"] = plots.tracks_figure(problem, best)
    return Section("Over time", [f"{best.solver}: {text.late_stage_line(best)}"], text.stage_grid(best), figures)
