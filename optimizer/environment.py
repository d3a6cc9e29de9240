"""The replay as a Gymnasium environment. It needs the `gym` extra; importing it registers `splitplan/Split-v0`."""

from pathlib import Path
from typing import Any

import numpy as np

from optimizer.costs.evaluator import STAGES
from optimizer.plans.replay_results import expected_over_time
from optimizer.problems.builder import build_problem
from optimizer.problems.problem import Problem
from optimizer.radio.channels import own_mean_gain
from optimizer.replanning import keeping_the_plan_if_no_room
from optimizer.replay.network import Network
from optimizer.scenarios.files import load_scenario
from optimizer.scenarios.schema import Scenario
from optimizer.solvers.completion import complete
from splitcore.errors import InputError

try:
    import gymnasium
except ImportError as error:
    raise ImportError('the environment needs the gym extra: pip install ".[gym]" in a clone') from error

# An observation's columns, with the least and the most that each shows.
FEATURES = {
    "present": (0, 1),
    "mean_gain_db": (-400, 400),
    "speed_mps": (0, 1e3),
    "frame_rate_hz": (0, 1e6),
    "deadline_s": (0, 1e9),
    "device_s": (0, 1e9),
    "cut": (0, 1e6),
    **{f"{stage}_queue": (0, 1e6) for stage in STAGES},
}
_LEAST_GAIN = 1e-40


class SplitEnv(gymnasium.Env[np.ndarray, np.ndarray]):
    """An agent chooses each user's cut, encoding and server, and `complete` adds the rest. An episode is one replay.

    observation   [users, FEATURES]. The row of a user who is not there is all 0.
    action        [users * 3]: the first user's cut, its encoding, and 1 for the cloud; then the second's, and so on.
    reward        -(steps / users) sum over the requests that ended in the step of  cost / requests

    `steps` are an episode's, `users` those who come in it, and `requests` how many that user is expected to send.
    So the mean reward is about minus the replay's cost. The last step also pays for all requests still under way, and
    its `info` has the replay's figures. Like any plan, an action takes effect after `traffic.plan_delay_ms`.

    Args:
        scenario: One with `traffic`: its file, its name, itself or its problem.
        step_s: The time between two actions.
        render_mode: Only None, since it draws nothing.
    """

    def __init__(
        self, scenario: Scenario | Problem | str | Path, step_s: float = 0.1, render_mode: str | None = None
    ) -> None:
        if render_mode is not None:
            raise InputError(f"the environment draws nothing, so render_mode must be None, found {render_mode!r}")
        scenario = load_scenario(scenario) if isinstance(scenario, str | Path) else scenario
        self._problem = scenario if isinstance(scenario, Problem) else build_problem(scenario)
        if self._problem.traffic is None:
            raise InputError("the environment runs over time, so its scenario needs `traffic`")
        self._network = Network(self._problem, self._problem.seed)
        if not self._network.dynamics.slot_s <= step_s < np.inf:
            raise InputError(f"step_s must be at least a slot, {self._network.dynamics.slot_s:g} s, found {step_s}")
        self._step_slots, self._running = self._network.slots(step_s), False
        self._present: Problem | None = None
        self.everyone = everyone = self._network.everyone
        encodings = np.diff(everyone.encodings.first).max(axis=1)[everyone.model] if everyone.encodings else 0
        choices = np.broadcast_arrays(everyone.last_cut + 1, encodings + 1, 2 if everyone.cloud else 1)
        self.action_space = gymnasium.spaces.MultiDiscrete(np.column_stack(choices).ravel())
        self._low, self._high = np.array(list(FEATURES.values()), np.float32).T
        low, high = (np.tile(end, (everyone.users, 1)) for end in (self._low, self._high))
        self.observation_space = gymnasium.spaces.Box(low, high)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """With a seed, the world is the one that `simulate` has for it. Without, it is a new one each time."""
        super().reset(seed=seed)
        self._network = Network(self._problem, int(self.np_random.integers(2**63)) if seed is None else seed)
        self._running = True
        return self._observe(), {"time_s": 0.0}

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        network, choices = self._network, np.asarray(action)
        if not self._running:
            raise gymnasium.error.ResetNeeded("call reset() to begin an episode")
        if choices.size != 3 * self.everyone.users:
            raise InputError(f"an action has 3 numbers for each of {self.everyone.users:,} users, found {choices.size}")
        if present := self._present:
            with keeping_the_plan_if_no_room():
                network.follow(present, complete(present, *choices.reshape(-1, 3)[network.users_of(present)].T))
        paid = network.tally.cost_so_far
        network.run_until(network.slot + self._step_slots)
        observation, info = self._observe(), {"time_s": network.time_s}
        self._running = network.slot < network.end_slot
        if not self._running:
            network.finish()
            info |= dict(expected_over_time(network)) if network.tally.by_batch.any() else {}
        steps = network.end_slot / self._step_slots
        return observation, steps * (paid - network.tally.cost_so_far), False, not self._running, info

    def _observe(self) -> np.ndarray:
        network, observation = self._network, np.zeros((self.everyone.users, len(FEATURES)), np.float32)
        self._present = present = network.snapshot(own_fading_only=True)
        if present and present.traffic:
            users = network.users_of(present)
            columns = (
                np.ones(len(users)),
                10 * np.log10(np.maximum(own_mean_gain(present.channels), _LEAST_GAIN)),
                present.traffic.speed_mps,
                present.frame_rate_hz,
                present.deadline_s,
                present.at(present.device_s, present.last_cut),
                network.next_requests["cut"][users],
                *network.queues()[:, users],
            )
            observation[users] = np.column_stack(columns).clip(self._low, self._high)
        return observation


gymnasium.register("splitplan/Split-v0", f"{__name__}:SplitEnv")
