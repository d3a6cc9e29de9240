"""One round of annealing, at one temperature: which moves, for whom and how many, on several cores.

On one link, users of disjoint sets of subchannels do not affect each other. So the subchannels are split into
partitions, each with its own random stream and journal, and the plan does not depend on which runs when.

The late penalty is a step. While searching it is smoothed into a ramp, whose width (`smoothing`) is a share of the
deadline that shrinks with the temperature.
"""

from typing import Any

import numpy as np

from optimizer.annealer.moves import IN_A_ROW, anneal
from optimizer.annealer.reassignment import ARCS, empty_assignment, reassign_cells
from optimizer.annealer.search import Search
from optimizer.annealer.state import MoveMix, State, aligned_zeros
from optimizer.compiled.threads import parallel_map
from optimizer.problems.association import ApCandidates
from optimizer.random_streams import uniforms, user_keys

_PARTITION_SUBCHANNELS, _MOST_PARTITIONS = 100, 8
_FEWEST_SUBCHANNELS, _FEWEST_USERS = 8, 60  # for two partitions
_ASSIGNMENT_HEAT = 0.5  # of the temperature: an assignment has many more choices than a move

_SMOOTHING = 60  # times the temperature: the share of its deadline over which a user turns late while searching
_NEAR_APS = 8  # on a grid, the ring around a cell
_NEAR_USERS, _LAST_NEAR_USERS = 7.5, 40  # on a subchannel: more APs are tracked until they have about this many
_FEWEST_TURNS = 200  # in a sweep, so that a small network's are worth their overhead
_CROWDED = 1.25  # users of an AP to a subchannel
_RETUNE, _CROWDED_RETUNE = 0.85, 0.5  # the share of a partition's moves that change a power
_STREAM_ARCS = 8  # for a user in an assignment. Over time each is dearer to cost, and subchannels differ less
_CHANGED_TURNS = 4  # more for a user whom a re-plan finds changed
_LINK_SHARES = 0.2, 0.8  # the least and the most of the moves that go to the uplink
_MINOR_PACE, _RAREST_MINOR = 0.4, 3  # sweeps between the lighter link's: for each time that it is lighter, and at most
_JOIN_AND_LEAVE = MoveMix(hand_over=0.9, retune=0.7, leave=0.3)
_JOIN_TURNS, _SWEEPS_PER_LEAVE = 5, 8
_MOST_JOIN_TURNS = 100_000  # in a sweep, so that a city with few places does not spend its time on the queue


class Rounds:
    """A sweep works on one link in partitions. Between sweeps users join and leave, on both links and one thread."""

    def __init__(
        self, candidates: ApCandidates, search: Search, best_options: np.ndarray, changed: np.ndarray, seed: int
    ) -> None:
        problem = candidates.problem
        self.search, self._owner, self._sweeps = search, candidates.user, 0
        # A user's turns go to one of its candidates, and pass from that to whichever is on the air.
        movable = np.flatnonzero(search.movable)[np.unique(candidates.user[search.movable], return_index=True)[1]]
        self.movable = movable[np.argsort(problem.ap[movable], kind="stable")]
        self._roams = np.diff(candidates.first)[candidates.user] > 1
        self._partitions = Partitions(search, len(movable), seed)
        self._load = np.minimum(np.bincount(problem.ap[movable], minlength=problem.aps), problem.air_places)
        self._load = self._load / problem.subchannels
        # In a crowded cell one assignment moves few of the users, so single moves matter more.
        self.load = np.average(self._load[problem.ap[movable]])  # users of an AP to a subchannel
        crowded = self.load > _CROWDED
        self._retune = _CROWDED_RETUNE if crowded else _RETUNE
        self._arcs = _STREAM_ARCS if problem.traffic else ARCS
        dwell = 1 + changed * (0 if changed.all() else _CHANGED_TURNS)
        self._turns = dwell[candidates.user] * max(1 + crowded, _FEWEST_TURNS // len(movable))
        # More moves go to the link that takes more time.
        up, down = np.sqrt([best_options["upload_bits"].mean(), best_options["result_bits"].mean()] / problem.width_hz)
        self.uplink_share = float(np.clip(up / (up + down), *_LINK_SHARES)) if up + down else 0.5
        self._minor_every = int(np.clip(_MINOR_PACE * max(up, down) / max(min(up, down), 1e-9), 1, _RAREST_MINOR))
        self._track_near_cells(_NEAR_USERS, exactly=False)

    def _track_near_cells(self, users: float, exactly: bool) -> None:
        too_few = self._load[self.search.far.nearest].cumsum(axis=1) < users
        self.search.track_near_cells(np.maximum(too_few.sum(axis=1) + 1, _NEAR_APS), exactly)

    def run(
        self, temperature: float, sweeps: int, smoothing: float | None = None, ramp_s: np.ndarray | None = None
    ) -> None:
        """`temperature` is a share of a user's mean cost. `smoothing` and `ramp_s` are for `Search.smooth`."""
        search, major, users = self.search, int(self.uplink_share < 0.5), self.movable
        # A ramp in place of the late penalty's step lets several small moves bring one user in on time.
        search.smooth(_SMOOTHING * temperature if smoothing is None else smoothing, ramp_s)
        temperature *= self._mean_cost()
        for _ in range(sweeps):
            for link in (major, 1 - major)[: 2 if self._sweeps % self._minor_every == 0 else 1]:
                self._partitions.sweep(link, temperature, self._turns, self._arcs, self._retune)
            staying = search.on_air[users] & ~self._roams[users]
            turns = np.clip(_MOST_JOIN_TURNS // max(np.sum(~staying), 1), 1, _JOIN_TURNS)
            movers = np.repeat(users, np.where(staying, (users + self._sweeps) % _SWEEPS_PER_LEAVE == 0, turns))
            search.try_moves(movers, IN_A_ROW * len(movers), temperature, self.uplink_share, _JOIN_AND_LEAVE)
            self._sweeps += 1

    def finish(self) -> None:
        """Tune the powers to the true cost, and to the far cells as they are."""
        search, major = self.search, int(self.uplink_share < 0.5)
        if search.far.matters:
            self._track_near_cells(_LAST_NEAR_USERS, exactly=True)
        search.smooth(0.0)
        for link in (1 - major, major):
            self._partitions.sweep(link, 1e-6 * self._mean_cost(), self._turns * (link == major), 1, 1.0)

    def present(self) -> np.ndarray:
        """For each user that may offload, the candidate that stands for it: the one on the air, if any is."""
        candidate, on_air = np.zeros(self._owner[-1] + 1, int), np.flatnonzero(self.search.on_air)
        candidate[self._owner[self.movable]] = self.movable
        candidate[self._owner[on_air]] = on_air
        return candidate[self._owner[self.movable]]

    def _mean_cost(self) -> float:
        return float(self.search.user_cost[self.present()].mean())


class Partitions:
    def __init__(self, search: Search, users: int, seed: int) -> None:
        state, subchannels = search.state, search.problem.subchannels
        count = int(np.clip(subchannels // _PARTITION_SUBCHANNELS, 2, _MOST_PARTITIONS))
        count = count if subchannels >= _FEWEST_SUBCHANNELS and users >= _FEWEST_USERS else 1
        self._search, self._sweeps = search, 0
        self._keys = user_keys(seed, [f"subchannel {m}" for m in range(subchannels)])
        self._states = [_own_copy(state) for _ in range(count)]
        self._assignments = [empty_assignment(state) for _ in range(count)]
        # The names seed the streams, so another word would change every plan.
        for partition, key in zip(self._states, user_keys(seed, [f"lane {k}" for k in range(count)]), strict=True):
            partition.control["key"] = key

    def sweep(self, link: int, temperature: float, turns: np.ndarray, arcs: int, retune: float) -> None:
        """Divide the subchannels anew. Reassign those of each partition, then give each user its `turns` of moves.

        A share `retune` of those change a power, and the rest a subchannel.
        """
        search, count = self._search, len(self._states)
        whole, self._sweeps = search.state, self._sweeps + 1
        partition_of = np.argsort(uniforms(self._keys, self._sweeps)) % count
        on_air = search.members[search.on_air[search.members]]
        users_partition = partition_of[whole.radios["subchannel"][link, on_air]]
        for index, state in enumerate(self._states):
            state.open[:], state.cells[:] = partition_of == index, whole.cells
            for slope in ("slope_up", "slope_down"):
                state.cells[slope] *= count  # the other partitions ask for units too
            state.control["smoothing"], state.control["retune"] = whole.control["smoothing"], retune

        def run(index: int) -> None:
            state, users = self._states[index], on_air[users_partition == index]
            movers = np.repeat(users, turns[users])
            reassign_cells(state, self._assignments[index], link, users, users, arcs, _ASSIGNMENT_HEAT * temperature)
            if len(movers):
                anneal(state, movers, IN_A_ROW * len(movers), temperature, 1.0 - link)

        parallel_map(run, range(count))
        whole.cells["used"] += sum(state.cells["used"] - whole.cells["used"] for state in self._states)


def _own_copy(state: State) -> State:
    """It shares the plan, but not what every move writes to."""
    arrays: dict[str, Any] = {name: getattr(state, name) for name in ("cells", "journal", "control", "open")}
    own: dict[str, Any] = {name: aligned_zeros(len(array), array.dtype) for name, array in arrays.items()}
    return state._replace(**own)
