"""Draws of the world that a decision meets: other fading, and other computing times.

gain' = |rho sqrt(gain) + sqrt((1 - rho^2) mean) z|^2        z is CN(0, 1)
t'    = t exp(s x - s^2 / 2)                                 x is N(0, 1), for t_dev and for t_unit
"""

from collections.abc import Iterator

import numpy as np

from optimizer.compiled import kernel
from optimizer.costs.evaluator import Outcome, score
from optimizer.costs.rates import Transmissions, rate_at, sinr_of, transmissions
from optimizer.problems.problem import Decision, Problem
from optimizer.radio.channels import Channels, gain, link_mean_gains
from splitcore import limits

FLOOR_BITS_PER_HZ = 0.1  # stands for retransmission through a deep fade, and keeps the mean latency finite
_BATCH_GAINS = 100_000  # a small network's draws are taken several at a time


def check_can_draw(users: int, aps: int) -> None:
    limits.check("users x radio.aps, to draw the fading", users * aps, limits.USERS_TIMES_APS)


def scatter(problem: Problem) -> np.ndarray:
    """(1 - rho^2) mean: the part of a drawn gain's mean that the plan did not see, [link, users, aps]."""
    check_can_draw(problem.users, problem.aps)
    return (1 - problem.fading_correlation**2) * link_mean_gains(problem.channels)


def drawn_outcomes(problem: Problem, decision: Decision, draws: int, rng: np.random.Generator) -> Iterator[Outcome]:
    """Outcomes with an axis of draws before the users', `draws` in all. Any decision meets the same z and x."""
    sent = transmissions(problem, decision)
    known = problem.fading_correlation * np.sqrt(gains_to_all(problem.channels, sent.subchannel))[:, None]
    unknown = np.sqrt(scatter(problem) / 2)[:, None]
    batch, spread = max(1, _BATCH_GAINS // (problem.users * problem.aps)), problem.compute_spread
    for done in range(0, draws, batch):
        count = min(batch, draws - done)
        real, imaginary = unknown * rng.standard_normal((2, 2, count, problem.users, problem.aps), np.float32)
        rate_bps = rate_at(problem, _sinr_side_by_side(problem, sent, (known + real) ** 2 + imaginary**2))
        rate_bps = np.maximum(rate_bps, FLOOR_BITS_PER_HZ * problem.width_hz[:, None]).reshape(2, count, -1)
        yield score(problem, decision, rate_bps, np.exp(spread * rng.standard_normal(rate_bps.shape) - spread**2 / 2))


def _sinr_side_by_side(problem: Problem, sent: Transmissions, gains: np.ndarray) -> np.ndarray:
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


@kernel
def gains_to_all(channels: Channels, subchannel: np.ndarray) -> np.ndarray:
    """Each user's gain to every AP on its own subchannels, [link, users, aps]."""
    users, aps = channels.mean_gain.shape
    gains = np.empty((2, users, aps))
    for link in range(2):
        for user in range(users):
            for ap in range(aps):
                gains[link, user, ap] = gain(channels, link, user, ap, subchannel[link, user])
    return gains
