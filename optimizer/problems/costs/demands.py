"""What a choice of cut, encoding and server asks of the device, the uplink and the server."""

from typing import NamedTuple

import numpy as np

from optimizer.problems.problem import Decision, Problem


class Ways(NamedTuple):
    """Choices, each of one user."""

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


def decided_ways(problem: Problem, decision: Decision) -> Ways:
    remote = decision.cut != problem.last_cut
    return Ways(np.arange(problem.users), decision.cut, np.where(remote, decision.encoding, 0), remote & decision.cloud)


def offloading_ways(problem: Problem, users: np.ndarray) -> Ways:
    """Every allowed way to offload, for the users of a mask, user by user."""
    user, cut = np.nonzero(problem.offload_cuts & users[:, None])
    ways = np.array([user, cut, 0 * cut])
    if others := problem.encodings:
        user, column = np.nonzero(others.allowed & users[:, None])
        columns = np.arange(others.allowed.shape[1])
        cut = np.array([np.searchsorted(first, columns, "right") - 1 for first in others.first])[
            problem.model[user], column
        ]
        ways = np.hstack([ways, [user, cut, column - others.first[problem.model[user], cut] + 1]])
    servers = 2 if problem.cloud else 1
    user, cut, encoding = np.repeat(ways[:, np.argsort(ways[0], kind="stable")], servers, axis=1)
    return Ways(user, cut, encoding, np.arange(len(user)) % servers == 1)


def work_of(problem: Problem, ways: Ways) -> Work:
    user, cut, encoding, in_cloud = ways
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
        wired_s[in_cloud] = (cloud.rtt_s * trips + cloud.s_per_bit * (upload_bits + problem.result_bits[user]))[
            in_cloud
        ]
        unit_power_w[in_cloud] = cloud.unit_power_w
    return Work(device_s, unit_s, upload_bits, wired_s, unit_power_w, allowed)
