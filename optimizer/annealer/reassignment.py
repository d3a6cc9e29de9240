"""The annealer's large move: an AP's subchannels are assigned anew, by the Hungarian method.

The cheapest assignment of rows to distinct columns, where each row has only a few offers.
SciPy's solvers take longer than the offers do to cost, and cannot be called from a kernel. This one grows a shortest
augmenting path for each row, with prices on the columns that keep every step's length at or above zero.

One large move: deal an AP's subchannels out again, as an assignment problem.
minimise  the sum over users i of  quote(i, m_i) + temperature ln(u),  with all m_i distinct

Take one of the AP's users off each of most subchannels. If each subchannel m then gets at most one of them back, their
costs, with the harm to everyone who stayed, simply add. So the best deal is found, however long its chains are. Each
offer has its own u, uniform in (0, 1), and the deal is always kept.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from optimizer.annealer.faded_links import Risk
from optimizer.annealer.moves import occupant, random, rise
from optimizer.annealer.offer_costs import NEIGHBOUR, appraise, gather, quote
from optimizer.annealer.state import OFF_AIR, State, apart
from optimizer.annealer.updates import attach, commit, detach, has_room, undo
from optimizer.compiled import inner_kernel

OFFER = np.dtype([("column", "i8"), ("cost", "f8"), ("power_w", "f8"), ("next", "i8")])
ROW = np.dtype([("user", "i8"), ("offers", "i8"), ("taken", "i8")])
COLUMN = np.dtype(
    [
        ("owner", "i8"),
        ("price", "f8"),
        # Of the path being grown: which one last reached this column, how far it is, and by which offer.
        ("path", "i8"),
        ("distance", "f8"),
        ("row", "i8"),
        ("offer", "i8"),
    ]
)

OFFERS = 20  # subchannels costed for each user
_THINNING = 0.05  # of a subchannel's rank: the most that are skipped after it
_KEEP = 0.05  # the chance that a subchannel with room keeps its users, and so may gain one
_ALIKE = 0.8  # the chance that those taken off are about equally strong, so that they can change places
_FOLLOW = 0.5  # under uncertainty, power makes up for half of a change in SINR, in dB
_WORST = 1e30


@inner_kernel
def match(rows: np.ndarray, offers: np.ndarray, columns: np.ndarray, reached: np.ndarray) -> None:
    """Set each row's `taken`. The rows' first offers must be finite, and for distinct columns. The rest is scratch."""
    for row in range(len(rows)):
        for offer in range(rows[row].offers):
            column = columns[offers[row, offer].column]
            column.owner, column.price, column.path = -1, 0.0, -1
    for start in range(len(rows)):
        end = _grow(rows, offers, columns, reached, start)
        for _ in range(start + 1):  # back along the path, which meets each row once at most
            column = columns[end]
            column.owner, row = column.row, rows[column.row]
            end, row.taken = offers[column.row, row.taken].column if column.row != start else -1, column.offer
            if end < 0:
                break


@inner_kernel
def _grow(rows: np.ndarray, offers: np.ndarray, columns: np.ndarray, reached: np.ndarray, start: int) -> int:
    """Dijkstra's search from a row to the nearest free column, which it returns. Then it raises the prices."""
    row, so_far, count, settled, end, least = start, 0.0, 0, 0, 0, 0.0
    for _ in range(start + 1):  # only the earlier rows own a column
        for index in range(rows[row].offers):
            offer = offers[row, index]
            column = columns[offer.column]
            distance = so_far + offer.cost + column.price
            if column.path < 2 * start:
                reached[count], count = offer.column, count + 1
                column.path, column.distance, column.row, column.offer = 2 * start, distance, row, index
            elif column.path == 2 * start and distance < column.distance:
                column.distance, column.row, column.offer = distance, row, index
        nearest, least = settled, math.inf
        for index in range(settled, count):
            if columns[reached[index]].distance < least:
                nearest, least = index, columns[reached[index]].distance
        end = reached[nearest]
        reached[nearest], reached[settled], settled = reached[settled], end, settled + 1
        columns[end].path, row = 2 * start + 1, columns[end].owner  # odd once it is settled
        if row < 0:
            break
        so_far = least - offers[row, rows[row].taken].cost - columns[end].price
    for index in range(settled):
        columns[reached[index]].price += least - columns[reached[index]].distance
    return end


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
