"""The plan's schema: a scored decision, as a file holds it."""

import math
from typing import Annotated, Any, Literal

from pydantic import Field, PlainSerializer, SerializerFunctionWrapHandler, WrapValidator, model_serializer

from splitcore.errors import unknown
from splitcore.files.records import Integer, JsonFile, Name, Number, OpenRecord

Status = Literal["finished", "time limit", "interrupted"]
# What a replay has not measured is NaN, and null in a file.
Measured = Annotated[
    Number,
    WrapValidator(lambda value, validate: math.nan if value is None else validate(value)),
    PlainSerializer(lambda value: None if math.isnan(value) else value),
]
_EXPECTED = (
    "cost",
    "late_share",
    "mean_latency_ms",
    "p95_latency_ms",
    "dropped_share",
    "mean_energy_j",
    "mean_device_energy_j",
)
EXPECTED_COLUMNS = tuple(f"expected_{name}" for name in _EXPECTED)
_TINY = 2.0**-126
_OVER_TIME = (
    "seconds",
    "replan_s",
    "dropped_share",
    "dropped_share_interval",
    "overloaded",
    "unplanned_users",
    "loads",
    "late_stage",
)


class PlannedUser(OpenRecord):
    """One user's share of a plan. The five resources, the encoding and the server are None on the device.

    On a scheduled radio the subchannels are None too.
    Under traffic its figures are means over its requests, and it is `late` if any of them was.
    """

    id: Name
    ap: Integer
    model: Name | None = None
    cut: Name
    uplink_subchannel: Integer | None = Field(None, ge=0, lt=2**31)
    downlink_subchannel: Integer | None = Field(None, ge=0, lt=2**31)
    uplink_power_dbm: Number | None = Field(None, le=1000)
    downlink_power_dbm: Number | None = Field(None, le=1000)
    edge_units: Number | None = None
    latency_ms: Measured
    energy_j: Measured
    late: bool
    encoding: Name | None = None  # in a plan that has none, the profile's own
    server: Literal["edge", "cloud"] | None = None
    site: Name | None = None  # the AP's name, if the sites have any
    device_energy_j: float | None = None  # the part of `energy_j` that is not the server's or the AP's
    max_leakage: float | None = None  # its limit, to which `run` keeps


class Summary(OpenRecord):
    """Figures over all users. Speed-up and energy reduction are the mean with no offloading over this plan's."""

    users: int
    offloading_share: float
    mean_latency_ms: float
    p95_latency_ms: float
    speedup: float
    mean_energy_j: float
    energy_reduction: float
    late_users: int
    late_share: float
    overrun_ms: float
    edge_units: float
    late_share_1pct_slower: float | None = None  # if every latency were 1% longer
    late_share_5pct_slower: float | None = None
    links_past_256qam: int | None = None  # uplinks and downlinks that carry more than 7.41 bit/s/Hz
    mean_device_energy_j: float | None = None


class GroupFigures(OpenRecord):
    """Means over the users of a group that has an id and a count."""

    id: Name
    users: int
    cost: float
    late_share: float
    mean_latency_ms: float
    mean_energy_j: float
    mean_device_energy_j: float


def gain(local: float, planned: float) -> float:
    """A speed-up or an energy reduction. A profile typed in can make offloading free."""
    return local / max(planned, _TINY)


class Overload(OpenRecord):
    """A stream that comes faster than one of its stages can serve it."""

    id: Name
    frame_rate_hz: float
    stage: Name
    reached_hz: float  # what that stage managed in the replay
    best_hz: float  # the most that any plan could give it, were it alone
    best_stage: Name  # the slowest then


class SharedLoad(OpenRecord):
    """A scheduled link or a pooled edge. A load is the work that an AP was offered over what it can serve."""

    stage: Name
    busiest_ap: int
    load: float  # there
    overloaded_aps: int


class Expected(OpenRecord):
    """A plan's figures by Monte Carlo over the scenario's `uncertainty`, or over time. The intervals are at 95%."""

    draws: int  # over time, the requests that were counted
    cost: float
    cost_interval: tuple[float, float] | None = None
    late_share: float
    late_share_interval: tuple[float, float] | None = None
    mean_latency_ms: float
    p50_latency_ms: float | None = None  # percentiles are over all users in all draws
    p95_latency_ms: float
    p99_latency_ms: float | None = None
    mean_energy_j: float | None = None
    mean_device_energy_j: float | None = None
    mean_latency_interval_ms: tuple[float, float] | None = None
    mean_energy_interval_j: tuple[float, float] | None = None
    mean_device_energy_interval_j: tuple[float, float] | None = None
    groups: list[GroupFigures] = []
    seconds: float | None = None  # these last keys are None for Monte Carlo
    replan_s: float | None = None  # None if the plan was held
    dropped_share: float | None = None
    dropped_share_interval: tuple[float, float] | None = None
    overloaded: list[Overload] | None = None
    unplanned_users: int | None = None  # who came later, and whom no plan ever named
    loads: list[SharedLoad] = []
    late_stage: Name | None = None  # which held up most of the late requests

    @model_serializer(mode="wrap")
    def _without_time(self, plain: SerializerFunctionWrapHandler) -> Any:
        """Monte Carlo figures are written with their own keys alone."""
        left_out = () if self.seconds else _OVER_TIME
        return {key: value for key, value in plain(self).items() if key not in left_out}


class Predicted(OpenRecord):
    """What li-gd-plus expected of its plan, by its model or a pilot run. `expected` is the figure to go by."""

    cost: float
    late_share: float


class Prices(OpenRecord):
    """What the solver was given in place of the scenario's cost: the sum of each price times a plan's figure."""

    cost: float = 0
    latency: float = 0  # for a ms
    energy: float = 0  # for a J
    device_energy: float = 0
    late: float = 0
    units: float = 0


class CheckedLimit(OpenRecord):
    figure: Name  # a key of the summary
    limit: float
    value: float
    interval: tuple[float, float] | None = None
    met: bool


class Snapshot(OpenRecord):
    """A plan under traffic, were all its users to send one request at time 0."""

    cost: float
    lower_bound: float | None = None
    summary: Summary
    latency_ms: list[float]  # of each of the plan's users


class CutTrial(OpenRecord):
    """Li-GD's descent for one cut of one model."""

    model: str
    cut: str
    warm_start: str | None  # the cut whose optimum it started from
    iterations: int
    relaxed_cost: float
    cost: float  # exact, after rounding and repair


class Plan(JsonFile):
    """A feasible decision with its exact score, as `solve` returns it and a plan file holds it.

    Attributes:
        cost: The objective, without unit; lower is better. Under `traffic` it is a replay's, as are the summary and the
            users' figures, and NaN if that was interrupted.
        lower_bound: A cost that no plan can beat, if that was computed. A replay has none.
        solve_s: The time of the search and the bound.
        summary: Means and totals over all users.
        margin: The share of each deadline by which li-gd-plus aimed early.
        expected: The replay's figures with their intervals; or, under `uncertainty`, the means over draws.
        snapshot: Under `traffic`, the `cost`, `lower_bound` and `summary` were all to send one request at time 0.
        groups: The figures of each named group of users, on the same basis as the summary.
        limits: Those that `minimize` was given, each with the plan's figure.
        users: Each user's cut, subchannels, powers in dBm, edge units, `latency_ms` and `energy_j`.
    """

    solver: Name
    status: Status = "finished"
    cost: Measured
    lower_bound: Number | None = None
    solve_s: Number = 0
    scenario_digest: str | None = None
    encodings: dict[str, str] = {}  # by model: its profiles' own encoding, unless they differ
    association: Literal["strongest", "optimize"] = "strongest"  # with the second, the bound holds for any APs
    margin: Number | None = None
    summary: Summary | None = None
    expected: Expected | None = None
    predicted: Predicted | None = None
    snapshot: Snapshot | None = None
    groups: list[GroupFigures] = []
    prices: Prices | None = None
    limits: list[CheckedLimit] = []
    cut_trials: list[CutTrial] = []
    convergence: list[float] = []  # each candidate's exact cost, in order; for li-gd-plus over time, its predicted one
    users: list[PlannedUser] = Field(min_length=1)

    @property
    def gap(self) -> float | None:
        """The most that a better plan could save, as a share of this plan's cost."""
        if self.lower_bound is None:
            return None
        return max(0.0, 1 - self.lower_bound / self.cost) if self.cost else 0.0

    @property
    def snapshot_latencies_ms(self) -> dict[str, float]:
        """By the user's id."""
        latencies_ms = self.snapshot.latency_ms if self.snapshot else [user.latency_ms for user in self.users]
        return {user.id: latency_ms for user, latency_ms in zip(self.users, latencies_ms, strict=False)}

    @property
    def expected_columns(self) -> dict[str, float]:
        """The expected figures as a table has them. With no uncertainty or traffic they are the planned ones."""
        figures = dict(self.expected or {"cost": self.cost, **dict(self.summary or {})})
        return {column: figures.get(column.removeprefix("expected_")) or 0.0 for column in EXPECTED_COLUMNS}

    @property
    def group_columns(self) -> dict[str, float]:
        """Each named group's figures as a table has them, such as `phone.late_share`; expected ones, if any."""
        groups = (self.expected or self).groups
        return {f"{group.id}.{key}": value for group in groups for key, value in group if key != "id"}

    @property
    def interval_columns(self) -> dict[str, float | None]:
        """The ends of the expected cost's and late share's intervals, as a table has them."""
        return {
            f"expected_{name}_{side}": end
            for name in ("cost", "late_share")
            for side, end in zip(
                ("low", "high"), getattr(self.expected, f"{name}_interval", None) or (None, None), strict=True
            )
        }

    def user(self, user_id: str) -> PlannedUser:
        """Look up one user.

        Args:
            user_id: Its id in the scenario.

        Returns:
            Its cut, resources, `latency_ms` and `energy_j`.
        """
        for user in self.users:
            if user.id == user_id:
                return user
        raise unknown("user", user_id, (user.id for user in self.users))

    def __repr__(self) -> str:
        return f"Plan(solver={self.solver!r}, cost={self.cost:.6g}, users={len(self.users)}, status={self.status!r})"

    __str__ = __repr__
