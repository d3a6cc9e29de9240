"""The schema of a scenario's traffic."""

from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
from pydantic import PlainSerializer, PlainValidator, model_validator

from optimizer.scenarios.tracks import Tracks, read_tracks
from optimizer.scenarios.values import Size, within
from splitcore import limits
from splitcore.errors import InputError, shorten, unknown
from splitcore.files.records import Number, Record, canonical_key

WAYPOINTS = "random-waypoint"

# With no length and no tracks, a replay counts this many seconds: fewer if busy, and more if nearly idle.
_USUAL_S, _SHORTEST_S, _LONGEST_S = 29, 4, 3_600
_AMPLE_REQUESTS, _FEW_REQUESTS = 20_000, 200


def names_waypoints(value: object) -> bool:
    return canonical_key(value).replace("_", "") in ("randomwaypoint", "randomwaypoints")


def _parse_mobility(value: Any) -> Tracks | str | None:
    if value is None or isinstance(value, Tracks):
        return value
    if not isinstance(value, str | Path):
        raise InputError(f"expected {WAYPOINTS}, or the path of a file of tracks, found {shorten(value)}")
    if names_waypoints(value):
        return WAYPOINTS
    if not (Path(value).suffix or Path(value).exists()):
        raise unknown("mobility", Path(value).name, [WAYPOINTS, "a file of tracks"])
    return read_tracks(value)


_AS_PATH = PlainSerializer(lambda value: getattr(value, "path", value), when_used="json")
_Seconds = Annotated[Number, within(0, limits.REPLAY_SECONDS)]
_Milliseconds = Annotated[Number, within(0, 1e3 * limits.REPLAY_SECONDS)]


class Traffic(Record):
    """A scenario's `traffic` keys: how a replay steps through time, how users move, and how often it plans again."""

    slot_ms: Annotated[Number, within(0.01, 100)] = 1
    warm_up_s: _Seconds = 1
    mobility: Annotated[Any, PlainValidator(_parse_mobility), _AS_PATH] = None  # None, WAYPOINTS or Tracks
    handover_ms: _Milliseconds = 40
    seconds: _Seconds | None = None
    replan_s: _Seconds | None = None
    plan_delay_ms: _Milliseconds = 100
    max_gap_s: Size | None = None
    hysteresis_db: Annotated[Number, within(0, 100)] | None = None
    time_to_trigger_ms: _Milliseconds | None = None

    @property
    def has_event_a3(self) -> bool:
        """Whether handovers follow 3GPP's rule. If not, each plan puts each user at its strongest AP."""
        return self.hysteresis_db is not None or self.time_to_trigger_ms is not None

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        if self.seconds is not None and self.seconds <= self.warm_up_s:
            raise InputError(
                f"seconds is {self.seconds:g}, so nothing would be counted after warm_up_s, {self.warm_up_s:g}"
            )
        if self.replan_s is not None and self.replan_s < self.slot_ms / 1e3:
            raise InputError(f"replan_s is {self.replan_s:g}, which is less than a slot of {self.slot_ms:g} ms")
        return self


def expected_requests(rate_hz: np.ndarray, enter_s: np.ndarray, leave_s: np.ndarray, seconds: float) -> np.ndarray:
    """Of each user, in the first so many seconds."""
    return np.asarray(rate_hz * np.maximum(np.minimum(leave_s, seconds) - enter_s, 0))


def mean_rate_hz(traffic: Traffic, rate_hz: np.ndarray, enter_s: np.ndarray, leave_s: np.ndarray) -> float:
    """Of all users together: over the replay or, if that has no length yet, over the tracks."""
    seconds = traffic.seconds or leave_s.max(where=np.isfinite(leave_s), initial=0) or 1
    return max(float(expected_requests(rate_hz, enter_s, leave_s, seconds).sum() / seconds), 1e-9)


def length_s(traffic: Traffic, requests_per_s: float) -> float:
    """How long requests keep coming in a replay."""
    if traffic.seconds is not None:
        return traffic.seconds
    longest_s = min(max(_USUAL_S, _FEW_REQUESTS / requests_per_s), _LONGEST_S)
    return traffic.warm_up_s + round(min(max(_AMPLE_REQUESTS / requests_per_s, _SHORTEST_S), longest_s))


def horizon_s(traffic: Traffic) -> float:
    """For how long after its moment a plan is in force."""
    if traffic.replan_s:
        return traffic.replan_s + traffic.plan_delay_ms / 1e3
    return traffic.seconds or traffic.warm_up_s + _USUAL_S


def check_run(traffic: Traffic, users: int, aps: int, requests_per_s: float, keep_requests: bool = False) -> None:
    """Refuse a replay that would take days, or all memory."""
    seconds = length_s(traffic, requests_per_s)
    if seconds > limits.REPLAY_SECONDS:
        cause = f"the tracks last {seconds:,.0f} s, which is over a replay's limit of {limits.REPLAY_SECONDS:,}"
        raise InputError(f"{cause}; give traffic.seconds to replay their start")
    if seconds <= traffic.warm_up_s:
        raise InputError(f"the tracks end after {seconds:g} s, within the warm-up; lower traffic.warm_up_s")
    limits.check("users x radio.aps, with traffic", users * aps, limits.USERS_TIMES_APS)
    limits.check("requests a second, over all users", round(requests_per_s), limits.REQUESTS_UNDER_WAY)
    limits.check("requests in a replay", round(requests_per_s * seconds), limits.REQUESTS)
    limits.check("users x slots in a replay", round(users * seconds * 1e3 / traffic.slot_ms), limits.USERS_TIMES_SLOTS)
    limits.check("plans in a replay", round(seconds / (traffic.replan_s or seconds)), limits.REPLANS)
    if keep_requests:
        limits.check("requests to keep a row for", round(requests_per_s * seconds), limits.REQUEST_ROWS)
