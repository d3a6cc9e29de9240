"""A decision's figures over many draws of the scenario's uncertainty, or over a replay of its traffic."""

from typing import NamedTuple

import numpy as np

from optimizer.compiled.threads import using_threads
from optimizer.costs.uncertainty import drawn_outcomes
from optimizer.plans.intervals import estimate, share_interval
from optimizer.plans.schema import Expected
from optimizer.problems.problem import Decision, Problem
from optimizer.replay.network import Network
from splitcore.progress import Progress, silent

DRAWS = 1_000
_FEWEST_DRAWS, _PLAN_GAINS = 20, 2_500_000  # a plan's own estimate draws about this many gains on each link


class Sample(NamedTuple):
    latency_ms: np.ndarray  # [draws, users], in single precision
    late: np.ndarray  # [draws, users]
    cost: np.ndarray  # [draws]
    energy_j: np.ndarray  # [draws], the mean over users


def sample(problem: Problem, decision: Decision, draws: int, seed: int, progress: Progress = silent) -> Sample:
    shape = draws, problem.users
    drawn, done = Sample(np.empty(shape, np.float32), np.empty(shape, bool), np.empty(draws), np.empty(draws)), 0
    for outcome in drawn_outcomes(problem, decision, draws, np.random.default_rng(seed % 2**64)):
        progress("Draws", done, draws)
        rows = slice(done, done := done + len(outcome.latency_s))
        drawn.latency_ms[rows], drawn.late[rows] = outcome.latency_s * 1e3, outcome.late
        drawn.cost[rows], drawn.energy_j[rows] = outcome.user_cost.mean(axis=1), outcome.energy_j.mean(axis=1)
    return drawn


def expected_from(drawn: Sample) -> Expected:
    cost, margin = estimate(drawn.cost)
    median_ms, p95_ms, p99_ms = np.percentile(drawn.latency_ms, [50, 95, 99]).tolist()
    return Expected(
        draws=len(drawn.cost),
        cost=cost,
        cost_interval=(cost - margin, cost + margin),
        late_share=drawn.late.mean(),
        late_share_interval=share_interval(drawn.late.mean(axis=1), drawn.late.shape[1]),
        mean_latency_ms=drawn.latency_ms.mean(dtype=float),
        p50_latency_ms=median_ms,
        p95_latency_ms=p95_ms,
        p99_latency_ms=p99_ms,
        mean_energy_j=drawn.energy_j.mean(),
    )


def held_replay(problem: Problem, decision: Decision) -> Network:
    network = Network(problem, problem.seed)
    network.follow(problem, decision)
    with using_threads():
        network.finish()
    return network


def expected(problem: Problem, decision: Decision) -> Expected | None:
    """For a plan. No solver sees these draws, and every plan of one scenario meets the same."""
    if not problem.uncertain:
        return None
    draws = min(max(_PLAN_GAINS // (problem.users * problem.aps), _FEWEST_DRAWS), DRAWS)
    return expected_from(sample(problem, decision, draws, problem.seed))
