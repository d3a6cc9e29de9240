"""Who is worth the most on one uplink subchannel, if each user brings a prize: a branch and bound.

Users only harm each other, so a set costs at least what its parts cost apart. Candidates are added one at a time, the
least promising first. The optimum among those so far limits what the rest of a set can gain: a Russian doll search.
"""

import math
from typing import NamedTuple

import numpy as np

from optimizer.bounds.sharing import Company, least_together
from optimizer.compiled import inner_kernel

# One curve of one user. Its value is its cost less its prize.
CANDIDATE = np.dtype(
    [
        *((name, "i8") for name in ("curve", "user", "cell")),
        *((name, "f8") for name in ("per_j_bit", "low", "high", "prize", "value", "at")),
    ]
)
LEVEL = np.dtype([("candidate", "i8"), ("value", "f8"), ("prize", "f8")])


class Contest(NamedTuple):
    """The candidates for one subchannel, by rising value, and room to work in."""

    candidates: np.ndarray
    gain: np.ndarray  # [candidates, cells], over the noise power
    capacity: int
    snr_gap: float
    sic_residual: float
    company: Company
    path: np.ndarray  # of LEVEL: the set under study, and the totals up to each member
    least_from: np.ndarray  # [candidates + 1]: the least value of a set of this one and later ones
    pair: np.ndarray  # [candidates, candidates]: a lower bound on the value of two
    # The best sets that were met: their users, padded with -1, and their values.
    kept: np.ndarray
    kept_value: np.ndarray


@inner_kernel
def cost_alone(contest: Contest) -> None:
    """Set each candidate's `value` to its cost, and `at` to its best power."""
    for index in range(len(contest.candidates)):
        each = contest.candidates[index]
        _seat(contest, contest.path[:1], index)
        each.value, each.at = least_together(contest.company, 1, math.inf), contest.company.sharers[0].at


@inner_kernel
def least_value(contest: Contest, budget: int) -> tuple[float, int]:
    """A lower bound on the value of any set, the empty one included, and the work that it took; NaN past `budget`."""
    count, path, least_from, work = len(contest.candidates), contest.path, contest.least_from, 0
    least_from[count], worst_kept = 0.0, 0
    for first in range(count - 1, -1, -1):
        head = contest.candidates[first]
        best = min(least_from[first + 1], head.value)
        _seat(contest, path[:1], first)
        path[0].value, path[0].prize = head.value, head.prize
        for other in range(first + 1, count):
            contest.pair[first, other] = head.value + contest.candidates[other].value
        # First all pairs, as they rule out many larger sets; then those, depth first.
        for deepest in (2, len(path)):
            size, other = 1, first + 1
            while size and len(path) > 1:
                if other == count or path[size - 1].value + least_from[other] >= best:
                    size -= 1
                    other = path[size].candidate + 1
                    continue
                prize, useless = path[size - 1].prize + contest.candidates[other].prize, best - least_from[other + 1]
                value, work = _by_parts(contest, size, other), work + 1
                if value < useless:
                    _seat(contest, path[: size + 1], other)
                    if size > 1 or deepest == 2:
                        enough = useless + prize if size > 1 else prize
                        value = max(value, least_together(contest.company, size + 1, enough) - prize)
                        best, work = min(best, value), work + 10 * size
                        if size == 1:
                            contest.pair[first, other] = value
                        if value < min(useless, contest.kept_value[worst_kept]):
                            worst_kept = _keep(contest, size + 1, value, worst_kept)
                    if value < useless and size + 1 < deepest:
                        path[size].value, path[size].prize, size = value, prize, size + 1
                if work > budget:
                    return math.nan, work
                other += 1
            if len(path) == 2:
                break
        least_from[first] = best
    return least_from[0], work


@inner_kernel
def _by_parts(contest: Contest, size: int, index: int) -> float:
    """A quick lower bound on the value of the first `size` of the path and one more; infinite if it may not join."""
    path, new, in_cell = contest.path, contest.candidates[index], 0
    for member in range(size):
        there = contest.candidates[path[member].candidate]
        in_cell += there.cell == new.cell
        # Without two whose value together is not below zero, a set is no worse.
        if there.user == new.user or in_cell == contest.capacity or contest.pair[path[member].candidate, index] >= 0:
            return math.inf
    last = path[size - 1].candidate
    value = max(path[size - 1].value + new.value, contest.pair[last, index] + (path[size - 2].value if size > 1 else 0))
    if size == 2:
        value = max(value, contest.pair[path[0].candidate, index] + contest.candidates[last].value)
    return value


@inner_kernel
def _seat(contest: Contest, path: np.ndarray, index: int) -> None:
    """Make a candidate the last of this path, and of the company."""
    place, new, company = len(path) - 1, contest.candidates[index], contest.company
    sharer, own = company.sharers[place], contest.gain[index, new.cell]
    path[place].candidate, company.gain[place, place] = index, own / contest.snr_gap
    sharer.curve, sharer.per_j_bit = new.curve, new.per_j_bit
    sharer.low, sharer.high, sharer.at = new.low, new.high, new.at
    for member in range(place):
        other = path[member].candidate
        there = contest.candidates[other]
        company.gain[place, member] = contest.gain[other, new.cell]
        company.gain[member, place] = contest.gain[index, there.cell]
        if there.cell == new.cell:
            theirs = contest.gain[other, there.cell]
            if theirs < own or (theirs == own and there.user < new.user):
                company.gain[member, place] *= contest.sic_residual
            else:
                company.gain[place, member] *= contest.sic_residual


@inner_kernel
def _keep(contest: Contest, size: int, value: float, place: int) -> int:
    """Put the path in this place among the kept sets, and return the place of the worst."""
    contest.kept_value[place] = value
    for member in range(contest.kept.shape[1]):
        contest.kept[place, member] = contest.candidates[contest.path[member].candidate].user if member < size else -1
    for each in range(len(contest.kept)):
        if contest.kept_value[each] > contest.kept_value[place]:
            place = each
    return place
