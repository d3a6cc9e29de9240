"""The schema of a replay's result."""

from typing import Any

from pydantic import Field

from optimizer.plans.schema import Expected
from splitcore.files.records import Name, OpenRecord

Interval = tuple[float, float] | None


class ReplayedUser(OpenRecord):
    """Means over its counted requests; None if it had none."""

    id: Name
    deadline_ms: float
    planned_latency_ms: float | None  # None if it is not in the first plan
    requests: int
    cost: float | None = None
    late_share: float | None = None
    dropped_share: float | None = None
    mean_latency_ms: float | None = None
    p95_latency_ms: float | None = None
    mean_energy_j: float | None = None
    mean_device_energy_j: float | None = None


class StageFigures(OpenRecord):
    """Over all counted requests."""

    stage: Name
    mean_wait_ms: float
    mean_service_ms: float
    late_requests: int  # that were held up here
    dropped_requests: int


class Moment(OpenRecord):
    """The requests that arrived in a short time, whose middle is `time_s`."""

    time_s: float
    requests: int
    late_share: float | None = None
    dropped_share: float | None = None
    mean_latency_ms: float | None = None
    p95_latency_ms: float | None = None
    waiting: dict[str, float]  # by stage, the mean number in all users' queues


class Replay(Expected):
    """What `simulate` found over time: the fields of `Expected`, and where, when and to whom it happened.

    Attributes:
        requests: How many were counted, after the warm-up.
        plans: How many were made, the first included.
        late_stage: The stage that held up most of the late requests; None if none was late.
        stages: Waits, service times and the late and dropped requests of the device, uplink, edge and downlink.
        timeline: Latency, late share and queues at up to 120 times.
        latency_percentiles_ms: Pairs of a percentage and its latency, over all counted requests.
        users: Each user's figures.
        request_table: With `keep_requests`, a column of values for each name, with a row for each request.
    """

    solver: Name
    seed: int
    warm_up_s: float
    requests: int
    plan_delay_ms: float
    plans: int
    handovers: int
    planned_cost: float
    planned_late_share: float
    p50_latency_interval_ms: Interval
    p95_latency_interval_ms: Interval
    p99_latency_interval_ms: Interval
    stages: list[StageFigures]
    timeline: list[Moment]
    latency_percentiles_ms: list[tuple[float, float]]
    users: list[ReplayedUser]
    request_table: dict[str, Any] | None = Field(None, exclude=True)

    def __repr__(self) -> str:
        return f"Replay(cost={self.cost:.6g}, late_share={self.late_share:.4g}, requests={self.requests})"

    __str__ = __repr__
