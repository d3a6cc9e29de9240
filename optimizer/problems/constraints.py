"""Whether a decision is feasible."""

import numpy as np

from optimizer.problems.problem import Decision, Problem
from optimizer.problems.rates import chosen_gain
from optimizer.scenarios.gains_file import LINKS
from splitcore.errors import InputError

_SLACK = 1e-9  # relative; covers the trip through dBm in a plan file


def check_feasible(problem: Problem, decision: Decision) -> None:
    """Check a decision against every constraint of the cost model.

    Args:
        problem: From `build_problem`.
        decision: Its powers are in W.

    Raises:
        InputError: It breaks one. The message names the constraint, and a user or an AP.
    """
    _check_shapes(problem, decision)

    def require(holds: np.ndarray, fault: str) -> None:
        if not holds.all():
            raise InputError(f"user {problem.ids[holds.argmin()]!r}: {fault}")

    def within(values: np.ndarray, low: float, high: float) -> np.ndarray:
        return (values >= low * (1 - _SLACK)) & (values <= high * (1 + _SLACK))

    require((decision.cut >= 0) & (decision.cut <= problem.last_cut), "its model has no such cut")
    barred = "its cut is barred by keep_input_private, max_accuracy_drop or max_device_mb"
    require(problem.at(problem.allowed, decision.cut), barred)
    local = decision.cut == problem.last_cut
    exists = local | ((decision.subchannel >= 0) & (decision.subchannel < problem.subchannels))
    require(exists.all(axis=0), f"a subchannel is not within 0 to {problem.subchannels - 1}")
    subchannel = np.where(local, 0, decision.subchannel)
    received_w = decision.power_w * chosen_gain(problem, subchannel)
    for link, name in enumerate(LINKS):
        in_range = within(decision.power_w[link], problem.min_power_w[link], problem.max_power_w[link])
        require(local | in_range, f"its power is outside radio.{name}_power_dbm")
        heard = within(received_w[link], problem.min_received_w, np.inf)
        require(local | heard, f"its {name} signal is below radio.min_received_dbm")
        slot = problem.ap * problem.subchannels + subchannel[link]
        sharing = np.bincount(slot, weights=~local)[slot]
        require(local | (sharing <= problem.users_per_subchannel), f"its {name} is over radio.users_per_subchannel")
    in_range = within(decision.edge_units, problem.min_units, problem.max_units)
    require(local | in_range, "its edge units are outside edge.units_per_user")
    used = np.bincount(problem.ap, np.where(local, 0, decision.edge_units))
    if not within(used, 0, problem.units_per_ap).all():
        raise InputError(f"AP {used.argmax()}: {used.max():g} edge units are over edge.units_per_ap")


def _check_shapes(problem: Problem, decision: Decision) -> None:
    if not isinstance(decision, Decision):
        raise InputError(f"expected an optimizer.Decision, found {type(decision).__name__}")
    one, two = (problem.users,), (2, problem.users)
    for name, shape, whole in (("cut", one, 1), ("subchannel", two, 1), ("power_w", two, 0), ("edge_units", one, 0)):
        array = getattr(decision, name)
        if not isinstance(array, np.ndarray) or array.shape != shape or array.dtype.kind not in ("fi", "i")[whole]:
            raise InputError(f"decision.{name} should be an array of {('numbers', 'integers')[whole]} of shape {shape}")
