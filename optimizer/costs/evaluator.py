"""The one exact evaluator: a decision's feasibility, latency, energy and cost (equations 12, 13, 17, 22 and 24)."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from optimizer.costs.rates import rates_bps, transmissions
from optimizer.problems.problem import Decision, Problem, charged_share
from optimizer.scenarios.gains_file import LINKS
from splitcore.errors import InputError

STAGES = ("device", "uplink", "edge", "downlink")

_SLACK = 1e-9  # relative; covers the trip through dBm in a plan file


class SplitOptions(NamedTuple):
    """Split options as parallel arrays. Each is one user's cut and encoding, and whether its tail runs in the cloud."""

    user: np.ndarray
    cut: np.ndarray
    encoding: np.ndarray
    cloud: np.ndarray


class Work(NamedTuple):
    device_s: np.ndarray
    unit_s: np.ndarray
    upload_bits: np.ndarray
    wired_s: np.ndarray  # the round trip, and the backhaul to the cloud
    unit_power_w: np.ndarray
    allowed: np.ndarray


@dataclass(frozen=True)
class Outcome:
    """What a decision comes to, per user.

    The stages are device, uplink, edge and downlink. The third is the server's, in the cloud too, with its round trip.
    A modem's tail counts with the downlink.
    """

    rate_bps: np.ndarray  # [link, users]
    stage_s: np.ndarray  # [stage, users]
    stage_j: np.ndarray  # [stage, users]
    latency_s: np.ndarray
    energy_j: np.ndarray
    overrun_s: np.ndarray  # the delayed completion time
    edge_units: np.ndarray  # 0 on the device
    user_cost: np.ndarray
    device_energy_j: np.ndarray  # without the server's, and what the AP radiates

    @property
    def late(self) -> np.ndarray:
        return self.overrun_s > 0

    @property
    def cost(self) -> float:
        return float(self.user_cost.mean())


def evaluate(problem: Problem, decision: Decision, rate_bps: np.ndarray | None = None) -> Outcome:
    """Score a decision exactly, whether it is feasible or not.

    cost = mean over users of  w_delay T/T0 + w_qoe (C/T0 + late) + w_resource (E/E0 + lambda/L0)

    Args:
        problem: From `build_problem`.
        decision: Its powers are in W.
        rate_bps: [link, users], in bit/s. Pass an earlier outcome's to save time, if subchannels, powers and who
            offloads are unchanged.

    Returns:
        `cost`, without unit, and for each user the rates in bit/s, the times in s and the energies in J.
    """
    return score(problem, decision, rates_bps(problem, decision) if rate_bps is None else rate_bps, np.ones(2))


def score(problem: Problem, decision: Decision, rate_bps: np.ndarray, stretch: np.ndarray) -> Outcome:
    """`stretch` multiplies t_dev and t_unit. With [2, draws, users] for both, the outcome has that axis of draws."""
    remote = decision.cut != problem.last_cut
    work = work_of(problem.associated(decision.ap), decided_splits(problem, decision))
    bits = work.upload_bits, problem.result_bits
    link_s = [np.divide(bits[k], rate_bps[k], out=np.zeros(rate_bps[k].shape), where=remote) for k in range(2)]
    link_j = [np.where(remote, decision.power_w[k] + problem.radio_power_w, 0) * link_s[k] for k in range(2)]
    if problem.modems:
        for link in range(2):
            link_j[link] += remote * problem.j_per_bit[link] * bits[link] * charged_share(link, rate_bps[link])
        link_j[1] += problem.tail_j * remote
    units = np.where(remote, decision.edge_units, 0.0)
    speedup = units**problem.speedup_exponent
    device_s, unit_s = stretch[0] * work.device_s, stretch[1] * work.unit_s
    edge_s = np.divide(unit_s, speedup, out=np.zeros_like(unit_s), where=remote) + work.wired_s
    edge_j = work.unit_power_w * speedup**2 * unit_s
    stage_s = np.array([device_s, link_s[0], edge_s, link_s[1]])
    stage_j = np.array([problem.device_power_w * device_s, link_j[0], edge_j, link_j[1]])

    latency_s, energy_j = stage_s.sum(axis=0), stage_j.sum(axis=0)
    overrun_s = np.maximum(latency_s - problem.deadline_s, 0)
    user_cost = cost_of(problem, problem.weights, latency_s, overrun_s, energy_j, speedup)
    device_j = np.maximum(energy_j - edge_j - np.where(remote, decision.power_w[1], 0) * link_s[1], 0)
    return Outcome(rate_bps, stage_s, stage_j, latency_s, energy_j, overrun_s, units, user_cost, device_j)


def cost_of(
    problem: Problem,
    weights: np.ndarray,
    latency_s: np.ndarray,
    overrun_s: np.ndarray,
    energy_j: np.ndarray,
    speedup: np.ndarray,
) -> np.ndarray:
    """Equation 24, for users or for single requests."""
    w_delay, w_qoe, w_resource = weights
    return np.asarray(
        w_delay * latency_s / problem.time_scale_s
        + w_qoe * (overrun_s / problem.time_scale_s + (overrun_s > 0))
        + w_resource * (energy_j / problem.energy_scale_j + speedup / problem.compute_scale)
    )


def device_cost(problem: Problem) -> np.ndarray:
    """Each user's cost if it stays on the device; infinite if it may not."""
    cost = evaluate(problem, problem.all_on_device(), np.zeros((2, problem.users))).user_cost
    return np.where(problem.must_offload, np.inf, cost)


def decided_splits(problem: Problem, decision: Decision) -> SplitOptions:
    remote = decision.cut != problem.last_cut
    encoding = np.where(remote, decision.encoding, 0)
    return SplitOptions(np.arange(problem.users), decision.cut, encoding, remote & decision.cloud)


def offloading_splits(problem: Problem, users: np.ndarray) -> SplitOptions:
    """Every allowed split option that offloads, for the users of a mask, user by user."""
    user, cut = np.nonzero(problem.offload_cuts & users[:, None])
    splits = np.array([user, cut, 0 * cut])
    if others := problem.encodings:
        user, column = np.nonzero(others.allowed & users[:, None])
        columns = np.arange(others.allowed.shape[1])
        cut_of_column = np.array([np.searchsorted(first, columns, "right") - 1 for first in others.first])
        cut = cut_of_column[problem.model[user], column]
        splits = np.hstack([splits, [user, cut, column - others.first[problem.model[user], cut] + 1]])
    servers = 2 if problem.cloud else 1
    user, cut, encoding = np.repeat(splits[:, np.argsort(splits[0], kind="stable")], servers, axis=1)
    return SplitOptions(user, cut, encoding, np.arange(len(user)) % servers == 1)


def work_of(problem: Problem, splits: SplitOptions) -> Work:
    user, cut, encoding, in_cloud = splits
    tables = problem.device_s, problem.unit_s, problem.upload_bits, problem.allowed
    device_s, unit_s, upload_bits, allowed = (table[user, cut] for table in tables)
    trips = problem.trips[user]
    wired_s = np.where(cut != problem.last_cut[user], problem.edge_rtt_s * trips, 0.0)
    unit_power_w = np.full(len(user), problem.unit_power_w)
    if cloud := problem.cloud:
        unit_s = np.where(in_cloud, cloud.unit_s[user, cut], unit_s)
    if others := problem.encodings:
        coded = np.flatnonzero(encoding)
        at = user[coded], others.first[problem.model[user[coded]], cut[coded]] + encoding[coded] - 1
        device_s[coded] += others.encode_s[at]
        unit_s[coded] += np.where(in_cloud[coded], (cloud or others).decode_s[at], others.decode_s[at])
        upload_bits[coded], allowed[coded] = others.upload_bits[at], others.allowed[at]
    if cloud:
        backhaul_s = cloud.s_per_bit * (upload_bits + problem.result_bits[user])
        wired_s[in_cloud] = (cloud.rtt_s * trips + backhaul_s)[in_cloud]
        unit_power_w[in_cloud] = cloud.unit_power_w
    return Work(device_s, unit_s, upload_bits, wired_s, unit_power_w, allowed)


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
    splits = decided_splits(problem, decision)
    others = np.diff(problem.encodings.first)[problem.model, decision.cut] if problem.encodings else 0
    require((splits.encoding >= 0) & (splits.encoding <= others), "its cut has no such encoding")
    require(~splits.cloud | bool(problem.cloud), "it uses the cloud, but the scenario has none")
    barred = "its cut is barred by max_leakage, keep_input_private, max_accuracy_drop or max_device_mb"
    allowed = work_of(problem, splits).allowed
    require(allowed | (splits.encoding > 0), barred)
    require(allowed, barred.replace("cut", "encoding"))
    local = decision.cut == problem.last_cut
    for link, name in enumerate(LINKS):
        in_range = within(decision.power_w[link], problem.min_power_w[link], problem.max_power_w[link])
        require(local | in_range, f"its power is outside radio.{name}_power_dbm")
    if not problem.scheduled:
        exists = local | ((decision.subchannel >= 0) & (decision.subchannel < problem.subchannels))
        require(exists.all(axis=0), f"a subchannel is not within 0 to {problem.subchannels - 1}")
        sent = transmissions(problem, decision)
        for link, name in enumerate(LINKS):
            heard = within(sent.power_w[link] * sent.gain[link], problem.min_received_w, np.inf)
            require(local | heard, f"its {name} signal is below radio.min_received_dbm")
            slot = ap * problem.subchannels + sent.subchannel[link]
            sharing = np.bincount(slot, weights=~local)[slot]
            require(local | (sharing <= problem.users_per_subchannel), f"its {name} is over radio.users_per_subchannel")
    in_range = within(decision.edge_units, problem.min_units, problem.max_units)
    require(local | in_range, "its edge units are outside edge.units_per_user")
    used = np.zeros(problem.aps)
    (np.maximum if problem.pooled else np.add).at(used, ap, np.where(local | splits.cloud, 0, decision.edge_units))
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
