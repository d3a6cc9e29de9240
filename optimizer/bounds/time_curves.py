"""A floor under a user's cost, as a convex curve in its uplink's time for a bit.

A curve is for one option, either on time or late, with the user's best downlink all to itself. Each charge on the
time past the deadline gives a line that lies below the cost, and so does any mix of two such lines.
"""

import numpy as np

from optimizer.bounds.lone_user import Prospects, charged
from optimizer.compiled import inner_kernel
from optimizer.problems.costs.best_response import EdgeLimits, edge_limits
from optimizer.problems.problem import Problem

_URGENCIES = np.append([0, 0, 0], np.geomspace(0.15, 300, 11))  # as shares of what a late second costs
_APART = 0.002  # of the deadline: the least distance between knots, which rounds the curve's corners

# A line, and where it touches. `smooth` is the integral of the slopes up to there, which guides the search for powers.
KNOT = np.dtype([(name, "f8") for name in ("s_per_bit", "intercept", "slope", "smooth")])
CURVE = np.dtype([("user", "i8"), ("least_cost", "f8"), ("per_j_bit", "f8")])


def curves_of(
    problem: Problem, view: Prospects, users: np.ndarray, prices: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The CURVEs of these users, and their KNOTs, [curves, knots]. `prices`, [aps], are for an edge unit."""
    options = np.repeat(np.concatenate([view.options[view.first[user] : view.first[user + 1]] for user in users]), 2)
    late = np.arange(len(options)) % 2 == 1
    options, late = (each[~late | (options["per_late"] > 0)] for each in (options, late))
    per_s, per_overrun_s, bits = (options[name][:, None].copy() for name in ("per_s", "per_overrun_s", "upload_bits"))
    urgency = np.where(late[:, None], per_overrun_s, (per_s + per_overrun_s) * _URGENCIES * (per_overrun_s > 0))
    intercept, spare_s = np.empty((2, *urgency.shape))
    options["upload_bits"] = 0
    _lines(options, edge_limits(problem), prices[problem.ap], view.best, urgency, intercept, spare_s)

    knots, capped = np.zeros(urgency.shape, KNOT), 1 / (problem.width_hz[0] * problem.max_bits_per_hz)
    per_s += (options["per_j"] * options["radio_power_w"])[:, None]
    knots["intercept"], knots["slope"] = intercept + (late * options["per_late"])[:, None], (per_s + urgency) * bits
    # No link is faster than the cap, so the first line is flat.
    knots["intercept"][:, 0] += knots["slope"][:, 0] * capped
    knots["slope"][:, 0], spare_s[:, :2] = 0, 0
    steps = _APART * options["deadline_s"][:, None] / np.maximum(bits, 1) * np.arange(urgency.shape[1])
    touches = np.maximum(spare_s / np.maximum(bits, 1), capped) - steps
    knots["s_per_bit"] = np.minimum.accumulate(touches[:, ::-1], axis=1)[:, ::-1] + steps
    rises = np.diff(knots["s_per_bit"]) * (knots["slope"][:, 1:] + knots["slope"][:, :-1]) / 2
    knots["smooth"][:, 1:] = rises.cumsum(axis=1)

    curves = np.zeros(len(options), CURVE)
    curves["user"], curves["per_j_bit"] = options["user"], options["per_j"] * bits[:, 0]
    curves["least_cost"] = np.maximum(options["least_cost"], knots["intercept"][:, 0])
    return curves, knots


@inner_kernel
def _lines(
    options: np.ndarray,
    edge: EdgeLimits,
    price: np.ndarray,
    best: np.ndarray,
    urgency: np.ndarray,
    intercept: np.ndarray,
    spare_s: np.ndarray,
) -> None:
    for row in range(len(options)):
        user = options[row].user
        for k in range(urgency.shape[1]):
            cost, overrun_s = charged(options[row], edge, price[user], best[0, user], best[1, user], urgency[row, k])
            intercept[row, k], spare_s[row, k] = cost, -overrun_s


@inner_kernel
def on_curve(knots: np.ndarray, curve: int, s_per_bit: float) -> tuple[float, float, float, float]:
    """The height and slope of a line below the cost, that is close to it here; then the smooth curve and its bend."""
    after = 0
    while after < knots.shape[1] and knots[curve, after].s_per_bit <= s_per_bit:
        after += 1
    left, right = knots[curve, max(after - 1, 0)], knots[curve, min(after, knots.shape[1] - 1)]
    past, width = s_per_bit - left.s_per_bit, right.s_per_bit - left.s_per_bit
    per_s = 1 / width if width > 0 else 0.0
    bend = (right.slope - left.slope) * per_s
    slope = left.slope + bend * past
    height = left.intercept + (right.intercept - left.intercept) * past * per_s + slope * s_per_bit
    return height, slope, left.smooth + (left.slope + slope) / 2 * past, bend
