"""Whether a decision is feasible."""

import numpy as np

from optimizer.problems.costs.demands import decided_ways, work_of
from optimizer.problems.costs.rates import transmissions
from optimizer.problems.problem import Decision, Problem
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
    require(decision.ap < problem.aps, f"its AP is not within 0 to {problem.aps - 1}")
    ap = problem.aps_of(decision.ap)
    roaming = np.zeros(problem.users, bool) if problem.roaming is None else problem.roaming
    require(roaming | (ap == problem.ap), "it may not change its AP: it names one, or radio.association is strongest")
    ways = decided_ways(problem, decision)
    others = np.diff(problem.encodings.first)[problem.model, decision.cut] if problem.encodings else 0
    require((ways.encoding >= 0) & (ways.encoding <= others), "its cut has no such encoding")
    require(~ways.cloud | bool(problem.cloud), "it uses the cloud, but the scenario has none")
    barred = "its cut is barred by keep_input_private, max_accuracy_drop or max_device_mb"
    allowed = work_of(problem, ways).allowed
    require(allowed | (ways.encoding > 0), barred)
    require(allowed, barred.replace("cut", "encoding"))
    local = decision.cut == problem.last_cut
    exists = local | ((decision.subchannel >= 0) & (decision.subchannel < problem.subchannels))
    require(exists.all(axis=0), f"a subchannel is not within 0 to {problem.subchannels - 1}")
    sent = transmissions(problem, decision)
    received_w = sent.power_w * sent.gain
    for link, name in enumerate(LINKS):
        in_range = within(decision.power_w[link], problem.min_power_w[link], problem.max_power_w[link])
        require(local | in_range, f"its power is outside radio.{name}_power_dbm")
        heard = within(received_w[link], problem.min_received_w, np.inf)
        require(local | heard, f"its {name} signal is below radio.min_received_dbm")
        slot = ap * problem.subchannels + sent.subchannel[link]
        sharing = np.bincount(slot, weights=~local)[slot]
        require(local | (sharing <= problem.users_per_subchannel), f"its {name} is over radio.users_per_subchannel")
    in_range = within(decision.edge_units, problem.min_units, problem.max_units)
    require(local | in_range, "its edge units are outside edge.units_per_user")
    used = np.bincount(ap, np.where(local | ways.cloud, 0, decision.edge_units), problem.aps)
    if (over := used > problem.ap_units * (1 + _SLACK)).any():
        raise InputError(f"AP {(used * over).argmax()}: {used[over].max():g} edge units are over edge.units_per_ap")


def _check_shapes(problem: Problem, decision: Decision) -> None:
    if not isinstance(decision, Decision):
        raise InputError(f"expected an optimizer.Decision, found {type(decision).__name__}")
    one, two = (problem.users,), (2, problem.users)
    whole, real, truth = ("i", "integers"), ("fi", "numbers"), ("b", "booleans")
    layout = {"cut": (one, whole), "subchannel": (two, whole), "power_w": (two, real), "edge_units": (one, real)}
    layout |= {"encoding": (one, whole), "cloud": (one, truth), "ap": (one, whole)}
    for name, (shape, (kinds, what)) in layout.items():
        array = getattr(decision, name)
        if not isinstance(array, np.ndarray) or array.shape != shape or array.dtype.kind not in kinds:
            raise InputError(f"decision.{name} should be an array of {what} of shape {shape}")
