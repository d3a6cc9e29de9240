"""A scenario as arrays in SI units, and a decision on it. Neither knows any solver."""

import hashlib
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from optimizer.problems.channels import Channels, own_gains
from splitcore.profile import Profile


@dataclass
class Decision:
    """Each user's cut and resources. Resources of a user on the device are ignored.

    Arrays with a link axis have the uplink in row 0 and the downlink in row 1.
    """

    cut: np.ndarray  # [users], an index into the user's profile's cuts
    subchannel: np.ndarray  # [link, users]
    power_w: np.ndarray  # [link, users]
    edge_units: np.ndarray  # [users]

    def copy(self) -> "Decision":
        """Copy the arrays too.

        Returns:
            A decision that can be changed without changing this one.
        """
        return Decision(self.cut.copy(), self.subchannel.copy(), self.power_w.copy(), self.edge_units.copy())


@dataclass(frozen=True, eq=False)
class Problem:
    """All that a solver needs. Tables of [users, cuts] repeat a model's last cut where it has fewer cuts."""

    seed: int
    ids: list[str]
    profiles: list[Profile]
    model: np.ndarray  # [users], an index into profiles
    last_cut: np.ndarray  # [users], the cut that is all on the device

    device_s: np.ndarray  # [users, cuts], t_dev
    unit_s: np.ndarray  # [users, cuts], t_unit
    upload_bits: np.ndarray  # [users, cuts]
    allowed: np.ndarray  # [users, cuts]; false where a limit bars the cut, and on the repeats
    result_bits: np.ndarray  # [users]
    device_power_w: np.ndarray  # [users]
    deadline_s: np.ndarray  # [users]
    frame_rate_hz: np.ndarray  # [users], 0 where none is given
    measured: np.ndarray  # [users], whether its times are measured ones, not FLOPs over a speed
    weights: np.ndarray  # [3, users]: delay, QoE and resource, summing to 1

    channels: Channels
    sites_m: np.ndarray  # [aps, 2]
    places_m: np.ndarray  # [users, 2]; NaN where gains are given and a place is not
    width_hz: np.ndarray  # [link], W
    noise_w: np.ndarray  # [link], N0
    min_power_w: np.ndarray  # [link]
    max_power_w: np.ndarray  # [link]
    min_received_w: float
    users_per_subchannel: int

    unit_power_w: float
    min_units: float
    max_units: float
    units_per_ap: float  # infinite if there is no limit
    speedup_exponent: float

    time_scale_s: float  # T0
    energy_scale_j: float  # E0
    compute_scale: float  # L0

    max_bits_per_hz: float = np.inf
    snr_gap: float = 1.0  # as a ratio
    fading_correlation: float = 1.0
    compute_spread: float = 0.0

    @property
    def uncertain(self) -> bool:
        return self.fading_correlation < 1 or self.compute_spread > 0

    @property
    def top_sinr(self) -> float:
        """The SINR at which a link reaches `max_bits_per_hz`."""
        return self.snr_gap * (2**self.max_bits_per_hz - 1)

    @property
    def users(self) -> int:
        return len(self.ids)

    @property
    def aps(self) -> int:
        return len(self.sites_m)

    @property
    def subchannels(self) -> int:
        return self.channels.subchannels

    @property
    def ap(self) -> np.ndarray:
        return self.channels.ap

    @cached_property
    def own_gain(self) -> np.ndarray:
        """[link, users, subchannels]"""
        return own_gains(self.channels)

    @cached_property
    def usable(self) -> np.ndarray:
        """Where full power meets the received-power limit, [link, users, subchannels]."""
        return self.own_gain * self.max_power_w[:, None, None] >= self.min_received_w

    @cached_property
    def reachable(self) -> np.ndarray:
        """Users with a usable subchannel on both links."""
        return np.asarray(self.usable.any(axis=2).all(axis=0))

    @cached_property
    def cells(self) -> list[np.ndarray]:
        """The users of each AP."""
        return np.split(np.argsort(self.ap, kind="stable"), np.cumsum(np.bincount(self.ap, minlength=self.aps))[:-1])

    @cached_property
    def offload_cuts(self) -> np.ndarray:
        """Allowed cuts that use the edge, [users, cuts]."""
        return self.allowed & (np.arange(self.allowed.shape[1]) < self.last_cut[:, None])

    @cached_property
    def must_offload(self) -> np.ndarray:
        """Users whose device cannot hold the whole model."""
        return ~self.at(self.allowed, self.last_cut)

    def at(self, table: np.ndarray, cut: np.ndarray) -> np.ndarray:
        """Pick each user's entry of a table.

        Args:
            table: [users, cuts], such as `device_s`.
            cut: [users], an index for each.

        Returns:
            [users], in the table's unit.
        """
        return table[np.arange(self.users), cut]

    def places_per_ap(self, units: float) -> int:
        """Count the users that one AP can serve.

        Args:
            units: The edge units that each takes.

        Returns:
            As many as both its subchannels and its edge units have room for.
        """
        return int(min(self.subchannels * self.users_per_subchannel, self.units_per_ap / units * (1 + 1e-12)))

    def all_on_device(self) -> Decision:
        """Make the decision that uses no radio and no edge, for a solver to start from.

        Returns:
            Everyone at the last cut, with subchannels of -1, full power in W and the fewest units.
        """
        power_w = np.repeat(self.max_power_w[:, None], self.users, axis=1)
        subchannel = np.full((2, self.users), -1)
        return Decision(self.last_cut.copy(), subchannel, power_w, np.full(self.users, self.min_units))

    def cut_name(self, user: int, cut: int) -> str:
        """Name a cut.

        Args:
            user: An index into `ids`.
            cut: An index into that user's cuts.

        Returns:
            The cut's name in the user's profile.
        """
        return self.profiles[self.model[user]].cuts[cut].name

    @cached_property
    def digest(self) -> str:
        """Tells scenarios apart. Hashed in single precision, so that last digits may differ between machines."""
        per_user = self.device_s, self.unit_s, self.upload_bits, self.result_bits, self.device_power_w, self.weights
        radio = self.ap, self.own_gain.sum(axis=2), self.channels.mean_gain, self.width_hz, self.noise_w
        edge = self.unit_power_w, self.speedup_exponent, self.time_scale_s, self.energy_scale_j, self.compute_scale
        parts = [*per_user, self.deadline_s, *radio, edge]
        # These count only where they are set, so that a plan made without them keeps its digest.
        if (receiver := (self.max_bits_per_hz, self.snr_gap, self.channels.sic_residual)) != (np.inf, 1, 0):
            parts.append(receiver)
        return hashlib.sha256(b"".join(np.asarray(part, "<f4").tobytes() for part in parts)).hexdigest()[:16]


def watts(power_dbm: float | np.ndarray) -> np.ndarray:
    return 10 ** (np.asarray(power_dbm, float) / 10) / 1e3


def dbm(power_w: float | np.ndarray) -> np.ndarray:
    return 10 * np.log10(np.asarray(power_w) * 1e3)
