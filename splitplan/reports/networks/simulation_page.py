"""The page of `simulate --report`."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from optimizer.plans.simulating import Simulation
from optimizer.problems.problem import Problem
from splitplan.reports.drawing import PALETTE, legend, log_scale, panels, styled
from splitplan.reports.networks.simulation_text import planned_against_simulated, riskiest_users, simulation_lines
from splitplan.reports.page import Section, write_page

_USERS_SHOWN = 20


def write_simulation_page(path: Path, problem: Problem, result: Simulation) -> None:
    with styled():
        figures = {
            "The latency distribution": distribution_figure(result),
            "Each user, planned against simulated": users_figure(result),
        }
        sections = [
            Section(
                "Planned and simulated", simulation_lines(problem, result), planned_against_simulated(result), figures
            ),
            Section("The users most often late", grid=riskiest_users(result, _USERS_SHOWN)),
        ]
        write_page(path, f"Simulation of a plan for {problem.users:,} users", sections)


def distribution_figure(result: Simulation) -> Figure:
    figure, (axes,) = panels(size=(10, 4.2))
    percents, simulated_ms = np.array(result.latency_percentiles_ms).T
    planned_ms = np.percentile([user.planned_latency_ms for user in result.users], percents)
    curves = {"planned": planned_ms, "simulated": simulated_ms}
    entries = {
        label: axes.plot(values_ms, 100 - percents, color=colour)[0]
        for (label, values_ms), colour in zip(curves.items(), PALETTE, strict=False)
    }
    log_scale(axes, "y")
    if simulated_ms[-1] > 5 * simulated_ms[0] > 0:
        log_scale(axes, "x")
    axes.set(xlabel="Latency (ms)", ylabel="Answers that take longer (%)", title="The latency distribution")
    legend(figure, entries)
    return figure


def users_figure(result: Simulation) -> Figure:
    figure, (latency, lateness) = panels(2, size=(5, 4.2))
    keys = "deadline_ms", "planned_latency_ms", "mean_latency_ms", "p95_latency_ms", "late_chance"
    deadline_ms, planned_ms, mean_ms, p95_ms, chance = np.array([[getattr(u, k) for u in result.users] for k in keys])
    size = float(np.clip(8_000 / len(chance), 2, 30))
    for label, values_ms, colour in (("95th percentile", p95_ms, PALETTE[2]), ("mean", mean_ms, PALETTE[0])):
        latency.scatter(planned_ms, values_ms, s=size, color=colour, linewidths=0, label=label)
    ends_ms = [planned_ms.min(), planned_ms.max()]
    latency.plot(ends_ms, ends_ms, "k--", linewidth=0.8, label="as planned")
    if p95_ms.max() > 5 * np.median(p95_ms) > 0:
        log_scale(latency, "y")
    latency.set(xlabel="Planned latency (ms)", ylabel="Simulated latency (ms)", title="Planned against simulated")
    latency.legend()
    lateness.scatter(100 * planned_ms / deadline_ms, 100 * chance, s=size, color=PALETTE[1], linewidths=0)
    lateness.set(xlabel="Planned latency (% of deadline)", ylabel="Chance of being late (%)", title="Slack and risk")
    return figure
