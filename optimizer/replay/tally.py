"""Sums and histograms over the requests that have ended: by user, by time, and by stage."""

import math
from typing import NamedTuple

import numpy as np

from optimizer.costs.evaluator import STAGES, cost_of
from optimizer.problems.problem import Problem
from optimizer.replay.engine import EDGE, REQUEST

_LEAST_S, _MOST_S = 1e-5, 1e4  # the end bins take whatever lies beyond

BATCHES = 10  # of the counted time, for the intervals. So few are long enough to be nearly independent
_MOST_MOMENTS, _REQUESTS_A_MOMENT = 120, 20
_FINE, _COARSE = 1.005, 1.04  # the histograms' steps: for the network, and for a user or a moment


class Histograms:
    """One in each row, with bins that are each `ratio` times as wide as the last."""

    def __init__(self, rows: int, ratio: float, dtype: type = np.int64) -> None:
        self._edges_s = _LEAST_S * ratio ** np.arange(math.ceil(math.log(_MOST_S / _LEAST_S, ratio)) + 1)
        self._edges_s[[0, -1]] = 0, np.inf
        self.counts: np.ndarray = np.zeros((rows, len(self._edges_s) - 1), dtype)
        self._least_s, self._most_s = np.full(rows, np.inf), np.zeros(rows)

    def add(self, row: np.ndarray, latency_s: np.ndarray) -> None:
        np.add.at(self.counts, (row, self.bin_of(latency_s)), 1)
        np.minimum.at(self._least_s, row, latency_s)
        np.maximum.at(self._most_s, row, latency_s)

    def bin_of(self, latency_s: np.ndarray | float) -> np.ndarray:
        return np.asarray(np.searchsorted(self._edges_s, latency_s, "right") - 1)

    def quantiles_s(self, shares: np.ndarray | float, row: int | None = None) -> np.ndarray:
        """Of one row, or of all together. It must not be empty. They are exact where all latencies are the same."""
        rows = slice(None) if row is None else slice(row, row + 1)
        counts = self.counts[rows].sum(axis=0)
        reached = counts.cumsum()
        rank = np.clip(np.multiply(shares, reached[-1]), 1e-9, reached[-1])
        at = np.searchsorted(reached, rank)
        low_s, high_s = self._edges_s[[at, at + 1]].clip(self._least_s[rows].min(), self._most_s[rows].max())
        return np.asarray(high_s - (high_s - low_s) * (reached[at] - rank) / counts[at])


class RequestFigures(NamedTuple):
    """Of single requests, or their sums."""

    requests: np.ndarray
    cost: np.ndarray
    late: np.ndarray
    dropped: np.ndarray
    latency_s: np.ndarray
    energy_j: np.ndarray
    device_energy_j: np.ndarray
    overrun_s: np.ndarray


def figures_of(problem: Problem, requests: np.ndarray) -> RequestFigures:
    """A dropped request is charged as if the device then ran the whole model."""
    user, dropped = requests["user"], requests["dropped_at"] >= 0
    local_s = np.where(dropped, problem.device_s[user, problem.last_cut[user]], 0)
    latency_s = stage_times_s(requests).sum(axis=1) + local_s
    energy_j = requests["energy_j"] + problem.device_power_w[user] * local_s
    overrun_s = np.maximum(latency_s - problem.deadline_s[user], 0)
    cost = cost_of(problem, problem.weights[:, user], latency_s, overrun_s, energy_j, requests["speedup"])
    network_j = requests["power_w"][:, EDGE] * requests["served_s"][:, EDGE] + requests["radiated_by_ap_j"]
    device_j = np.maximum(energy_j - network_j, 0)
    return RequestFigures(np.ones(len(user)), cost, overrun_s > 0, dropped, latency_s, energy_j, device_j, overrun_s)


def served_s(requests: np.ndarray) -> np.ndarray:
    """[requests, stage]. As in an `Outcome`, the wired time counts with the edge's."""
    times_s = requests["served_s"].copy()
    times_s[:, EDGE] += np.where(requests["dropped_at"] < 0, requests["wired_s"], 0)
    return times_s


def stage_times_s(requests: np.ndarray) -> np.ndarray:
    return np.asarray(requests["waited_s"] + served_s(requests))


def late_stage(problem: Problem, requests: np.ndarray) -> np.ndarray:
    """Where each waited longest or, if it would have been late with no waiting at all, where it spent longest."""
    too_slow = (requests["dropped_at"] < 0) & (served_s(requests).sum(axis=1) > problem.deadline_s[requests["user"]])
    return np.asarray(np.where(too_slow[:, None], stage_times_s(requests), requests["waited_s"]).argmax(axis=1))


class Tally:
    """A request belongs to the batch and the moment in which it arrived. Only the moments include the warm-up.

    Attributes:
        by_batch: [figure, batch, users], the sums of `RequestFigures`.
        by_moment: [figure, moment], over all users.
        waited_by_moment_s: [moment, stage]
        waited_s, served_s, late_at: [stage]
        service_by_user_s, served_by_user, dropped_by_user: [users, stage]
        cost_so_far: With the warm-up. Each request adds its share, so that in the end it is about the network's cost.
        kept: The requests themselves, if that was asked for.
    """

    def __init__(
        self, problem: Problem, warm_up_s: float, seconds: float, expected: np.ndarray, keep_requests: bool
    ) -> None:
        """`expected` is how many requests each user will send, on average."""
        self._problem, self._warm_up_s, self._seconds = problem, warm_up_s, seconds
        moments = int(np.clip(expected.sum() / _REQUESTS_A_MOMENT, 1, _MOST_MOMENTS))
        self.moment_s = seconds / moments
        self.by_batch = np.zeros((len(RequestFigures._fields), BATCHES, problem.users))
        self.by_moment = np.zeros((len(RequestFigures._fields), moments))
        self.waited_by_moment_s = np.zeros((moments, len(STAGES)))
        self.waited_s, self.served_s, self.late_at = np.zeros((3, len(STAGES)))
        self.batch_latencies, self.moment_latencies = Histograms(BATCHES, _FINE), Histograms(moments, _COARSE)
        self.user_latencies = Histograms(problem.users, _COARSE, np.int32)
        self.service_by_user_s, self.served_by_user, self.dropped_by_user = np.zeros((3, problem.users, len(STAGES)))
        self.cost_so_far, self._share = 0.0, 1 / np.maximum(expected, 1) / max(np.count_nonzero(expected), 1)
        self.kept = [np.empty(0, REQUEST)] if keep_requests else None

    @property
    def user_means(self) -> RequestFigures:
        """[users]; NaN for one who sent no counted request."""
        sums = self.by_batch.sum(axis=1)
        return RequestFigures._make(sums / np.where(sums[0], sums[0], np.nan))

    def add(self, requests: np.ndarray) -> None:
        if not len(requests):
            return
        if self.kept is not None:
            self.kept.append(requests)
        figures, arrived_s = figures_of(self._problem, requests), requests["times_s"][:, 0]
        self.cost_so_far += float(np.sum(figures.cost * self._share[requests["user"]]))
        moment = np.minimum((arrived_s / self.moment_s).astype(int), self.by_moment.shape[1] - 1)
        np.add.at(self.by_moment.T, moment, np.transpose(figures))
        np.add.at(self.waited_by_moment_s, moment, requests["waited_s"])
        self.moment_latencies.add(moment, figures.latency_s)
        counted = arrived_s >= self._warm_up_s
        self._count(requests[counted], RequestFigures._make(each[counted] for each in figures))

    def _count(self, requests: np.ndarray, figures: RequestFigures) -> None:
        share = (requests["times_s"][:, 0] - self._warm_up_s) / (self._seconds - self._warm_up_s)
        batch = np.minimum((share * BATCHES).astype(int), BATCHES - 1)
        np.add.at(self.by_batch.T, (requests["user"], batch), np.transpose(figures))
        self.batch_latencies.add(batch, figures.latency_s)
        self.user_latencies.add(requests["user"], figures.latency_s)
        np.add.at(self.service_by_user_s, requests["user"], requests["served_s"])
        np.add.at(self.served_by_user, requests["user"], 1.0 * (requests["served_s"] > 0))
        self.waited_s += requests["waited_s"].sum(axis=0)
        self.served_s += served_s(requests).sum(axis=0)
        self.late_at += np.bincount(late_stage(self._problem, requests[figures.late]), minlength=len(STAGES))
        np.add.at(self.dropped_by_user, (requests["user"][figures.dropped], requests["dropped_at"][figures.dropped]), 1)
