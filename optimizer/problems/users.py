"""A scenario's groups, spread over their users."""

import numpy as np

from optimizer.random_streams import uniforms, user_keys
from optimizer.scenarios.schema import Scenario

# A key's position is its place in each user's random stream. Append only, or stored scenarios change meaning.
_DRAWS = ("square", "x", "y", "gflops", "power_w", "deadline_ms", "tasks", "speed_mps")


class Users:
    def __init__(self, scenario: Scenario) -> None:
        self.groups = scenario.groups
        self.ids = scenario.user_ids()
        self.key = user_keys(scenario.seed, self.ids)
        self.group = np.repeat(np.arange(len(self.groups)), [group.size for group in self.groups])
        self.poisson = np.array([group.arrivals == "poisson" for group in self.groups])[self.group]

    def named(self, user: int) -> str:
        """For a message: with its table's line, if it has one."""
        return f"{self.groups[self.group[user]].origin}user {self.ids[user]!r}"

    def given(self, name: str) -> np.ndarray:
        """NaN where the key is not set."""
        return np.array([getattr(group, name) for group in self.groups], float)[self.group]

    def uniform(self, name: str) -> np.ndarray:
        return uniforms(self.key, _DRAWS.index(name))

    def drawn(self, name: str) -> np.ndarray:
        low, high = self.given(name).T
        return low + (high - low) * self.uniform(name)
