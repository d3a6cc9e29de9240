"""Taking back the power that buys nothing, because its link is already at `max_bits_per_hz`."""

import numpy as np

from optimizer.compiled import kernel
from optimizer.compiled.threads import side_by_side
from optimizer.problems.costs.rates import MANY_PAIRS, coupling, is_weaker, transmissions
from optimizer.problems.problem import Decision, Problem
from optimizer.problems.propagation.channels import Channels

_HEADROOM = 1 + 1e-12  # rounding must not take a link below the cap
_TOLERANCE, _MOST_PASSES = 1e-10, 10_000


def trimmed_power_w(problem: Problem, decision: Decision) -> np.ndarray:
    """The least powers, [link, users], that keep each capped link at the cap. No other changes, and no rate falls."""
    power_w = np.array(decision.power_w, float)
    if np.isinf(problem.max_bits_per_hz):
        return power_w
    sent = transmissions(problem, decision)

    def trim(link: int) -> None:
        order, own = sent.by_subchannel(link), sent.gain[link]
        with np.errstate(divide="ignore"):
            least_w = np.maximum(problem.min_power_w[link], problem.min_received_w / own)
        noise_w, target = float(problem.noise_w[link]), problem.top_sinr * _HEADROOM
        _trim(sent.channels, link, order, sent.subchannel[link], own, least_w, noise_w, target, power_w[link])

    side_by_side(trim, range(2), sent.pairs > MANY_PAIRS)
    return power_w


@kernel
def _trim(
    channels: Channels,
    link: int,
    order: np.ndarray,
    subchannel: np.ndarray,
    own: np.ndarray,
    least_w: np.ndarray,
    noise_w: float,
    target: float,
    power_w: np.ndarray,
) -> None:
    """Foschini and Miljanic's iteration, downwards only: each user's saving lets those who hear it save more."""
    first = 0
    while first < len(order):
        m, end = subchannel[order[first]], first
        while end < len(order) and subchannel[order[end]] == m:
            end += 1
        users, first = order[first:end], end
        path = np.zeros((len(users), len(users)))
        for row, i in enumerate(users):
            for column, j in enumerate(users):
                if j != i:
                    path[row, column] = coupling(channels, link, m, j, i, is_weaker(own[j], j, own[i], i))
        for _ in range(_MOST_PASSES):
            fell = False
            for row, i in enumerate(users):
                heard_w = noise_w
                for column, j in enumerate(users):
                    heard_w += path[row, column] * power_w[j]
                enough_w = max(target * heard_w / own[i], least_w[i])
                fell |= enough_w < power_w[i] * (1 - _TOLERANCE)
                power_w[i] = min(power_w[i], enough_w)
            if not fell:
                break
