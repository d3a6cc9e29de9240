"""The scenario's keys, each with its unit, default and range. Those of `users`, `traffic` and `sites` are beside it.

To add a key:

1. Give its record a field with a default. Files, `--set`, sweeps and a table's columns then accept it.
2. Convert it to SI units in `problems.builder.build_problem`, into a field of `problems.problem.Problem`. Solvers and
   the evaluator see only that. A `traffic` key needs no field: it is there as `problem.traffic.settings`.
3. Add a new field to `Problem.digest`, only where it is set, so that stored plans keep theirs. If it has a value for
   each user, list it in `problems.association._PER_USER` too.
4. Add the key to the manual's table of keys.
"""

from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, PlainValidator, TypeAdapter, ValidationError, model_validator

from optimizer.radio.path_loss_models import MODELS
from optimizer.scenarios.sites import Site, parse_sites
from optimizer.scenarios.tracks import Tracks
from optimizer.scenarios.traffic import Traffic
from optimizer.scenarios.users import Group, Weights, read_users
from optimizer.scenarios.values import (
    Decibels,
    Delay,
    Height,
    Range,
    Size,
    Watts,
    check_slowdown,
    is_uncertain,
    one_of,
    parse_model,
    within,
)
from splitcore import limits
from splitcore.errors import InputError, shorten
from splitcore.files.records import FORMAT, Format, Integer, Number, Record, describe, match_key
from splitcore.profile import Profile

_PAPER_APS = 5

_UNITS: TypeAdapter[Any] = TypeAdapter(Size | None)
_SITE_UNITS: TypeAdapter[Any] = TypeAdapter(Annotated[Number, within(0, 1e9)] | None)


def _parse_gains(value: Any) -> Any:
    if value is None or isinstance(value, dict) or hasattr(value, "shape"):
        return value
    if isinstance(value, str | Path):
        return str(value)
    raise InputError(f"expected the path of an .npz, .npy or .mat file, found {shorten(value)}")


class Clutter(Record):
    """A factory's machines and shelves, which decide the chance of a line of sight under `inf-sh`."""

    density: Annotated[Number, within(0.001, 0.999)] = 0.2
    size_m: Size = 10
    height_m: Annotated[Number, within(0, 1e3)] = 2


class Radio(Record):
    """A scenario's `radio` keys: APs, subchannels, propagation and power ranges. Names carry the units."""

    aps: Annotated[Integer, within(1, limits.APS)] = _PAPER_APS
    subchannels: Annotated[Integer, within(1, limits.SUBCHANNELS)] = 250
    uplink_mhz: Size = 10
    downlink_mhz: Size = 10
    users_per_subchannel: Annotated[Integer, within(1, 64)] = 3
    noise_dbm_per_hz: Decibels = -174
    path_loss_exponent: Annotated[Number, within(0, 10)] = 5
    uplink_power_dbm: Annotated[Range, within(-100, 100)] = (0, 25)
    downlink_power_dbm: Annotated[Range, within(-100, 100)] = (0, 21)
    ap_spacing_m: Size = 200
    reference_loss_db: Decibels = 30
    min_received_dbm: Decibels = -125
    gains: Annotated[Any, PlainValidator(_parse_gains)] = None  # a path, or {"uplink": array, "downlink": array}
    max_bits_per_hz: Annotated[Number, within(0.1, 100)] | None = None
    snr_gap_db: Annotated[Number, within(0, 100)] = 0
    sic_residual: Annotated[Number, within(0, 1)] = 0
    gains_unit: Annotated[str, one_of("unit", "power", "amplitude", "db", "loss-db")] = "power"
    sites: Annotated[list[Site] | None, BeforeValidator(parse_sites)] = None
    association: Annotated[str, one_of("association", "strongest", "optimize")] = "strongest"
    path_loss: Annotated[str, one_of("path-loss model", "exponent", *MODELS)] = "exponent"
    carrier_ghz: Annotated[Number, within(0.5, 100)] = 3.5
    ap_height_m: Height | None = None
    user_height_m: Annotated[Number, within(1.01, 22.5)] = 1.5
    line_of_sight: bool | None = None
    shadowing: bool = True
    clutter: Clutter = Clutter()
    xy_unit: Annotated[str, one_of("unit", "metres", "meters", "degrees")] | None = None
    access: Annotated[str, one_of("access", "reserved", "scheduled")] = "reserved"

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        if self.sites and self.aps not in (len(self.sites), _PAPER_APS):
            raise InputError(f"aps is {self.aps}, but there are {len(self.sites)} sites; leave aps out")
        if self.gains_unit != "power" and self.gains is None:
            raise InputError("gains_unit describes given gains, so it needs `gains`")
        return self

    @property
    def ap_count(self) -> int:
        """How many APs: the sites, if there are any, else `aps`."""
        return len(self.sites) if self.sites else self.aps


def _parse_edge_profiles(value: Any) -> bool | list[Profile | str]:
    if isinstance(value, bool):
        return value
    return [parse_model(item) for item in (value if isinstance(value, list) else [value])]


def _parse_units(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return [_SITE_UNITS.validate_python(each) for each in value]
    return _UNITS.validate_python(value)


class Edge(Record):
    """A scenario's `edge` keys: the speed and power of one unit, and how many a user and an AP have."""

    unit_gflops: Size = 10
    unit_power_w: Watts = 1
    units_per_user: Annotated[Range, within(1e-3, 1e4)] = (1, 8)
    units_per_ap: Annotated[float | list[float | None] | None, BeforeValidator(_parse_units)] = None
    speedup_exponent: Annotated[Number, within(0.01, 4)] = 1.1
    measured: Annotated[bool | list[Profile | str], PlainValidator(_parse_edge_profiles)] = False
    slowdown: Size = 1
    rtt_ms: Delay = 0
    sharing: Annotated[str, one_of("sharing", "reserved", "pooled")] = "reserved"


class Cloud(Record):
    """A scenario's `cloud` keys: another place for the tail, behind the APs, with no limit on its units."""

    unit_gflops: Size = 40
    rtt_ms: Delay = 0
    backhaul_mbps: Size | None = None
    unit_power_w: Watts | None = None
    measured: Annotated[bool | list[Profile | str], PlainValidator(_parse_edge_profiles)] = False
    slowdown: Size = 1

    @model_validator(mode="after")
    def _check_slowdown(self) -> Self:
        check_slowdown(self.slowdown, self.measured)
        return self


class Uncertainty(Record):
    """A scenario's `uncertainty` keys: how far the channels and the computing times stray from those planned for."""

    fading_correlation: Annotated[Number, within(0, 1)] = 1
    compute_spread: Annotated[Number, within(0, 3)] = 0


class Scales(Record):
    time_s: Size | None = None
    energy_j: Size | None = None
    compute: Size | None = None


class Objective(Record):
    """A scenario's `objective` keys: the cost's weights, and the scales that its terms are divided by."""

    weights: Weights = Weights()
    scales: Scales = Scales()


def _has_sites(keys: dict[str, Any]) -> bool:
    radio = next(
        (dict(value) for key, value in keys.items() if match_key(key, ["radio"]) and isinstance(value, dict | Radio)),
        {},
    )
    return any(match_key(key, ["sites"]) and value for key, value in radio.items())


class Scenario(Record):
    """A network, its users and what they care about. Every key is optional; the defaults are the paper's network.

    Attributes:
        seed: Fixes places, fading and all drawn values.
        radio: A `Radio`, or a dict of its keys.
        edge: An `Edge`, or a dict of its keys.
        users: One or a list of `Group` or dict, or the path of a CSV table. A `model` may be a `Profile`.
        objective: An `Objective`, or a dict of its keys.
        uncertainty: An `Uncertainty`, or a dict of its keys.
        cloud: A `Cloud`, or a dict of its keys; None if there is none.
        defaults: A `Group` or dict, whose keys fill in those that a group or a table's row leaves out.
        traffic: A `Traffic`, or a dict of its keys; None for one snapshot.
        snapshot: Without `traffic`, plan one request from each user, whatever their frame rates and speeds.
    """

    format: Format = FORMAT
    seed: Annotated[Integer, within(0, 2**63 - 1)] = 0
    radio: Radio = Radio()
    edge: Edge = Edge()
    users: list[Group] = Field([Group()], min_length=1)
    objective: Objective = Objective()
    uncertainty: Uncertainty = Uncertainty()
    cloud: Cloud | None = None
    defaults: Group | None = None
    traffic: Traffic | None = None
    snapshot: bool = False

    def __init__(self, /, **keys: Any) -> None:
        try:
            super().__init__(**keys)
        except ValidationError as error:
            raise describe(error) from None

    @model_validator(mode="before")
    @classmethod
    def _expand_shorthand(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return given
        given = {key: value for key, value in given.items() if value is not None}  # a heading with nothing under it
        users = given.get("users")
        if isinstance(users, str | Path):
            given["users"] = read_users(users, _has_sites(given))
        elif isinstance(users, dict | Group):
            given["users"] = [users]
        return given

    @model_validator(mode="after")
    def _check_size(self) -> Self:
        users, aps = self.user_count, self.radio.ap_count
        limits.check("users", users, limits.USERS)
        limits.check("users x radio.subchannels", users * self.radio.subchannels, limits.USERS_TIMES_SUBCHANNELS)
        if is_uncertain(self.uncertainty):
            limits.check("users x radio.aps, with uncertainty", users * aps, limits.USERS_TIMES_APS)
        for index, group in enumerate(self.groups):
            if group.ap is not None and group.ap >= aps:
                who = f"users[{index}]" if group.id is None else f"user {group.id!r}"
                raise InputError(f"{group.origin}{who}: ap is {group.ap}, but the APs are numbered 0 to {aps - 1}")
        if isinstance(self.edge.units_per_ap, list) and len(self.edge.units_per_ap) != aps:
            raise InputError(f"edge.units_per_ap lists {len(self.edge.units_per_ap)} values for {aps} APs")
        if self.defaults and (self.defaults.id or self.defaults.count):
            raise InputError("defaults: an id or a count belongs to one group, so it cannot be a default")
        return self

    @property
    def user_count(self) -> int:
        """How many users, in all groups."""
        return sum(group.size for group in (self.groups if tracks_of(self) else self.users))

    @property
    def groups(self) -> list[Group]:
        """The `users`, with the `defaults` filled in. One that takes all remaining tracks has their count."""
        groups = [group.filled_from(self.defaults) for group in self.users]
        if tracks := tracks_of(self):
            left = len(_unclaimed(tracks, groups)) - sum(group.count or 0 for group in groups if _takes_tracks(group))
            takers = [index for index, group in enumerate(groups) if _takes_tracks(group) and not group.count]
            if left > 0 and len(takers) == 1:
                groups[takers[0]] = groups[takers[0]].model_copy(update={"count": left})
        return groups

    def user_ids(self) -> list[str]:
        """List the users.

        Returns:
            Their ids, in order. A group's `id` names its one user, or prefixes its many. Others are u0, u1, ... or,
            with tracks and no place of their own, have the ids of the tracks that they take.
        """
        ids: dict[str, None] = {}
        tracks = tracks_of(self)
        groups = self.groups if tracks else self.users
        free = iter(_unclaimed(tracks, groups) if tracks else ())
        for index, group in enumerate(groups):
            for name in _own_ids(group) or [""] * group.size:
                if tracks and _takes_tracks(group) and not (name := next(free, "")):
                    advice = "give it a count that fits, or an id or a place to keep it off the tracks"
                    raise InputError(f"users[{index}]: too few of the {len(tracks.ids):,} tracks are left; {advice}")
                if (name := name or f"u{len(ids)}") in ids:
                    raise InputError(f"users: duplicate id {name!r}")
                ids[name] = None
        return list(ids)


def tracks_of(scenario: Scenario) -> Tracks | None:
    mobility = scenario.traffic and scenario.traffic.mobility
    return mobility if isinstance(mobility, Tracks) else None


def _own_ids(group: Group) -> list[str]:
    if group.id is None:
        return []
    return [f"{group.id}-{member}" for member in range(group.size)] if group.size > 1 else [group.id]


def _takes_tracks(group: Group) -> bool:
    return group.id is None and group.x_m is None and group.latitude is None


def _unclaimed(tracks: Tracks, groups: list[Group]) -> list[str]:
    """The tracks that have no user's id."""
    named = {name for group in groups for name in _own_ids(group)}
    return [name for name in tracks.ids if name not in named]
