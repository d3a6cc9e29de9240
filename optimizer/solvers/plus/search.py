"""Between decisions and the annealer's state."""

import numpy as np

from optimizer.bounds.lone_user import Prospects
from optimizer.compiled import kernel
from optimizer.problems.best_response import edge_limits, set_price
from optimizer.problems.channels import nearest_aps
from optimizer.problems.power_cap import trimmed_power_w
from optimizer.problems.problem import Decision, Problem
from optimizer.problems.random_streams import user_keys
from optimizer.problems.rates import chosen_gain, sinr
from optimizer.solvers.plus import state as records
from optimizer.solvers.plus.pricing import clearing_prices, demand, share_out
from optimizer.solvers.plus.state import OFF_AIR, State, listen, respond, seat, update_rate


class Search:
    """A state for the moves, and the exact bookkeeping between rounds of them."""

    def __init__(self, problem: Problem, view: Prospects, start: Decision, seed: int) -> None:
        self.problem = problem
        self.movable = np.diff(view.first) > 0
        self.state = _empty_state(problem, view, seed)
        set_price(self.state.options, self.state.edge, 0.0)
        remote = self.movable & (start.cut != problem.last_cut)
        radios = self.state.radios
        radios["subchannel"] = np.where(remote, start.subchannel, OFF_AIR)
        radios["power_w"] = np.where(remote, start.power_w, problem.max_power_w[:, None])
        radios["gain"] = np.where(remote, chosen_gain(problem, radios["subchannel"]), 1)
        radios["noise_w"] = radios["floor_w"] = problem.noise_w[:, None]
        _seat_all(self.state)

    def hear(self, near_aps: int) -> None:
        """Let moves track interference from this many other APs. Farther ones count as they were at `settle`."""
        aps = self.problem.aps
        hears = np.eye(aps, dtype=bool)
        np.put_along_axis(hears, nearest_aps(self.problem.channels, near_aps), True, axis=1)
        hears |= hears.T
        self.state.near[:, 0] = hears.sum(axis=1)
        self.state.near[:, 1:] = np.argsort(~hears, axis=1, kind="stable")
        self.settle()

    def soften(self, grace: float) -> None:
        """Until the next `settle`, let the late penalty build up over this share of each deadline."""
        state = self.state
        state.clock["grace"] = grace
        _refresh(state, self.problem.noise_w)
        state.cells["used"] = np.bincount(self.problem.ap, state.users["units"], self.problem.aps)

    def settle(self) -> Decision:
        """Recompute all interference exactly, update the prices, and return the state as a feasible decision."""
        problem, state = self.problem, self.state
        radios = state.radios
        remote = radios["subchannel"][0] != OFF_AIR
        decision = problem.all_on_device()
        decision.subchannel[:], decision.power_w[:] = radios["subchannel"], radios["power_w"]
        decision.cut[remote] = -1  # any cut but the last, for the radio's sake
        radios["power_w"] = decision.power_w = trimmed_power_w(problem, decision)
        received_w = radios["power_w"] * radios["gain"]
        np.divide(received_w, sinr(problem, decision), out=radios["noise_w"], where=remote)
        self.soften(0.0)
        if np.isinf(problem.units_per_ap):
            decision.cut[remote] = state.options["cut"][state.users["option"][remote]]
            decision.edge_units[remote] = state.users["units"][remote] ** (1 / problem.speedup_exponent)
        else:
            for ap, cell in enumerate(problem.cells):
                self._price(ap, cell[remote[cell]], decision)
        decision.edge_units = decision.edge_units.clip(problem.min_units, problem.max_units)
        return decision

    def _price(self, ap: int, users: np.ndarray, decision: Decision) -> None:
        problem, state = self.problem, self.state
        cell, supply = state.cells[ap], problem.units_per_ap
        guess = float(cell["price"] or max(state.users["cost"].mean(), 1e-12) / problem.max_units)
        low, price = clearing_prices(state, users, supply, guess)
        best_cost = np.inf
        for trial in (price, low):
            cost, units = share_out(state, users, trial)
            if cost < best_cost:
                best_cost, decision.edge_units[users] = cost, units
                decision.cut[users] = state.options["cut"][state.users["option"][users]]
        # How far the price would move with one user more (if the present ones can give way) or one fewer.
        squeezed = max(supply - problem.min_units, len(users) * problem.min_units)
        higher = clearing_prices(state, users, squeezed, guess)[1]
        lower = clearing_prices(state, users, supply + problem.min_units, guess)[1]
        cell["stiffness"] = max(higher - price, price - lower) / problem.min_units
        cell["price"], cell["used"] = price, demand(state, problem.cells[ap], price)


def _empty_state(problem: Problem, view: Prospects, seed: int) -> State:
    bands = np.zeros(2, records.BAND)
    for name in records.BAND.names or ():
        bands[name] = getattr(problem, name)
    cells = np.zeros(problem.aps, records.CELL)
    cells["places"] = problem.places_per_ap(problem.min_units)
    clock = np.zeros(1, records.CLOCK)
    clock["key"] = user_keys(seed, ["annealing"])
    return State(
        channels=problem.channels,
        edge=edge_limits(problem),
        bands=bands,
        options=view.options.copy(),
        first_option=view.first,
        home_cost=view.home_cost,
        ranking=np.argsort(-problem.own_gain, axis=2),
        usable=problem.usable.sum(axis=2),
        near=np.zeros((problem.aps, problem.aps + 1), np.int64),
        slots=np.zeros((2, problem.subchannels, problem.aps, problem.users_per_subchannel + 1), np.int64),
        radios=np.zeros((2, problem.users), records.RADIO),
        users=np.zeros(problem.users, records.USER),
        cells=cells,
        journal=np.zeros(2 * problem.users, records.ENTRY),
        clock=clock,
    )


@kernel
def _seat_all(state: State) -> None:
    for link in range(2):
        for user in range(len(state.users)):
            if state.radios[link, user].subchannel != OFF_AIR:
                seat(state, link, user, state.radios[link, user].subchannel)


@kernel
def _refresh(state: State, thermal_w: np.ndarray) -> None:
    for user in range(len(state.users)):
        for link in range(2):
            radio = state.radios[link, user]
            if radio.subchannel != OFF_AIR:
                near_w = listen(state, link, user, radio.subchannel, radio.gain)
                radio.floor_w = max(radio.noise_w - near_w, thermal_w[link])
                update_rate(state, link, user)
        respond(state, user)
