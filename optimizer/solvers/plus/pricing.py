"""Sharing out one AP's limited edge units, for fixed rates, through a price per unit."""

import math

import numpy as np

from optimizer.compiled import inner_kernel, kernel
from optimizer.problems.best_response import DEADLINE_MARGIN, edge_cost, free_units, set_price
from optimizer.solvers.plus.state import State, edge_units, link_time_and_energy, respond

_BISECTIONS, _PRICE_CUTS = 12, 16


@kernel
def demand(state: State, users: np.ndarray, price: float) -> float:
    """Let the users respond to a price, and return the units that they take."""
    total = 0.0
    for user in users:
        set_price(state.options[state.first_option[user] : state.first_option[user + 1]], state.edge, price)
        respond(state, user)
        total += edge_units(state, user)
    return total


@kernel
def clearing_prices(state: State, users: np.ndarray, supply: float, guess: float) -> tuple[float, float]:
    """Two close prices: at the first the users ask for more than `supply`, at the second they do not."""
    supply *= 1 + 1e-12
    if demand(state, users, 0.0) <= supply:
        return 0.0, 0.0
    low, high = 0.0, 2 * guess
    while demand(state, users, high) > supply and high < 1e100:
        low, high = high, 4 * high
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        low, high = (middle, high) if demand(state, users, middle) > supply else (low, middle)
    return low, high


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
    demand(state, users, price)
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
def use_up(state: State, users: np.ndarray, price: float) -> float:
    """`share_out` for expected costs: lower the price in steps, and let each user follow while its wish fits.

    The users' records then hold their choices. Returns the part of their costs that is the price.
    """
    spare = _supply(state, users) - demand(state, users, price)
    paid = np.full(len(users), price)
    for step in range(1, _PRICE_CUTS + 1 if price else 0):
        lower = price * (1 - (step / _PRICE_CUTS) ** 2)
        for row in range(len(users)):
            held = edge_units(state, users[row])
            more = demand(state, users[row : row + 1], lower) - held
            if more <= spare:
                spare, paid[row] = spare - more, lower
            else:
                demand(state, users[row : row + 1], paid[row])
    for row, user in enumerate(users):
        paid[row] *= edge_units(state, user)
    return paid.sum()
