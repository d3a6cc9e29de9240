"""Moves on several cores. On one link, users of disjoint sets of subchannels do not affect each other.

Each lane has its own subchannels, random stream and journal, so the plan does not depend on which runs when.
"""

from typing import Any

import numpy as np

from optimizer.compiled.threads import side_by_side
from optimizer.problems.random_streams import uniforms, user_keys
from optimizer.solvers.plus.bookkeeping.arrays import State, apart
from optimizer.solvers.plus.moving.deals import empty_deal, rematch_cells
from optimizer.solvers.plus.moving.single_moves import IN_A_ROW, anneal
from optimizer.solvers.plus.searching.search import Search

_LANE_SUBCHANNELS, _MOST_LANES = 100, 8
_FEWEST_SUBCHANNELS, _FEWEST_USERS = 8, 60  # for two lanes
_DEAL_HEAT = 0.5  # of the temperature: a deal has many more choices than a move


class Lanes:
    def __init__(self, search: Search, users: int, seed: int) -> None:
        state, subchannels = search.state, search.problem.subchannels
        count = int(np.clip(subchannels // _LANE_SUBCHANNELS, 2, _MOST_LANES))
        count = count if subchannels >= _FEWEST_SUBCHANNELS and users >= _FEWEST_USERS else 1
        self._search, self._sweeps = search, 0
        self._keys = user_keys(seed, [f"subchannel {m}" for m in range(subchannels)])
        self._states = [_own_copy(state) for _ in range(count)]
        self._deals = [empty_deal(state) for _ in range(count)]
        for lane, key in zip(self._states, user_keys(seed, [f"lane {k}" for k in range(count)]), strict=True):
            lane.clock["key"] = key

    def sweep(self, link: int, temperature: float, turns: np.ndarray, offers: int, retune: float) -> None:
        """Divide the subchannels anew. In each lane, deal them out again, then give each user its `turns` of moves.

        A share `retune` of those change a power, and the rest a subchannel.
        """
        search, count = self._search, len(self._states)
        whole, self._sweeps = search.state, self._sweeps + 1
        lane_of = np.argsort(uniforms(self._keys, self._sweeps)) % count
        on_air = search.members[search.on_air[search.members]]
        users_lane = lane_of[whole.radios["subchannel"][link, on_air]]
        for index, state in enumerate(self._states):
            state.open[:], state.cells[:] = lane_of == index, whole.cells
            for slope in ("stiffness", "relief"):
                state.cells[slope] *= count  # the other lanes ask for units too
            state.clock["grace"], state.clock["retune"] = whole.clock["grace"], retune

        def play(index: int) -> None:
            state, users = self._states[index], on_air[users_lane == index]
            movers = np.repeat(users, turns[users])
            rematch_cells(state, self._deals[index], link, users, users, offers, _DEAL_HEAT * temperature)
            if len(movers):
                anneal(state, movers, IN_A_ROW * len(movers), temperature, 1.0 - link)

        side_by_side(play, range(count))
        whole.cells["used"] += sum(state.cells["used"] - whole.cells["used"] for state in self._states)


def _own_copy(state: State) -> State:
    """It shares the plan, but not what every move writes to."""
    arrays: dict[str, Any] = {name: getattr(state, name) for name in ("cells", "journal", "clock", "open")}
    own: dict[str, Any] = {name: apart(len(array), array.dtype) for name, array in arrays.items()}
    return state._replace(**own)
