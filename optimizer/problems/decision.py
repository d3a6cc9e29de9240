"""What a solver returns."""

from dataclasses import dataclass, field

import numpy as np


def _left_out() -> np.ndarray:
    return np.empty(0)


@dataclass
class Decision:
    """Each user's cut and resources. Resources of a user on the device are ignored.

    Arrays with a link axis have the uplink in row 0 and the downlink in row 1. The last three may be left out: then
    everyone has its profile's own encoding, the edge, and the AP that the problem gives it.
    """

    cut: np.ndarray  # [users], an index into the user's profile's cuts
    subchannel: np.ndarray  # [link, users]
    power_w: np.ndarray  # [link, users]
    edge_units: np.ndarray  # [users]
    encoding: np.ndarray = field(default_factory=_left_out)  # [users]: 0 is the cut's own, k its k-th other encoding
    cloud: np.ndarray = field(default_factory=_left_out)  # [users], true where the tail runs in the cloud
    ap: np.ndarray = field(default_factory=_left_out)  # [users]; -1 is the AP that the problem gives

    def __post_init__(self) -> None:
        for name, usual in (("encoding", 0), ("cloud", False), ("ap", -1)):
            if not np.size(getattr(self, name)):
                setattr(self, name, np.full(np.shape(self.cut), usual))

    def copy(self) -> "Decision":
        """Copy the arrays too.

        Returns:
            A decision that can be changed without changing this one.
        """
        return Decision(**{name: array.copy() for name, array in vars(self).items()})
