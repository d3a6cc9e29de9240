"""Which AP serves each user who moves: 3GPP's event A3 (TS 38.331, 5.5.4.4)."""

import numpy as np

from optimizer.scenarios.traffic import Traffic

_ROUNDING_S = 1e-9


class EventA3:
    """A user changes to a neighbour once  G_neighbour > G_serving + hysteresis  has held for the time to trigger.

    G is the mean gain in dB. Of several such neighbours it takes the strongest.

    Attributes:
        serving: [users], each one's AP.
    """

    def __init__(self, settings: Traffic, first_ap: np.ndarray, fixed: np.ndarray, aps: int) -> None:
        """The users of the mask `fixed` keep their AP."""
        self.serving, self.fixed = first_ap.copy(), fixed
        self._hysteresis = 10 ** ((settings.hysteresis_db or 0) / 10)
        self._trigger_s = (settings.time_to_trigger_ms or 0) / 1e3
        self._since_s = np.full((len(first_ap), aps), np.inf)

    def measure(self, time_s: float, mean_gain: np.ndarray, attaching: np.ndarray) -> None:
        """Those who are `attaching`, after being away, take the strongest AP at once."""
        own = np.take_along_axis(mean_gain, self.serving[:, None], axis=1)
        self._since_s = np.where(mean_gain > own * self._hysteresis, np.minimum(self._since_s, time_s), np.inf)
        triggered = (self._since_s <= time_s - self._trigger_s + _ROUNDING_S) | attaching[:, None]
        changing = triggered.any(axis=1) & ~self.fixed
        self.serving[changing] = np.where(triggered, mean_gain, -1)[changing].argmax(axis=1)
        self._since_s[changing] = np.inf
