import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment

from optimizer.annealer.reassignment import ARC, COLUMN, ROW, match


def test_it_costs_what_scipys_assignment_does():
    rng, columns, reached = np.random.default_rng(0), np.zeros(30, COLUMN), np.zeros(30, np.int64)  # never cleared
    for _ in range(200):
        count, width = rng.integers(1, 31), rng.integers(1, 9)
        rows, arcs, dense = np.zeros(count, ROW), np.zeros((count, width), ARC), np.full((count, 30), np.inf)
        rows["arcs"], arcs["cost"] = rng.integers(1, width + 1, count), rng.normal(size=arcs.shape).round(1)
        for row, held in enumerate(rng.permutation(30)[:count]):
            arcs["column"][row] = [held, *rng.permutation(np.delete(np.arange(30), held))[: width - 1]]
            listed = arcs[row, : rows["arcs"][row]]
            dense[row, listed["column"]] = listed["cost"]
        match(rows, arcs, columns, reached)
        taken = arcs["column"][np.arange(count), rows["taken"]]
        assert len(set(taken)) == count
        assert dense[np.arange(count), taken].sum() == pytest.approx(dense[linear_sum_assignment(dense)].sum())
