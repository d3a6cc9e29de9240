"""Sharing out one AP's limited edge units, for fixed rates, through a price per unit.

demand(price) = sum of r_i,  where r_i minimises  cost_i(r) + price r
dual(price)   = sum of those minima - price supply

r_i is user i's units, and the supply is the AP's. The demand falls as the price rises, so the price at which it just
fits is found by bisection. There the dual is about the users' least total cost.
"""

import math

import numpy as np

from optimizer.annealer.faded_links import Risk
from optimizer.annealer.state import OFF_AIR, State
from optimizer.annealer.updates import edge_units, link_time_and_energy, respond
from optimizer.compiled import inner_kernel, kernel
from optimizer.costs.best_response import DEADLINE_MARGIN, edge_cost, free_units, set_price

_BISECTIONS, _PRICE_CUTS = 12, 16
_CLOSE, _ROUGH = 5e-4, 0.02  # how near two prices are, as a share
_GUESS, _PROHIBITIVE = 0.02, 30  # prices of the fewest units, over the cost of a late user
# Where units cost nothing, any price above zero clears, and each search would end far below the last one's.
_LEAST_GUESS, _MOST_PRICE = 1e-30, 1e100
_BRACKET_STEPS = 200  # enough to stride from the one to the other, and then bisect
_FIRST_STRIDE, _LONGEST_STRIDE = 1.1, 16.0  # factors on the price
_STRIDE_TO_ZERO = 1.4  # on the way down, such a stride goes all the way: units are often free
_NO_ROOM = 0.01  # of the fewest units
_LAZILY, _FULLY = np.True_, np.False_  # for a literal, Numba would compile `demand` once more


@kernel
def price_cells(
    state: State, aps: np.ndarray, first: np.ndarray, members: np.ndarray, scale: float, exact: bool, out: np.ndarray
) -> None:
    """Set these APs' prices. `first` is where each one's `members` begin, and `scale` about what a late user costs.

    If `exact`, share out their units too: `out` has a USER for each user, and gets the option, units and cost, without
    the price, of those on the air.
    """
    least = state.edge.min_units
    for ap in aps:
        cell, everyone, count = state.cells[ap], members[first[ap] : first[ap + 1]], 0
        users, cloud = np.empty(len(everyone), np.int64), False
        for user in everyone:
            if state.radios[0, user].subchannel != OFF_AIR:
                users[count], count = user, count + 1
                for index in range(state.first_option[user], state.first_option[user + 1]):
                    cloud |= state.options[index].cloud != 0
        users, fewest, guess = users[:count], 0.0 if cloud else count * least, _GUESS * scale / least
        full = cell.supply - fewest < _NO_ROOM * least
        start = guess if full else cell.price or guess
        low, price = _bracket(state, users, cell.supply, start, _CLOSE if exact else _ROUGH / 4)
        if exact:
            _share(state.risk, state, users, low, price, out)
        # How the price would move with one user more (if the present ones can give way), and what one fewer would save.
        saved = _dual(state, users, cell.supply, price)
        higher = sum(_bracket(state, users, max(cell.supply - least, fewest), price or start, _ROUGH)) / 2
        lower = sum(_bracket(state, users, cell.supply + least, price or start, _ROUGH)) / 2
        saved -= _dual(state, users, cell.supply + least, lower)
        if full:  # any higher price clears too, and tells the moves that there is nothing to spare
            price = higher = max(price, _PROHIBITIVE * scale / least)
        cell.slope_up = max(higher - price, price - lower, 0.0) / least
        cell.slope_down = _slope_down(price, saved, least)
        # Those off the air have to know the price too, unless they still do.
        cell.used, cell.price = demand(state, users if price == cell.price else everyone, price, _FULLY), price


@kernel
def _dual(state: State, users: np.ndarray, supply: float, price: float) -> float:
    """At the price that clears this supply, the users' least cost with it."""
    demand(state, users, price, _LAZILY)
    total = -price * supply if price else 0.0
    for user in users:
        total += state.users[user].cost
    return total


@inner_kernel
def _slope_down(price: float, saved: float, units: float) -> float:
    """The slope at which the price must fall, no further than to zero, for these spare units to be worth `saved`."""
    if saved >= price * units / 2:
        return max(price * units - saved, 0.0) * 2 / units**2
    return price**2 / (2 * max(saved, 1e-9 * price * units)) if price else 0.0


@kernel
def _share(risk: Risk | None, state: State, users: np.ndarray, low: float, price: float, out: np.ndarray) -> None:
    if risk is None:
        best = math.inf
        for trial in range(1 + (low < price)):  # the choices at either end of the bracket
            cost, units = share_out(state, users, low if trial else price)
            if cost < best:
                best = cost
                for row, user in enumerate(users):
                    out[user].option, out[user].units = state.users[user].option, units[row]
                    out[user].cost = cost / len(users)
    else:
        paid = share_out_expected(state, users, price)
        for user in users:
            out[user] = state.users[user]
            out[user].cost -= paid / len(users)


@kernel
def demand(state: State, users: np.ndarray, price: float, lazily: bool | np.bool_ = False) -> float:
    """Let the users respond to a price, and return the units that they take.

    `lazily` leaves stale minima in the options that cannot win at the present rates.
    """
    total = 0.0
    for user in users:
        record, first = state.users[user], state.first_option[user]
        # The present choice at the new price is one that the user could make.
        limit = math.inf
        if lazily:
            limit = record.cost + (price - state.options[record.option].price) * edge_units(state, user)
        for index in range(first, state.first_option[user + 1]):
            option = state.options[index]
            option.price = 0.0 if option.cloud else price
            if index == record.option or option.least_cost + option.price * state.edge.min_units <= limit:
                set_price(state.options[index : index + 1], state.edge, price)
        respond(state, user)
        total += edge_units(state, user)
    return total


@kernel
def _bracket(state: State, users: np.ndarray, supply: float, guess: float, width: float) -> tuple[float, float]:
    """Step from the guess in growing strides until the demand turns, then bisect."""
    guess = max(guess, _LEAST_GUESS)
    low, high, price, stride = -1.0, math.inf, guess, _FIRST_STRIDE
    for _ in range(_BRACKET_STEPS):
        low, high = (price, high) if demand(state, users, price, _LAZILY) > supply * (1 + 1e-12) else (low, price)
        if high == 0 or low > _MOST_PRICE or (high < math.inf and high - low <= width * max(high, 1e-3 * guess)):
            break
        if high == math.inf:
            price = low * stride
        elif low < 0:
            price = high / stride if stride < _STRIDE_TO_ZERO else 0.0
        else:
            price = (low + high) / 2
        stride = min(stride**2, _LONGEST_STRIDE)
    return max(low, 0.0), min(high, 10 * _MOST_PRICE)


@inner_kernel
def _supply(state: State, users: np.ndarray) -> float:
    return state.cells[state.channels.ap[users[0]]].supply if len(users) else 0.0


@kernel
def share_out(state: State, users: np.ndarray, price: float) -> tuple[float, np.ndarray]:
    """Keep each user's cut and punctuality as they are at `price`, and divide the AP's units exactly.

    Demand jumps where a user gives up its deadline, so the price alone can leave units idle.
    Returns the users' cost (infinite if the deadlines need too many units) and their units.
    """
    edge, supply = state.edge, _supply(state, users)
    demand(state, users, price, _LAZILY)
    fewest, per_s, units = np.empty(len(users)), np.empty(len(users)), np.empty(len(users))
    cost = 0.0
    for row, user in enumerate(users):
        record = state.users[user]
        option = state.options[record.option]
        slack_s = option.deadline_s * (1 - DEADLINE_MARGIN) - option.device_s - option.wired_s
        slack_s -= link_time_and_energy(state, user, record.option)[0]
        speedup = record.units**edge.exponent
        late = option.unit_s > slack_s * speedup * (1 + 1e-12)
        slack_s = max(slack_s - option.margin_s, option.unit_s / speedup) if option.margin_s else slack_s
        needed = 0.0 if late or not option.unit_s else (option.unit_s / slack_s) ** (1 / edge.exponent)
        fewest[row], per_s[row] = max(needed, edge.min_units), option.per_s + late * option.per_overrun_s
        cost += (
            record.cost
            - option.price * record.units
            - per_s[row] * option.unit_s / speedup
            - edge_cost(option, speedup)
        )

    low, high, trial = 0.0, math.inf, price
    best = fewest.copy()
    for _ in range(2 * _BISECTIONS):
        total = 0.0
        for row, user in enumerate(users):
            option = state.options[state.users[user].option]
            units[row] = max(fewest[row], free_units(option, edge, per_s[row], 0.0 if option.cloud else trial))
            total += 0.0 if option.cloud else units[row]
        if total > supply:
            low = trial
        else:
            high, best = trial, units.copy()
        trial = 2 * trial if high == math.inf else (low + high) / 2

    total = 0.0
    for row, user in enumerate(users):
        option, speedup = state.options[state.users[user].option], best[row] ** edge.exponent
        cost += per_s[row] * option.unit_s / speedup + edge_cost(option, speedup)
        total += 0.0 if option.cloud else best[row]
    return (cost if total <= supply * (1 + 1e-11) else math.inf), best


@kernel
def share_out_expected(state: State, users: np.ndarray, price: float) -> float:
    """`share_out` for expected costs: lower the price in steps, and let each user follow while its wish fits.

    The users' records then hold their choices. Returns the part of their costs that is the price.
    """
    spare = _supply(state, users) - demand(state, users, price, _FULLY)
    paid = np.full(len(users), price)
    for step in range(1, _PRICE_CUTS + 1 if price else 0):
        lower = price * (1 - (step / _PRICE_CUTS) ** 2)
        for row in range(len(users)):
            held = edge_units(state, users[row])
            more = demand(state, users[row : row + 1], lower, _FULLY) - held
            if more <= spare:
                spare, paid[row] = spare - more, lower
            else:
                demand(state, users[row : row + 1], paid[row], _FULLY)
    for row, user in enumerate(users):
        paid[row] *= edge_units(state, user)
    return paid.sum()
