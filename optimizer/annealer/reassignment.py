"""The annealer's large move: an AP's subchannels are assigned anew, by the Hungarian method.

minimise  the sum over users i of  arc_cost(i, m_i) + temperature ln(u),  with all m_i distinct

Take one of the AP's users off each of most subchannels. If each subchannel m then gets at most one of them back, their
costs, with the harm to everyone who stayed, simply add. So the best assignment is found, however long its chains are,
and it is always kept. An arc is one subchannel that is costed for one user. Each has its own u, uniform in (0, 1).
"""

import math
from typing import Any, NamedTuple

import numpy as np

from optimizer.annealer.arc_costs import NEIGHBOUR, arc_cost, linearize, list_neighbours
from optimizer.annealer.faded_links import Risk
from optimizer.annealer.moves import cost_change, occupant, random
from optimizer.annealer.state import OFF_AIR, State, aligned_zeros
from optimizer.annealer.updates import attach, commit, detach, has_room, undo
from optimizer.compiled import inner_kernel

ARC = np.dtype([("column", "i8"), ("cost", "f8"), ("power_w", "f8"), ("next", "i8")])
ROW = np.dtype([("user", "i8"), ("arcs", "i8"), ("taken", "i8")])
COLUMN = np.dtype(
    [
        ("owner", "i8"),
        ("price", "f8"),
        # Of the path being grown: which one last reached this column, how far it is, and by which arc.
        ("path", "i8"),
        ("distance", "f8"),
        ("row", "i8"),
        ("arc", "i8"),
    ]
)

ARCS = 20  # subchannels costed for each user
_THINNING = 0.05  # of a subchannel's rank: the most that are skipped after it
_KEEP = 0.05  # the chance that a subchannel with room keeps its users, and so may gain one
_ALIKE = 0.8  # the chance that those taken off are about equally strong, so that they can change places
_FOLLOW = 0.5  # under uncertainty, power makes up for half of a change in SINR, in dB
_WORST = 1e30


class Assignment(NamedTuple):
    """Room to work in. A row is a user who is taken off, and a column a subchannel."""

    rows: np.ndarray  # of ROW
    arcs: np.ndarray  # [rows, arcs] of ARC
    columns: np.ndarray  # of COLUMN
    reached: np.ndarray  # [columns]
    first_arc: np.ndarray  # [columns]: of a chain of all that are for the column, or -1
    visited: np.ndarray  # [columns]: the last AP that thought of taking a user off it
    neighbours: np.ndarray  # of NEIGHBOUR


def empty_assignment(state: State) -> Assignment:
    count = len(state.open)
    reached, first_arc, visited = (aligned_zeros(count, np.int64) for _ in range(3))
    rows, arcs, columns = aligned_zeros(count, ROW), aligned_zeros((count, ARCS), ARC), aligned_zeros(count, COLUMN)
    return Assignment(rows, arcs, columns, reached, first_arc, visited, aligned_zeros(len(state.users), NEIGHBOUR))


@inner_kernel
def reassign_cells(
    state: State, work: Assignment, link: int, on_air: np.ndarray, users: np.ndarray, arcs_each: int, temperature: float
) -> None:
    """`on_air` are all the users of the open subchannels; `users` are those of some APs, AP by AP.

    With one arc each, only the powers change.
    """
    for m in range(len(state.open)):
        work.first_arc[m] = work.visited[m] = -1
    for user in on_air:
        _linearize(state.risk, state, link, user)
    first = 0
    while first < len(users):
        ap, end = state.channels.ap[users[first]], first + 1
        while end < len(users) and state.channels.ap[users[end]] == ap:
            end += 1
        rows = work.rows[: _withdraw(state, work, link, ap, users[first:end])]
        _recost(state)
        for row in range(len(rows)):
            _choose_arcs(state, work, link, ap, row, arcs_each)
        _cost_arcs(state.risk, state, work, link, ap, rows, temperature)
        match(rows, work.arcs, work.columns, work.reached)
        for row in range(len(rows)):
            arc = work.arcs[row, rows[row].taken]
            state.radios[link, rows[row].user].power_w = arc.power_w
            attach(state, link, rows[row].user, arc.column, 1.0, 0.0)
        _recost(state)
        for row in range(len(rows)):
            _linearize(state.risk, state, link, rows[row].user)
        first = end


@inner_kernel
def _linearize(risk: Risk | None, state: State, link: int, user: int) -> None:
    if risk is None:
        linearize(state, link, user)


@inner_kernel
def _recost(state: State) -> None:
    cost_change(state, math.inf)
    commit(state)


@inner_kernel
def _withdraw(state: State, work: Assignment, link: int, ap: int, users: np.ndarray) -> int:
    """Return how many were taken off. Each one's first arc is the subchannel that it held."""
    count, pivot = 0, state.radios[link, users[int(random(state) * len(users))]].gain
    alike = random(state) < _ALIKE
    for user in users:
        m = state.radios[link, user].subchannel
        if m != OFF_AIR and work.visited[m] != ap:
            work.visited[m] = ap
            if not has_room(state, link, m, ap) or random(state) > _KEEP:
                taken = _most_like(state, link, m, ap, pivot) if alike else occupant(state, link, m, ap)
                work.rows[count].user, work.arcs[count, 0].column = taken, m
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
def _choose_arcs(state: State, work: Assignment, link: int, ap: int, row: int, arcs_each: int) -> None:
    """The user's strongest subchannels, and ever fewer of the weaker."""
    user, arcs, count, rank = work.rows[row].user, work.arcs[row], 1, 0
    while count < arcs_each and rank < state.usable[link, user]:
        m: Any = np.int64(state.ranking[link, user, rank])
        rank += 1
        if state.open[m] and m != arcs[0].column and has_room(state, link, m, ap):
            arcs[count].column, count = m, count + 1
            rank += int(rank * _THINNING * random(state))
    work.rows[row].arcs = count


@inner_kernel
def _cost_arcs(
    risk: Risk | None, state: State, work: Assignment, link: int, ap: int, rows: np.ndarray, temperature: float
) -> None:
    """Subchannel by subchannel, so that its users are looked up once."""
    wanted = 0
    for row in range(len(rows)):
        for index in range(rows[row].arcs):
            arc = work.arcs[row, index]
            arc.next, work.first_arc[arc.column] = work.first_arc[arc.column], row * ARCS + index
            if arc.next < 0:
                work.reached[wanted], wanted = arc.column, wanted + 1
    for m in work.reached[:wanted]:
        neighbours = work.neighbours[: list_neighbours(state, link, ap, m, work.neighbours) if risk is None else 0]
        place, work.first_arc[m] = work.first_arc[m], -1
        while place >= 0:
            row, index = place // ARCS, place % ARCS
            arc, user = work.arcs[row, index], rows[row].user
            if risk is None:
                cost, arc.power_w = arc_cost(state, link, user, m, index == 0, neighbours)
            else:
                attach(state, link, user, m, 1.0, _FOLLOW)
                cost, arc.power_w = cost_change(state, math.inf), state.radios[link, user].power_w
                undo(state)
            # The noise makes the cheapest assignment nearly a sample at this temperature.
            arc.cost = (cost if cost < _WORST else _WORST) + temperature * math.log(random(state))
            place = arc.next


@inner_kernel
def match(rows: np.ndarray, arcs: np.ndarray, columns: np.ndarray, reached: np.ndarray) -> None:
    """Set each row's `taken`. The rows' first arcs must be finite, and for distinct columns. The rest is scratch.

    SciPy's solvers take longer than the arcs do to cost, and cannot be called from a kernel. This grows a shortest
    augmenting path for each row, with prices on the columns that keep every step's length at or above zero.
    """
    for row in range(len(rows)):
        for arc in range(rows[row].arcs):
            column = columns[arcs[row, arc].column]
            column.owner, column.price, column.path = -1, 0.0, -1
    for start in range(len(rows)):
        end = _grow(rows, arcs, columns, reached, start)
        for _ in range(start + 1):  # back along the path, which meets each row once at most
            column = columns[end]
            column.owner, row = column.row, rows[column.row]
            end, row.taken = arcs[column.row, row.taken].column if column.row != start else -1, column.arc
            if end < 0:
                break


@inner_kernel
def _grow(rows: np.ndarray, arcs: np.ndarray, columns: np.ndarray, reached: np.ndarray, start: int) -> int:
    """Dijkstra's search from a row to the nearest free column, which it returns. Then it raises the prices."""
    row, so_far, count, settled, end, least = start, 0.0, 0, 0, 0, 0.0
    for _ in range(start + 1):  # only the earlier rows own a column
        for index in range(rows[row].arcs):
            arc = arcs[row, index]
            column = columns[arc.column]
            distance = so_far + arc.cost + column.price
            if column.path < 2 * start:
                reached[count], count = arc.column, count + 1
                column.path, column.distance, column.row, column.arc = 2 * start, distance, row, index
            elif column.path == 2 * start and distance < column.distance:
                column.distance, column.row, column.arc = distance, row, index
        nearest, least = settled, math.inf
        for index in range(settled, count):
            if columns[reached[index]].distance < least:
                nearest, least = index, columns[reached[index]].distance
        end = reached[nearest]
        reached[nearest], reached[settled], settled = reached[settled], end, settled + 1
        columns[end].path, row = 2 * start + 1, columns[end].owner  # odd once it is settled
        if row < 0:
            break
        so_far = least - arcs[row, rows[row].taken].cost - columns[end].price
    for index in range(settled):
        columns[reached[index]].price += least - columns[reached[index]].distance
    return end
