import math

import pytest

from optimizer.sweeps.statistics import estimate, estimates


def test_intervals_are_students():
    # The tabulated t for 4 degrees of freedom is 2.776.
    assert estimate([1, 2, 3, 4, 5]) == pytest.approx((3, 2.776 * math.sqrt(2.5 / 5)), rel=1e-3)
    rows = [{"solver": s, "seed": n, "ms": ms} for s, n, ms in [("a", 0, 8), ("a", 1, 6), ("b", 0, 2), ("b", 1, 3)]]
    assert estimates(rows, ["solver"], "ms", {"solver": "a"})["b",].mean == 3
