"""One large move: deal an AP's subchannels out again, as an assignment problem.

minimise  the sum over users i of  quote(i, m_i) + temperature ln(u),  with all m_i distinct

Take one of the AP's users off each of most subchannels. If each subchannel m then gets at most one of them back, their
costs, with the harm to everyone who stayed, simply add. So the best deal is found, however long its chains are. Each
offer has its own u, uniform in (0, 1), and the deal is always kept.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from optimizer.compiled import inner_kernel
from optimizer.solvers.plus.bookkeeping.arrays import OFF_AIR, State, apart
from optimizer.solvers.plus.bookkeeping.changes import attach, commit, detach, has_room, undo
from optimizer.solvers.plus.moving.hungarian import COLUMN, OFFER, ROW, match
from optimizer.solvers.plus.moving.offer_costs import NEIGHBOUR, appraise, gather, quote
from optimizer.solvers.plus.moving.random_picks import occupant, random
from optimizer.solvers.plus.moving.single_moves import rise
from optimizer.solvers.plus.uncertainty.fading_tables import Risk

OFFERS = 20  # subchannels costed for each user
_THINNING = 0.05  # of a subchannel's rank: the most that are skipped after it
_KEEP = 0.05  # the chance that a subchannel with room keeps its users, and so may gain one
_ALIKE = 0.8  # the chance that those taken off are about equally strong, so that they can change places
_FOLLOW = 0.5  # under uncertainty, power makes up for half of a change in SINR, in dB
_WORST = 1e30


class Deal(NamedTuple):
    """Room to work in. A row is a user who is taken off, and a column a subchannel."""

    rows: np.ndarray  # of ROW
    offers: np.ndarray  # [rows, offers] of OFFER
    columns: np.ndarray  # of COLUMN
    reached: np.ndarray  # [columns]
    first_offer: np.ndarray  # [columns]: of a chain of all that are for the column, or -1
    visited: np.ndarray  # [columns]: the last AP that thought of taking a user off it
    neighbours: np.ndarray  # of NEIGHBOUR


def empty_deal(state: State) -> Deal:
    count = len(state.open)
    reached, first_offer, visited = (apart(count, np.int64) for _ in range(3))
    rows, offers, columns = apart(count, ROW), apart((count, OFFERS), OFFER), apart(count, COLUMN)
    return Deal(rows, offers, columns, reached, first_offer, visited, apart(len(state.users), NEIGHBOUR))


def rematch(state: State, link: int, ap: int, temperature: float) -> None:
    """`rematch_cells`, for one AP."""
    on_air = np.flatnonzero(state.radios["subchannel"][link] != OFF_AIR)
    rematch_cells(state, empty_deal(state), link, on_air, on_air[state.channels.ap[on_air] == ap], OFFERS, temperature)


@inner_kernel
def rematch_cells(
    state: State, deal: Deal, link: int, on_air: np.ndarray, users: np.ndarray, offers_each: int, temperature: float
) -> None:
    """`on_air` are all the users of the open subchannels; `users` are those of some APs, AP by AP.

    With one offer each, only the powers change.
    """
    for m in range(len(state.open)):
        deal.first_offer[m] = deal.visited[m] = -1
    for user in on_air:
        _appraise(state.risk, state, link, user)
    first = 0
    while first < len(users):
        ap, end = state.channels.ap[users[first]], first + 1
        while end < len(users) and state.channels.ap[users[end]] == ap:
            end += 1
        rows = deal.rows[: _withdraw(state, deal, link, ap, users[first:end])]
        _recost(state)
        for row in range(len(rows)):
            _choose_offers(state, deal, link, ap, row, offers_each)
        _cost_offers(state.risk, state, deal, link, ap, rows, temperature)
        match(rows, deal.offers, deal.columns, deal.reached)
        for row in range(len(rows)):
            offer = deal.offers[row, rows[row].taken]
            state.radios[link, rows[row].user].power_w = offer.power_w
            attach(state, link, rows[row].user, offer.column, 1.0, 0.0)
        _recost(state)
        for row in range(len(rows)):
            _appraise(state.risk, state, link, rows[row].user)
        first = end


@inner_kernel
def _appraise(risk: Risk | None, state: State, link: int, user: int) -> None:
    if risk is None:
        appraise(state, link, user)


@inner_kernel
def _recost(state: State) -> None:
    rise(state, math.inf)
    commit(state)


@inner_kernel
def _withdraw(state: State, deal: Deal, link: int, ap: int, users: np.ndarray) -> int:
    """Return how many were taken off. Each one's first offer is the subchannel that it held."""
    count, pivot = 0, state.radios[link, users[int(random(state) * len(users))]].gain
    alike = random(state) < _ALIKE
    for user in users:
        m = state.radios[link, user].subchannel
        if m != OFF_AIR and deal.visited[m] != ap:
            deal.visited[m] = ap
            if not has_room(state, link, m, ap) or random(state) > _KEEP:
                taken = _most_like(state, link, m, ap, pivot) if alike else occupant(state, link, m, ap)
                deal.rows[count].user, deal.offers[count, 0].column = taken, m
                detach(state, link, taken)
                count += 1
    return count


@inner_kernel
def _most_like(state: State, link: int, m: int, ap: int, pivot: float) -> int:
    """The occupant whose gain is nearest to `pivot`, in dB."""
    best, least = -1, math.inf
    for slot in range(1, state.slots[link, m, ap, 0] + 1):
        ratio = state.radios[link, state.slots[link, m, ap, slot]].gain / pivot
        if slot == 1 or ratio + 1 / ratio < least:
            best, least = state.slots[link, m, ap, slot], ratio + 1 / ratio
    return best


@inner_kernel
def _choose_offers(state: State, deal: Deal, link: int, ap: int, row: int, offers_each: int) -> None:
    """The user's strongest subchannels, and ever fewer of the weaker."""
    user, offers, count, rank = deal.rows[row].user, deal.offers[row], 1, 0
    while count < offers_each and rank < state.usable[link, user]:
        m: Any = np.int64(state.ranking[link, user, rank])
        rank += 1
        if state.open[m] and m != offers[0].column and has_room(state, link, m, ap):
            offers[count].column, count = m, count + 1
            rank += int(rank * _THINNING * random(state))
    deal.rows[row].offers = count


@inner_kernel
def _cost_offers(
    risk: Risk | None, state: State, deal: Deal, link: int, ap: int, rows: np.ndarray, temperature: float
) -> None:
    """Subchannel by subchannel, so that its users are looked up once."""
    wanted = 0
    for row in range(len(rows)):
        for index in range(rows[row].offers):
            offer = deal.offers[row, index]
            offer.next, deal.first_offer[offer.column] = deal.first_offer[offer.column], row * OFFERS + index
            if offer.next < 0:
                deal.reached[wanted], wanted = offer.column, wanted + 1
    for m in deal.reached[:wanted]:
        neighbours = deal.neighbours[: gather(state, link, ap, m, deal.neighbours) if risk is None else 0]
        place, deal.first_offer[m] = deal.first_offer[m], -1
        while place >= 0:
            row, index = place // OFFERS, place % OFFERS
            offer, user = deal.offers[row, index], rows[row].user
            if risk is None:
                cost, offer.power_w = quote(state, link, user, m, index == 0, neighbours)
            else:
                attach(state, link, user, m, 1.0, _FOLLOW)
                cost, offer.power_w = rise(state, math.inf), state.radios[link, user].power_w
                undo(state)
            # The noise makes the cheapest deal nearly a sample at this temperature.
            offer.cost = (cost if cost < _WORST else _WORST) + temperature * math.log(random(state))
            place = offer.next
