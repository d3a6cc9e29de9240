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
    finished = [row for row in rows if "error" not in row]
    by_seed = {(place(row), row["seed"]): row[metric] for row in finished}
    samples = defaultdict(list)
    for row in finished:
        if not relative_to:
            samples[place(row)].append(row[metric])
        elif (reference := (place({**row, **relative_to}), row["seed"])) in by_seed and row[metric]:
            samples[place(row)].append(by_seed[reference] / row[metric])
    return {key: estimate(values) for key, values in samples.items()}
