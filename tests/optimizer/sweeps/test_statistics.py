import math

import pytest

from optimizer.plans.intervals import estimate
from optimizer.sweeps.statistics import estimates


def test_intervals_are_students():
    # The tabulated t for 4 degrees of freedom is 2.776.
    assert estimate([1, 2, 3, 4, 5]) == pytest.approx((3, 2.776 * math.sqrt(2.5 / 5)), rel=1e-3)
    rows = [{"solver": s, "seed": n, "ms": ms} for s, n, ms in [("a", 0, 8), ("a", 1, 6), ("b", 0, 2), ("b", 1, 3)]]
    assert estimates(rows, ["solver"], "ms", {"solver": "a"})["b",].mean == 3


@pytest.mark.parametrize(
    ("values", "reference"),
    [([0.5, 1.0], 1), ([2, 1], 1.0), ([[1, 2], [1.0, 8]], [1, 8]), ([{"a": 0}, {"a": 1, "b": 2}], {"b": 2, "a": 1})],
)
def test_the_reference_is_found_however_it_is_spelt(values, reference):
    rows = [{"key": value, "seed": 0, "ms": ms} for value, ms in zip(values, (2, 6), strict=True)]
    assert [found.mean for found in estimates(rows, ["key"], "ms", {"key": reference}).values()] == [3, 1]
