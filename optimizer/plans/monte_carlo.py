"""Monte Carlo over one snapshot: a fixed decision meets other fading and other computing times in each draw.

gain' = |rho sqrt(gain) + sqrt((1 - rho^2) mean) z|^2        z is CN(0, 1)
t'    = t exp(s x - s^2 / 2)                                 x is N(0, 1), for t_dev and for t_unit

Draws are independent and nothing queues. For requests that follow each other in time, see `optimizer.replay`.
"""

import warnings
from collections.abc import Iterator
from numbers import Integral
from typing import NamedTuple

import numpy as np

from optimizer.costs.evaluator import Outcome, evaluate, score
from optimizer.costs.rates import FLOOR_BITS_PER_HZ, Transmissions, rate_at, sinr_of, transmissions
from optimizer.plans.groups import by_group, figures_of
from optimizer.plans.intervals import PERCENTS, estimate, share_interval
from optimizer.plans.schema import Expected
from optimizer.problems.problem import Decision, Problem
from optimizer.radio.channels import gains_to_all, link_mean_gains
from splitcore import limits
from splitcore.errors import InputError, InputWarning
from splitcore.files.records import Name, OpenRecord
from splitcore.progress import Progress, silent

DRAWS = 1_000
_FEWEST_DRAWS, _PLAN_GAINS = 20, 2_500_000  # a plan's own estimate draws about this many gains on each link
_BATCH_GAINS = 100_000  # a small network's draws are taken several at a time


class SimulatedUser(OpenRecord):
    id: Name
    deadline_ms: float
    planned_latency_ms: float
    mean_latency_ms: float
    p95_latency_ms: float
    late_chance: float


class Simulation(Expected):
    """What `simulate` found: the fields of `Expected`, the same figures as planned, and each user's.

    Attributes:
        latency_percentiles_ms: Pairs of a percentage and its latency, over all users in all draws.
        users: Each user's `late_chance`, and its planned, mean and 95th-percentile latency in ms.
    """

    solver: Name
    seed: int
    planned_cost: float
    planned_late_share: float
    latency_percentiles_ms: list[tuple[float, float]]
    users: list[SimulatedUser]

    def __repr__(self) -> str:
        return f"Simulation(cost={self.cost:.6g}, late_share={self.late_share:.4g}, draws={self.draws})"

    __str__ = __repr__


class _Sample(NamedTuple):
    latency_ms: np.ndarray  # [draws, users], in single precision
    late: np.ndarray  # [draws, users]
    by_draw: dict[str, np.ndarray]  # the means over the users of a group's figures
    by_user: dict[str, np.ndarray]  # and over the draws


def monte_carlo(
    problem: Problem, decision: Decision, solver: str, draws: int, seed: int, progress: Progress
) -> Simulation:
    """What `simulate` returns for a scenario without traffic. The decision must be feasible."""
    if not problem.uncertain:
        hint = "set uncertainty.fading_correlation or uncertainty.compute_spread"
        warnings.warn(f"the scenario has no uncertainty, so all draws are alike; {hint}", InputWarning, 2)
    planned, drawn = evaluate(problem, decision), _sample(problem, decision, draws, seed, progress)
    columns = {
        "id": problem.ids,
        "deadline_ms": (problem.deadline_s * 1e3).tolist(),
        "planned_latency_ms": (planned.latency_s * 1e3).tolist(),
        "mean_latency_ms": drawn.latency_ms.mean(axis=0, dtype=float).tolist(),
        "p95_latency_ms": np.percentile(drawn.latency_ms, 95, axis=0).tolist(),
        "late_chance": drawn.late.mean(axis=0).tolist(),
    }
    return Simulation(
        **dict(_expected_from(problem, drawn)),
        solver=solver,
        seed=seed,
        planned_cost=planned.cost,
        planned_late_share=planned.late.mean(),
        latency_percentiles_ms=list(zip(PERCENTS, np.percentile(drawn.latency_ms, PERCENTS).tolist(), strict=True)),
        users=[SimulatedUser(**dict(zip(columns, row, strict=True))) for row in zip(*columns.values(), strict=True)],
    )


def expected(problem: Problem, decision: Decision, seed: int | None = None) -> Expected | None:
    """For a plan. No solver sees these draws, and every plan of one scenario meets the same."""
    if not problem.uncertain:
        return None
    draws = min(max(_PLAN_GAINS // (problem.users * problem.aps), _FEWEST_DRAWS), DRAWS)
    return _expected_from(problem, _sample(problem, decision, draws, problem.seed if seed is None else seed))


def check_draws(draws: int, users: int, aps: int) -> None:
    if not isinstance(draws, Integral) or draws < 2:
        raise InputError(f"draws must be a whole number of at least 2, found {draws!r}")
    limits.check("draws x users", draws * users, limits.DRAWS_TIMES_USERS)
    _check_size(users, aps)


def _check_size(users: int, aps: int) -> None:
    limits.check("users x radio.aps, to draw the fading", users * aps, limits.USERS_TIMES_APS)


def scatter(problem: Problem) -> np.ndarray:
    """(1 - rho^2) mean: the part of a drawn gain's mean that the plan did not see, [link, users, aps]."""
    _check_size(problem.users, problem.aps)
    return (1 - problem.fading_correlation**2) * link_mean_gains(problem.channels)


def _sample(problem: Problem, decision: Decision, draws: int, seed: int, progress: Progress = silent) -> _Sample:
    shape = draws, problem.users
    drawn, done = _Sample(np.empty(shape, np.float32), np.empty(shape, bool), {}, {}), 0
    for outcome in _outcomes(problem, decision, draws, np.random.default_rng(seed % 2**64)):
        progress("Monte Carlo, draws", done, draws)
        rows = slice(done, done := done + len(outcome.latency_s))
        drawn.latency_ms[rows], drawn.late[rows] = outcome.latency_s * 1e3, outcome.late
        for name, values in figures_of(outcome).items():
            drawn.by_draw.setdefault(name, np.empty(draws))[rows] = values.mean(axis=1)
            drawn.by_user[name] = drawn.by_user.get(name, 0) + values.sum(axis=0) / draws
    return drawn


def _expected_from(problem: Problem, drawn: _Sample) -> Expected:
    cost, latency_ms, energy_j, device_j = (estimate(x) for name, x in drawn.by_draw.items() if name != "late_share")
    median_ms, p95_ms, p99_ms = np.percentile(drawn.latency_ms, [50, 95, 99]).tolist()
    return Expected(
        draws=len(drawn.late),
        cost=cost.mean,
        cost_interval=cost.interval,
        late_share=drawn.late.mean(),
        late_share_interval=share_interval(drawn.late.mean(axis=1), drawn.late.shape[1]),
        mean_latency_ms=drawn.latency_ms.mean(dtype=float),
        p50_latency_ms=median_ms,
        p95_latency_ms=p95_ms,
        p99_latency_ms=p99_ms,
        mean_energy_j=energy_j.mean,
        mean_device_energy_j=device_j.mean,
        mean_latency_interval_ms=latency_ms.interval,
        mean_energy_interval_j=energy_j.interval,
        mean_device_energy_interval_j=device_j.interval,
        groups=by_group(problem, **drawn.by_user),
    )


def _outcomes(problem: Problem, decision: Decision, draws: int, rng: np.random.Generator) -> Iterator[Outcome]:
    """Outcomes with an axis of draws before the users', `draws` in all. Any decision meets the same z and x."""
    sent = transmissions(problem, decision)
    known = problem.fading_correlation * np.sqrt(gains_to_all(problem.channels, sent.subchannel))[:, None]
    unknown = np.sqrt(scatter(problem) / 2)[:, None]
    batch, spread = max(1, _BATCH_GAINS // (problem.users * problem.aps)), problem.compute_spread
    for done in range(0, draws, batch):
        count = min(batch, draws - done)
        real, imaginary = unknown * rng.standard_normal((2, 2, count, problem.users, problem.aps), np.float32)
        rate_bps = rate_at(problem, _batch_sinr(problem, sent, (known + real) ** 2 + imaginary**2))
        rate_bps = np.maximum(rate_bps, FLOOR_BITS_PER_HZ * problem.width_hz[:, None]).reshape(2, count, -1)
        yield score(problem, decision, rate_bps, np.exp(spread * rng.standard_normal(rate_bps.shape) - spread**2 / 2))


def _batch_sinr(problem: Problem, sent: Transmissions, gains: np.ndarray) -> np.ndarray:
    """The draws of `gains`, [link, draws, users, aps], as one network in which each has subchannels of its own."""
    copies = np.arange(gains.shape[1])[:, None]
    ap, gains = np.tile(sent.channels.ap, len(copies)), gains.reshape(2, -1, problem.aps)
    # A user's gains are only read on its own subchannel.
    given = np.broadcast_to(gains[..., None], (*gains.shape, problem.subchannels * len(copies)))
    tiled = Transmissions(
        channels=sent.channels._replace(ap=ap, given=given),
        sending=(sent.sending + problem.users * copies).ravel(),
        subchannel=(sent.subchannel[:, None] + problem.subchannels * copies).reshape(2, -1),
        power_w=np.tile(sent.power_w, len(copies)),
        gain=np.ascontiguousarray(gains[:, np.arange(len(ap)), ap]),
    )
    return sinr_of(tiled, problem.noise_w)
