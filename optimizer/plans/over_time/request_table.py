"""A row for each request of a replay."""

import numpy as np

from optimizer.problems.costs.evaluator import STAGES
from optimizer.problems.problem import Problem
from optimizer.replay.tally import figures_of, late_stage, served_s


def request_table(problem: Problem, kept: list[np.ndarray], warm_up_s: float) -> dict[str, np.ndarray]:
    """In the order of arrival. The stages' times and `fallback_ms` sum to the latency."""
    requests = np.concatenate(kept)
    requests = requests[np.lexsort((requests["user"], requests["times_s"][:, 0]))]
    figures, user, arrived_s = figures_of(problem, requests), requests["user"], requests["times_s"][:, 0]
    remote = requests["cut"] != problem.last_cut[user]
    ways, way = np.unique([user, requests["cut"], requests["encoding"]], axis=1, return_inverse=True)
    names = [(problem.cut_name(who, cut), problem.encoding_names(who, cut)[index]) for who, cut, index in ways.T]
    cut, encoding = np.array(names, object)[way.ravel()].T
    stage_or_none = np.array([*STAGES, None], object)
    table = {
        "user": np.array(problem.ids, object)[user],
        "request": requests["number"],
        "arrival_s": arrived_s,
        "counted": arrived_s >= warm_up_s,
        "cut": cut,
        "encoding": np.where(remote, encoding, np.array(None)),
        "server": np.array([None, "edge", "cloud"], object)[remote * (1 + requests["cloud"])],
        "ap": requests["ap"],
    }
    for stage, waited_s, service_s in zip(STAGES, requests["waited_s"].T, served_s(requests).T, strict=True):
        table |= {f"{stage}_wait_ms": 1e3 * waited_s, f"{stage}_ms": 1e3 * service_s}
    return table | {
        "fallback_ms": 1e3 * figures.dropped * problem.device_s[user, problem.last_cut[user]],
        "latency_ms": 1e3 * figures.latency_s,
        "deadline_ms": 1e3 * problem.deadline_s[user],
        "energy_j": figures.energy_j,
        "cost": figures.cost,
        "late": figures.late,
        "dropped": figures.dropped,
        "late_stage": stage_or_none[np.where(figures.late, late_stage(problem, requests), -1)],
        "dropped_at": stage_or_none[requests["dropped_at"]],
    }
