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
from optimizer.solvers.plus import records
from optimizer.solvers.plus.fading_tables import risk_of
from optimizer.solvers.plus.hearing import WORD, as_words, hear_far_cells, listen, listen_faded
from optimizer.solvers.plus.pricing import clearing_prices, demand, share_out, use_up
from optimizer.solvers.plus.state import OFF_AIR, State, respond, seat, update_rate


class Search:
    """A state for the moves, and the exact bookkeeping between rounds of them."""

    def __init__(
        self, problem: Problem, view: Prospects, start: Decision, seed: int, first_twin: np.ndarray | None = None
    ) -> None:
        self.problem = problem
        self.movable = np.diff(view.first) > 0
        self.state = _empty_state(problem, view, seed)
        if first_twin is not None:
            self.state.twins[:] = np.repeat(
                np.column_stack([first_twin[:-1], first_twin[1:]]), np.diff(first_twin), axis=0
            )
        set_price(self.state.options, self.state.edge, 0.0)
        remote = self.movable & (start.cut != problem.last_cut)
        radios = self.state.radios
        radios["subchannel"] = np.where(remote, start.subchannel, OFF_AIR)
        radios["power_w"] = np.where(remote, start.power_w, problem.max_power_w[:, None])
        radios["gain"] = np.where(remote, chosen_gain(problem, radios["subchannel"]), 1)
        radios["noise_w"] = radios["floor_w"] = problem.noise_w[:, None]
        self.cost = np.inf  # at the last `settle`, the mean of what the users' costs came to
        _seat_all(self.state)

    def hear(self, near_aps: int) -> None:
        """Let moves track interference from this many other APs. Farther ones count as they were at `settle`."""
        aps = self.problem.aps
        hears = np.eye(aps, dtype=bool)
        np.put_along_axis(hears, nearest_aps(self.problem.channels, near_aps), True, axis=1)
        hears |= hears.T
        self.state.near[:] = as_words(hears)
        self.settle()

    def soften(self, grace: float) -> None:
        """Until the next `settle`, let the late penalty build up over this share of each deadline."""
        state = self.state
        state.clock["grace"] = grace
        _refresh(state, self.problem.noise_w)
        in_cloud = state.options["cloud"][state.users["option"]] > 0
        state.cells["used"] = np.bincount(self.problem.ap, state.users["units"] * ~in_cloud, self.problem.aps)

    def settle(self) -> Decision:
        """Recompute all interference exactly, update the prices, and return the state as a feasible decision."""
        problem, state = self.problem, self.state
        radios = state.radios
        remote = radios["subchannel"][0] != OFF_AIR
        decision = problem.all_on_device()
        decision.subchannel[:], decision.power_w[:] = radios["subchannel"], radios["power_w"]
        decision.cut[remote] = -1  # any cut but the last, for the radio's sake
        if problem.fading_correlation == 1:  # else power past the cap is a reserve against fades
            radios["power_w"] = decision.power_w = trimmed_power_w(problem, decision)
        received_w = radios["power_w"] * radios["gain"]
        np.divide(received_w, sinr(problem, decision), out=radios["noise_w"], where=remote)
        if state.risk is not None:
            hear_far_cells(state.risk, state, problem.noise_w)
        self.soften(0.0)
        self.cost = state.users["cost"].mean()
        if np.isinf(problem.units_per_ap):
            self._record(remote, state.users["units"][remote] ** (1 / problem.speedup_exponent), decision)
        else:
            for ap, cell in enumerate(problem.cells):
                self._price(ap, cell[remote[cell]], decision)
        decision.edge_units = decision.edge_units.clip(problem.min_units, problem.max_units)
        return decision

    def _record(self, users: np.ndarray, units: np.ndarray, decision: Decision) -> None:
        for name in ("cut", "encoding", "cloud"):
            getattr(decision, name)[users] = self.state.options[name][self.state.users["option"][users]]
        decision.edge_units[users] = units

    def _price(self, ap: int, users: np.ndarray, decision: Decision) -> None:
        problem, state = self.problem, self.state
        cell, supply = state.cells[ap], float(problem.ap_units[ap])
        guess = float(cell["price"] or max(state.users["cost"].mean(), 1e-12) / problem.max_units)
        before = state.users["cost"][users].sum()
        low, price = clearing_prices(state, users, supply, guess)
        self.cost -= before / problem.users
        if state.risk is None:
            best_cost = np.inf
            for trial in dict.fromkeys((price, low)):
                cost, units = share_out(state, users, trial)
                if cost < best_cost:
                    best_cost = cost
                    self._record(users, units, decision)
        else:
            best_cost = -use_up(state, users, price) + state.users["cost"][users].sum()
            self._record(users, state.users["units"][users], decision)
        self.cost += best_cost / problem.users
        # How far the price would move with one user more (if the present ones can give way) or one fewer.
        squeezed = max(supply - problem.min_units, 0 if problem.cloud else len(users) * problem.min_units)
        higher = clearing_prices(state, users, squeezed, guess)[1]
        lower = clearing_prices(state, users, supply + problem.min_units, guess)[1]
        cell["stiffness"] = max(higher - price, price - lower) / problem.min_units
        # Those off the air have to know the price too, unless they still do.
        cell["price"], cell["used"] = (
            price,
            demand(state, users if price == cell["price"] else problem.cells[ap], price),
        )


def _empty_state(problem: Problem, view: Prospects, seed: int) -> State:
    bands = np.zeros(2, records.BAND)
    for name in records.BAND_KEYS:
        bands[name] = getattr(problem, name)
    bands["sic_residual"] = problem.channels.sic_residual
    cells = np.zeros(problem.aps, records.CELL)
    cells["supply"], cells["places"] = problem.ap_units, problem.air_places
    clock = np.zeros(1, records.CLOCK)
    clock["key"] = user_keys(seed, ["annealing"])
    words = -(-problem.aps // WORD)
    return State(
        channels=problem.channels,
        edge=edge_limits(problem),
        bands=bands,
        options=view.options.copy(),
        first_option=view.first,
        home_cost=view.home_cost,
        ranking=np.argsort(-problem.own_gain, axis=2),
        usable=problem.usable.sum(axis=2),
        near=np.zeros((problem.aps, words), np.int64),
        busy=np.zeros((2, problem.subchannels, words), np.int64),
        slots=np.zeros((2, problem.subchannels, problem.aps, problem.users_per_subchannel + 1), np.int64),
        radios=np.zeros((2, problem.users), records.FADED_RADIO if problem.uncertain else records.RADIO),
        users=np.zeros(problem.users, records.USER),
        cells=cells,
        journal=np.zeros(2 * problem.users, records.FADED_ENTRY if problem.uncertain else records.ENTRY),
        clock=clock,
        twins=np.arange(problem.users)[:, None] + np.arange(2),
        risk=risk_of(problem),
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
                listen_faded(state.risk, state, link, user)
                update_rate(state, link, user)
        respond(state, user)
