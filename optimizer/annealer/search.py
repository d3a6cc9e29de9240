"""The annealer's state between rounds: built from a decision, recomputed exactly, and turned back into one."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from optimizer.annealer import state as arrays
from optimizer.annealer.faded_links import risk_of
from optimizer.annealer.interference import (
    WORD,
    FarField,
    as_words,
    near_interference_w,
    note_airtimes,
    sum_faded_interference,
    sum_far_cells,
)
from optimizer.annealer.moves import anneal
from optimizer.annealer.state import OFF_AIR, State, aligned_zeros
from optimizer.annealer.stream_links import TrafficModel, traffic_of
from optimizer.annealer.unit_prices import price_cells
from optimizer.annealer.updates import occupy, respond, update_rate
from optimizer.bounds.single_user import Relaxation
from optimizer.compiled import inner_kernel
from optimizer.compiled.threads import blocks, parallel_map
from optimizer.costs.best_response import edge_limits, set_price
from optimizer.costs.rates import chosen_gain, rate_at, sinr, trimmed_power_w
from optimizer.problems.problem import Decision, Problem
from optimizer.random_streams import user_keys

_BLOCK_USERS, _PRICED_USERS = 700, 60  # enough work for a thread
_INDEX_BITS = 12  # of a subchannel
_CHANGING = "options", "radios", "users", "cells"


class SavedState(NamedTuple):
    cost: float
    arrays: list[bytes]


class Search:
    """A state for the moves, and the exact bookkeeping between rounds of them."""

    def __init__(
        self, problem: Problem, relaxed: Relaxation, start: Decision, seed: int, first_candidate: np.ndarray
    ) -> None:
        self.problem = problem
        self.movable = np.diff(relaxed.first) > 0
        self.late_on_device = problem.at(problem.device_s, problem.last_cut) > problem.deadline_s
        self.members = np.concatenate(problem.cells)
        self._first_member = np.cumsum([0, *map(len, problem.cells)])
        self.state = _empty_state(problem, relaxed, seed)
        ranges = np.column_stack([first_candidate[:-1], first_candidate[1:]])
        self.state.candidates[:] = np.repeat(ranges, np.diff(first_candidate), axis=0)
        set_price(self.state.options, self.state.edge, 0.0)
        remote = self.movable & (start.cut != problem.last_cut)
        radios = self.state.radios
        radios["subchannel"] = np.where(remote, start.subchannel, OFF_AIR)
        radios["power_w"] = np.where(remote, start.power_w, problem.max_power_w[:, None])
        radios["gain"] = np.where(remote, chosen_gain(problem, radios["subchannel"]), 1)
        radios["noise_w"] = radios["floor_w"] = problem.noise_w[:, None]
        self.cost = np.inf  # at the last `recompute`, the mean of what the users' costs came to
        self.chosen = self.state.users  # and their records then
        self.far = FarField(problem.channels)
        if self.state.traffic is not None:
            self._guess_airtimes(self.state.traffic)
        _occupy_all(self.state)

    def _guess_airtimes(self, traffic: TrafficModel) -> None:
        """Before anyone has a slot: each user's, alone at full power on its best subchannels."""
        radios = self.state.radios
        start = radios["subchannel"].copy(), radios["power_w"].copy()
        radios["subchannel"] = np.where(self.movable, self.state.ranking[..., 0], OFF_AIR)
        radios["power_w"], radios["airtime_s"] = self.problem.max_power_w[:, None], self.problem.deadline_s
        self._refresh(0.0)
        note_airtimes(traffic, self.state)
        radios["subchannel"], radios["power_w"] = start
        self.state.users["best_speedup"] = 0

    @property
    def on_air(self) -> np.ndarray:
        return np.asarray(self.state.radios["subchannel"][0] != OFF_AIR)

    @property
    def user_cost(self) -> np.ndarray:
        """Without what they pay for units."""
        users = self.state.users
        return users["cost"] - self.state.options["price"][users["option"]] * users["units"]

    def track_near_cells(self, near_aps: int | np.ndarray, exactly: bool) -> None:
        """Let moves track this many other APs. Farther ones count as at `recompute`, or else at `approximate`."""
        self.state.near[:] = as_words(self.far.beyond(near_aps))
        if exactly:
            self.recompute()
        else:
            self.approximate()

    @property
    def rate_bps(self) -> np.ndarray:
        """[link, users]. After `recompute` they are exact."""
        radios = self.state.radios
        return rate_at(self.problem, self.on_air * radios["power_w"] * radios["gain"] / radios["noise_w"])

    @property
    def overrun_s(self) -> np.ndarray:
        """How far each user on the air is past its target. Not under uncertainty."""
        state = self.state
        option, (up, down) = state.options[state.users["option"]], state.radios["s_per_bit"]
        exponent = self.problem.speedup_exponent if np.isfinite(self.problem.units_per_ap) else 1
        speedup = state.users["units"] ** exponent
        latency_s = option["device_s"] + option["wired_s"] + option["upload_bits"] * up + option["result_bits"] * down
        latency_s += option["unit_s"] / np.maximum(speedup, 1e-9)
        return np.where(self.on_air, latency_s + option["margin_s"] - option["deadline_s"], 0).clip(0)

    def smooth(self, smoothing: float, ramp_s: np.ndarray | None = None) -> None:
        """Until the next `recompute`, spread the late penalty over this share of each deadline, and price to suit.

        A user's `ramp_s`, if not 0, takes the place of that share.
        """
        self.state.options["ramp_s"] = 0 if ramp_s is None else ramp_s[self.state.options["user"]]
        self._refresh(smoothing)
        if np.isfinite(self.problem.units_per_ap):
            self._price(exact=False)

    def try_moves(
        self, movers: np.ndarray, moves: int, temperature: float, uplink_share: float, mix: arrays.MoveMix
    ) -> None:
        """`anneal` on all subchannels, with this `mix` of the kinds of move."""
        control = self.state.control
        control["hand_over"], control["retune"], control["leave"] = mix
        if len(movers):
            anneal(self.state, movers, moves, temperature, uplink_share)

    def approximate(self) -> None:
        """Take the far cells at their mean, from the next `smooth` on. It is far cheaper than `recompute`."""
        radios = self.state.radios
        if self.far.matters:
            duty = self.on_air * (radios["duty"] if self.problem.traffic else 1)
            radios["floor_w"] = self.problem.noise_w[:, None] + self.far.mean_w(radios["power_w"] * duty)
            if self.state.risk is not None:
                radios["foreign_floor_w"] = radios["floor_w"]

    def recompute(self) -> Decision:
        """Recompute all interference exactly, update the prices, and return the state as a feasible decision."""
        problem, state, remote = self.problem, self.state, self.on_air
        radios = state.radios
        decision = problem.all_on_device()
        decision.subchannel[:], decision.power_w[:] = radios["subchannel"], radios["power_w"]
        decision.cut[remote] = -1  # any cut but the last, for the radio's sake
        state.options["ramp_s"] = 0
        if state.traffic:
            self._interference_over_time(state.traffic)
        else:
            self._exact_interference(decision)
        if np.isinf(problem.units_per_ap):
            chosen, units = state.users, state.users["units"] ** (1 / problem.speedup_exponent)
        else:
            units = (chosen := self._price(exact=True))["units"]
            # A rise in the price leaves some at the cut that takes the fewest units, though that saves them nothing.
            if state.risk is not None and (worse_off := remote & (self.user_cost > state.local_cost)).any():
                self._move_to_device(worse_off)
                return self.recompute()
        self.cost, self.chosen = chosen["cost"].mean(), chosen
        for name in ("cut", "encoding", "cloud"):
            getattr(decision, name)[remote] = state.options[name][chosen["option"][remote]]
        decision.edge_units = np.where(remote, units, 0).clip(problem.min_units, problem.max_units)
        return decision

    def _exact_interference(self, decision: Decision) -> None:
        problem, state, radios = self.problem, self.state, self.state.radios
        if problem.fading_correlation == 1:  # else power past the cap is a reserve against fades
            radios["power_w"] = decision.power_w = trimmed_power_w(problem, decision)
        if self.far.matters:
            received_w = radios["power_w"] * radios["gain"]
            np.divide(received_w, sinr(problem, decision), out=radios["noise_w"], where=self.on_air)
        else:
            radios["floor_w"] = problem.noise_w[:, None]
        if state.risk is not None:
            sum_far_cells(state.risk, state, problem.noise_w)
        self._refresh(0.0, self.far.matters)

    def _interference_over_time(self, traffic: TrafficModel) -> None:
        """Airtimes and interference follow from each other. Each round takes one more step towards where they agree."""
        self._refresh(0.0)
        note_airtimes(traffic, self.state)
        self.state.radios["floor_w"] = self.problem.noise_w[:, None]
        self.approximate()
        self._refresh(0.0)

    @contextmanager
    def weighted_penalties(self, factor: np.ndarray) -> Iterator[None]:
        """Multiply each user's penalty for being late, on the air and on the device."""
        options, local_cost = self.state.options, self.state.local_cost
        before = options["per_late"].copy(), local_cost.copy()
        options["per_late"] *= factor[options["user"]]
        local_cost += (factor - 1) * self.problem.weights[1] * self.late_on_device
        yield
        options["per_late"], local_cost[:] = before

    def save(self) -> SavedState:
        return SavedState(self.cost, [getattr(self.state, name).tobytes() for name in _CHANGING])

    def restore(self, saved: SavedState) -> None:
        """The slots are filled anew: a copy of them would have the size of the network, however few its users."""
        state = self.state
        self._vacate_all()
        for name, content in zip(_CHANGING, saved.arrays, strict=True):
            getattr(state, name).reshape(-1).view(np.uint8)[:] = np.frombuffer(content, np.uint8)
        places = state.cells["places"].copy()
        _occupy_all(state)
        state.cells["places"], self.cost = places, saved.cost

    def _move_to_device(self, users: np.ndarray) -> None:
        self._vacate_all()
        self.state.radios["subchannel"][:, users] = OFF_AIR
        self.state.cells["places"] = self.problem.air_places
        _occupy_all(self.state)

    def _vacate_all(self) -> None:
        state, on_air = self.state, self.on_air
        for link, subchannel in enumerate(state.radios["subchannel"][:, on_air]):
            state.slots[link, subchannel, self.problem.ap[on_air], 0] = state.busy[link, subchannel] = 0

    def _refresh(self, smoothing: float, noise_is_exact: bool = False) -> None:
        self.state.control["smoothing"] = smoothing
        parallel_map(
            lambda rows: _refresh(self.state, self.members[rows], self.problem.noise_w, noise_is_exact),
            blocks(self.problem.users, _BLOCK_USERS),
        )

    def _price(self, exact: bool) -> np.ndarray:
        state, chosen = self.state, self.state.users.copy()
        scale = max(np.mean(state.options["least_cost"] + state.options["per_late"]), 1e-12)
        pieces = min(1 + self.problem.users // _PRICED_USERS, self.problem.aps, 16)
        parallel_map(
            lambda aps: price_cells(state, aps, self._first_member, self.members, scale, exact, chosen),
            np.array_split(np.arange(self.problem.aps), pieces),
        )
        return chosen


def _empty_state(problem: Problem, relaxed: Relaxation, seed: int) -> State:
    bands = np.zeros(2, arrays.BAND)
    for name in arrays.BAND_KEYS:
        bands[name] = getattr(problem, name)
    bands["sic_residual"] = problem.channels.sic_residual
    cells = aligned_zeros(problem.aps, arrays.CELL)
    cells["supply"], cells["places"] = problem.ap_units, problem.air_places
    control = aligned_zeros(1, arrays.CONTROL)
    control["key"] = user_keys(seed, ["annealing"])
    control["hand_over"], control["retune"], control["leave"] = arrays.ALL_MOVES
    words = -(-problem.aps // WORD)
    depth = min(problem.users_per_subchannel, max(map(len, problem.cells)))
    ranking = np.empty(problem.own_gain.shape, np.int16)
    parallel_map(lambda users: _rank(problem, users, ranking), blocks(problem.users, _BLOCK_USERS))
    risk = risk_of(problem)
    return State(
        channels=problem.channels,
        edge=edge_limits(problem),
        bands=bands,
        options=relaxed.options.copy(),
        first_option=relaxed.first,
        local_cost=relaxed.local_cost.copy(),
        ranking=ranking,
        usable=np.count_nonzero(problem.usable, axis=2),
        near=np.zeros((problem.aps, words), np.int64),
        busy=aligned_zeros((2, problem.subchannels, -(-words // 8) * 8), np.int64),  # whole cache lines
        slots=aligned_zeros((2, problem.subchannels, problem.aps, depth + 1), np.int64),
        radios=aligned_zeros((2, problem.users), arrays.FADED_RADIO if risk else arrays.RADIO),
        users=aligned_zeros(problem.users, arrays.FADED_USER if risk else arrays.USER),
        cells=cells,
        journal=aligned_zeros(2 * problem.users, arrays.FADED_ENTRY if risk else arrays.ENTRY),
        control=control,
        candidates=np.empty((problem.users, 2), np.int64),
        open=np.ones(problem.subchannels, bool),
        risk=risk,
        traffic=traffic_of(problem),
    )


def _rank(problem: Problem, users: slice, ranking: np.ndarray) -> None:
    """Sorting keys is ten times as fast as `argsort`. A key is: not usable, the gain's first bits, the subchannel."""
    low = np.uint32(2**_INDEX_BITS - 1)
    keys = problem.own_gain[:, users].astype(np.float32).view(np.uint32)
    keys |= problem.usable[:, users].astype(np.uint32) << 31
    keys = ~keys & ~low | np.arange(problem.subchannels, dtype=np.uint32)
    keys.sort()
    ranking[:, users] = keys & low


@inner_kernel
def _occupy_all(state: State) -> None:
    for link in range(2):
        for user in range(len(state.users)):
            if state.radios[link, user].subchannel != OFF_AIR:
                occupy(state, link, user, state.radios[link, user].subchannel)


@inner_kernel
def _refresh(state: State, users: np.ndarray, thermal_w: np.ndarray, noise_is_exact: bool) -> None:
    """Sum the near cells again. That gives the floor if the noise is known, and else the noise."""
    for user in users:
        for link in range(2):
            radio = state.radios[link, user]
            if radio.subchannel != OFF_AIR:
                near_w = near_interference_w(state, link, user, radio.subchannel, radio.gain)
                if noise_is_exact:
                    radio.floor_w = max(radio.noise_w - near_w, thermal_w[link])
                else:
                    radio.noise_w = radio.floor_w + near_w
                sum_faded_interference(state.risk, state, link, user, state.traffic)
                update_rate(state, link, user)
        respond(state, user)
