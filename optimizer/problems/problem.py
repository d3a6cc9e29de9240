"""A scenario as arrays in SI units, and the decision that a solver makes for it."""

import hashlib
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from optimizer.compiled.threads import blocks
from optimizer.problems.traffic import Streams
from optimizer.radio.channels import Channels, known_gains, link_mean_gains, own_gains
from optimizer.scenarios.values import is_uncertain
from splitcore.errors import InputError
from splitcore.modems import FITTED_MBPS
from splitcore.profile import Profile

_BLOCK_USERS = 200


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


class Encodings(NamedTuple):
    """The cuts' other encodings. A model's are numbered cut after cut, and padded to one width."""

    first: np.ndarray  # [models, cuts + 1]: where each cut's begin
    encode_s: np.ndarray  # [users, encodings], added to t_dev
    decode_s: np.ndarray  # [users, encodings], added to t_unit
    upload_bits: np.ndarray  # [users, encodings]
    allowed: np.ndarray  # [users, encodings]


class CloudServer(NamedTuple):
    unit_s: np.ndarray  # [users, cuts], t_unit
    decode_s: np.ndarray  # [users, encodings]
    rtt_s: float
    s_per_bit: float  # of the backhaul
    unit_power_w: float


class Modems(NamedTuple):
    """What the users' modems draw beyond what they radiate. Each is [users]."""

    power_w: np.ndarray  # while sending or receiving
    tail_w: np.ndarray
    tail_s: np.ndarray
    tail_j: np.ndarray  # what a request that offloads pays for the tail
    send_j_per_bit: np.ndarray  # up to FITTED_MBPS
    receive_j_per_bit: np.ndarray


class SiteTable(NamedTuple):
    """What may differ between APs."""

    units: np.ndarray  # [aps]; infinite where there is no limit
    speed: np.ndarray  # [aps], of a unit, over the scenario's
    names: list[str] | None = None
    degrees: np.ndarray | None = None  # [aps, 2]: latitude and longitude, if the sites were given so


@dataclass(frozen=True, eq=False)
class Problem:
    """All that a solver needs. Tables of [users, cuts] repeat a model's last cut where it has fewer cuts."""

    # A new field with a value for each user also goes into `association.copies`; one that changes costs, into `digest`.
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
    units_per_ap: float  # infinite if there is no limit; if APs differ, the least of `ap_units`
    speedup_exponent: float

    time_scale_s: float  # T0
    energy_scale_j: float  # E0
    compute_scale: float  # L0

    max_bits_per_hz: float = np.inf
    snr_gap: float = 1.0  # as a ratio
    fading_correlation: float = 1.0
    compute_spread: float = 0.0
    edge_rtt_s: float = 0.0
    encodings: Encodings | None = None
    cloud: CloudServer | None = None
    site_table: SiteTable | None = None
    roaming: np.ndarray | None = None  # [users], true for those whose AP is a decision; None if nobody's is
    traffic: Streams | None = None  # None for one snapshot
    modems: Modems | None = None  # None if they draw nothing
    round_trips: np.ndarray | None = None  # [users], to the server, for one request; None if one each
    needs_traffic: str | None = None  # why a snapshot's figures would be wrong for these users, if they would
    max_leakage: np.ndarray | None = None  # [users], None for one with no limit; `allowed` already keeps to it
    group: np.ndarray | None = None  # [users]: the id of each one's group, or None; None if no group is named
    scheduled: bool = False  # the radio; a decision's subchannels then mean nothing
    pooled: bool = False  # the edge; a user's units are then held only while a request runs

    @property
    def shared(self) -> bool:
        return self.scheduled or self.pooled

    @property
    def hands_over_between_plans(self) -> bool:
        """Event A3 need not wait for a plan where nothing is reserved at the new AP."""
        reserves_nothing = self.scheduled and (self.pooled or bool(np.isinf(self.units_per_ap)))
        return bool(self.traffic and self.traffic.settings.has_event_a3 and reserves_nothing)

    @property
    def subchannel_room(self) -> int:
        """How many of an AP's users can have one subchannel."""
        return self.users if self.scheduled else self.users_per_subchannel

    @property
    def trips(self) -> np.ndarray:
        """[users], the round trips of each one's request."""
        return np.ones(self.users) if self.round_trips is None else self.round_trips

    @property
    def uncertain(self) -> bool:
        return is_uncertain(self)

    @property
    def stochastic(self) -> bool:
        """Whether a user's latency varies: with uncertainty, or over time."""
        return self.uncertain or self.traffic is not None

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
    def radio_power_w(self) -> np.ndarray:
        """What each user's modem draws while it sends or receives, [users]."""
        return self.modems.power_w if self.modems else np.zeros(self.users)

    @cached_property
    def tail_j(self) -> np.ndarray:
        """What each user pays for its modem's tail if it offloads, [users]."""
        return self.modems.tail_j if self.modems else np.zeros(self.users)

    @cached_property
    def j_per_bit(self) -> np.ndarray:
        """What each user's modem draws for a bit, on top of `radio_power_w`, [link, users]."""
        modems = self.modems
        return np.array([modems.send_j_per_bit, modems.receive_j_per_bit]) if modems else np.zeros((2, self.users))

    @cached_property
    def ap_units(self) -> np.ndarray:
        """The edge units of each AP, [aps]."""
        return np.full(self.aps, self.units_per_ap) if self.site_table is None else self.site_table.units

    @cached_property
    def air_places(self) -> np.ndarray:
        """The most users that each AP can have on the air, [aps]. With a cloud, they need none of its units."""
        on_radio = np.full(self.aps, self.subchannels * self.subchannel_room)
        return on_radio if self.cloud else self.places(self.min_units)

    @cached_property
    def own_gain(self) -> np.ndarray:
        """[link, users, subchannels]"""
        return own_gains(self.channels)

    @cached_property
    def mean_gain(self) -> np.ndarray:
        """Without fading, [link, users, aps]. A network that is too large to keep them has no columns."""
        return link_mean_gains(self.channels)

    @cached_property
    def usable(self) -> np.ndarray:
        """Where full power meets the received-power limit, [link, users, subchannels]."""
        usable = np.empty(self.own_gain.shape, bool)
        for users in blocks(self.users, _BLOCK_USERS):  # the product is as large as the gains
            usable[:, users] = self.own_gain[:, users] * self.max_power_w[:, None, None] >= self.min_received_w
        return usable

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

    def places(self, units: float) -> np.ndarray:
        """Count the users that each AP can serve on its own edge.

        Args:
            units: The edge units that each takes.

        Returns:
            [aps]: as many as both its subchannels and its edge units have room for.
        """
        at_edge = self.ap_units / units * (1 + 1e-12)
        at_edge = np.where(self.pooled & (at_edge >= 1), np.inf, at_edge)
        return np.minimum(self.subchannels * self.subchannel_room, at_edge).astype(int)

    def aps_of(self, ap: np.ndarray) -> np.ndarray:
        """Fill in a decision's APs.

        Args:
            ap: [users], as in a `Decision`.

        Returns:
            [users], with the problem's AP in place of each -1.
        """
        if np.max(ap) >= self.aps:
            raise IndexError(f"the APs are numbered 0 to {self.aps - 1}")
        return np.where(ap < 0, self.ap, ap).astype(np.int64)

    def associated(self, ap: np.ndarray) -> "Problem":
        """Move users to other APs.

        Args:
            ap: [users], as in a `Decision`; -1 leaves a user where it is.

        Returns:
            The problem with those APs, and with the times of their edge servers. This one, if nobody moves.
        """
        ap = self.aps_of(ap)
        if np.array_equal(ap, self.ap):
            return self
        slower = (
            1.0 if self.site_table is None else (self.site_table.speed[self.ap] / self.site_table.speed[ap])[:, None]
        )
        encodings = self.encodings and self.encodings._replace(decode_s=self.encodings.decode_s * slower)
        return replace(self, channels=self.channels._replace(ap=ap), unit_s=self.unit_s * slower, encodings=encodings)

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

    def encoding_names(self, user: int, cut: int) -> list[str]:
        """Name a cut's encodings.

        Args:
            user: An index into `ids`.
            cut: An index into that user's cuts.

        Returns:
            The profile's own encoding, then the cut's others: the order in which a `Decision` counts them.
        """
        profile = self.profiles[self.model[user]]
        return [profile.encoding, *(each.name for each in profile.cuts[cut].encodings)]

    @cached_property
    def digest(self) -> str:
        """Tells scenarios apart. Hashed in single precision, so that last digits may differ between machines."""
        per_user = self.device_s, self.unit_s, self.upload_bits, self.result_bits, self.device_power_w, self.weights
        radio = self.ap, self.own_gain.sum(axis=2), known_gains(self.channels)[1], self.width_hz, self.noise_w
        edge = self.unit_power_w, self.speedup_exponent, self.time_scale_s, self.energy_scale_j, self.compute_scale
        parts = [*per_user, self.deadline_s, *radio, edge]
        # These count only where they are set, so that a plan made without them keeps its digest.
        if (receiver := (self.max_bits_per_hz, self.snr_gap, self.channels.sic_residual)) != (np.inf, 1, 0):
            parts.append(receiver)
        parts += [self.edge_rtt_s] * bool(self.edge_rtt_s) + [*(self.encodings or ())[:-1], *(self.cloud or ())]
        parts += [*(self.modems or ())[:3], *[self.trips] * (self.round_trips is not None)]
        parts += [(self.scheduled, self.pooled)] * self.shared
        return hashlib.sha256(b"".join(np.asarray(part, "<f4").tobytes() for part in parts)).hexdigest()[:16]


def check_snapshot_holds(problem: Problem) -> None:
    if problem.needs_traffic:
        advice = "Add `traffic: {}` to plan over time, or `snapshot: true` for one request from each user, at rest"
        raise InputError(f"{problem.needs_traffic}, which one snapshot cannot show. {advice}")


def charged_share(link: int, rate_bps: np.ndarray) -> np.ndarray:
    """The share of a transfer's bits that cost `j_per_bit`. Past FITTED_MBPS, a modem's power stays as it is."""
    fitted_bps = 1e6 * FITTED_MBPS[link]
    return fitted_bps / np.maximum(rate_bps, fitted_bps)


def watts(power_dbm: float | np.ndarray) -> np.ndarray:
    return 10 ** (np.asarray(power_dbm, float) / 10) / 1e3


def dbm(power_w: float | np.ndarray) -> np.ndarray:
    return 10 * np.log10(np.asarray(power_w) * 1e3)
