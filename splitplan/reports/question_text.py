"""A Pareto front, a capacity, and means over seeds, in words and tables."""

from collections.abc import Mapping, Sequence
from typing import Any

from optimizer.plans.schema import Plan
from optimizer.questions.capacity_search import LOADS, Capacity
from optimizer.questions.trials import FIGURES, figure_of
from splitcore.files.records import match_key
from splitplan.reports.grid import Grid, figure, interval_text, labelled_lines
from splitplan.reports.latex import HEADINGS, plus_or_minus, shown_figures

_POINT_KEYS = "mean_latency_ms", "mean_energy_j", "mean_device_energy_j", "late_share", "edge_units"


def point_record(plan: Plan, label: str) -> dict[str, Any]:
    record: dict[str, Any] = {"point": label, "solver": plan.solver}
    record |= {key: figure_of(plan, name) for name, key in FIGURES.items()}
    return record | {"p95_latency_ms": plan.expected_columns["expected_p95_latency_ms"]} | plan.group_columns


def points_grid(records: Sequence[Mapping[str, Any]]) -> Grid:
    rows = [
        [each["point"], *(figure(each[key], ".1%" * (key == "late_share")) for key in _POINT_KEYS)] for each in records
    ]
    return Grid(["Point", "Mean ms", "Mean J", "Device J", "Late", "Units"], rows)


def means_grid(rows: Sequence[Mapping[str, Any]]) -> Grid:
    cells = [[row["solver"], *(plus_or_minus(*pair, "±") for pair in shown_figures(row).values())] for row in rows]
    return Grid(["Solver", *HEADINGS.values()], cells)


def capacity_lines(found: Capacity) -> list[str]:
    is_load = match_key(found.key.rpartition(".")[2], LOADS)
    stopped = "" if found.status == "finished" else f" ({found.status}: the best so far)"
    first = f"{found.solver} meets the limits {'up' if is_load else 'down'} to {found.key} = {found.value:,g}{stopped}"
    facts = {} if found.bounded else {"Beyond": "no harder value failed, so the true one may lie far past this"}
    if len(found.values) > 1:
        values = ", ".join("none" if value is None else f"{value:,g}" for value in found.values.values())
        interval = f" (95%: {interval_text(found.interval)})" if found.interval else ""
        facts["Seeds"] = f"{values}; mean {figure(found.mean)}{interval}"
    if found.bottleneck:
        facts["Limit"] = found.bottleneck
    return [first, *labelled_lines(facts)]


def curve_grid(found: Capacity) -> Grid:
    """Of the scenario's own seed."""
    rows = [
        [f"{each.value:,g}", "met" if each.met else "not met", figure(each.late_share, ".1%")]
        + [figure(x) for x in (each.mean_latency_ms, each.mean_energy_j, each.mean_device_energy_j)]
        for each in found.curve
        if each.seed == found.curve[0].seed
    ]
    return Grid([found.key, "Limits", "Late", "Mean ms", "Mean J", "Device J"], rows, 2)
