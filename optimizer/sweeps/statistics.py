"""Means over seeds, with confidence intervals."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

from optimizer.plans.intervals import Estimate, estimate


def estimates(
    rows: Sequence[Mapping[str, Any]], axes: Sequence[str], metric: str, relative_to: Mapping[str, Any] | None = None
) -> dict[tuple[str, ...], Estimate]:
    """One estimate for each combination of the axes' values, as text. Failed points are left out.

    With `relative_to`, a row's value is the metric of the row with its seed and those labels, over its own.
    """

    def place(labels: Mapping[str, Any]) -> tuple[str, ...]:
        return tuple(str(labels[axis]) for axis in axes)

    def as_labelled(axis: str, value: Any) -> Any:
        """1 and 1.0 are one value but two texts, so take the spelling that the rows have."""
        equal = [row[axis] for row in rows if row[axis] == value]
        return value if not equal or str(value) in map(str, equal) else equal[0]

    relative_to = {axis: as_labelled(axis, value) for axis, value in (relative_to or {}).items()}
    finished = [row for row in rows if row.get(metric) is not None]
    by_seed = {(place(row), row.get("seed")): row[metric] for row in finished}
    samples = defaultdict(list)
    for row in finished:
        if not relative_to:
            samples[place(row)].append(row[metric])
        elif (reference := (place({**row, **relative_to}), row["seed"])) in by_seed and row[metric]:
            samples[place(row)].append(by_seed[reference] / row[metric])
    return {key: estimate(values) for key, values in samples.items()}


def means_over_seeds(rows: Sequence[Mapping[str, Any]], axes: Sequence[str]) -> list[dict[str, Any]]:
    """A row for each combination of the axes' values: each figure's mean, and its interval as `_low` and `_high`."""
    finished = [row for row in rows if "error" not in row]
    table: dict[tuple[str, ...], dict[str, Any]] = {}
    for row in finished:
        place = tuple(str(row[axis]) for axis in axes)
        table.setdefault(place, {axis: row[axis] for axis in axes} | {"seeds": 0})["seeds"] += 1
    figures = dict.fromkeys(key for row in finished for key, x in row.items() if isinstance(x, int | float))
    for metric in (key for key in figures if key not in (*axes, "seed") and not key.endswith(("_low", "_high"))):
        for place, found in estimates(finished, axes, metric).items():
            low, high = found.interval or (None, None)
            table[place] |= {metric: found.mean, f"{metric}_low": low, f"{metric}_high": high}
    return list(table.values())
