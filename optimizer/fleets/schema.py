"""The advice for a fleet, with all that is needed to replay it or to run it as a load test."""

from typing import Annotated, Any, Self

from pydantic import Field, model_validator

from optimizer.scenarios.values import Size, one_of, within
from splitcore import limits
from splitcore.errors import InputError, unknown
from splitcore.files.records import Count, Integer, JsonFile, Name, NonNegative, Number, Record
from splitcore.profile import Batches, Share
from splitcore.scheduler import BATCH, QUEUE
from splitcore.split_option import SplitOption

PERCENTILES = 50, 95, 99
_OPTION_KEYS: tuple[str, ...] = "cut", "encoding", "device_ms", "upload_bytes", "return_ms", "accuracy", "sends_input"
_OPTION_KEYS += "upload_spread", "device_spread", "device_energy_j", "leakage"
_OPTION_KEYS += "key_frame_bytes", "key_frame_share", "skipped_share"


class RequestStream(Record):
    """A device's requests, and the link that they take. With neither a rate nor a trace, an upload takes no time."""

    frame_rate_hz: Annotated[Number, within(1e-4, 1e4)]
    deadline_ms: Annotated[Number, within(0.001, 1e6)]
    arrivals: Annotated[str, one_of("arrivals", "periodic", "poisson")] = "periodic"
    uplink_mbps: Size | None = None
    trace: Name | None = None
    trace_units: Name | None = None
    skip_unchanged: Annotated[Number, within(0, 1)] | None = None

    @model_validator(mode="after")
    def _check_link(self) -> Self:
        if self.uplink_mbps and self.trace:
            raise InputError("give either uplink_mbps or trace")
        return self


class TailTimes(Batches):
    """The server's times for one split option."""

    cut: Name
    encoding: Name


class SharedServer(Record):
    """With the flags of `serve`."""

    engine: Name | None = None  # whose times the tails have, if that is known
    workers: Annotated[Integer, within(1, 1024)] = 1
    batch: Annotated[Integer, Field(ge=1)] = BATCH
    queue: Annotated[Integer, Field(ge=1)] = QUEUE
    tails: list[TailTimes] = []


class LatencyStats(Record):
    """Of the requests after the warm-up. A refused one is not on time, and has no latency."""

    on_time_share: Share | None = None  # None with no request
    p50_latency_ms: float | None = None
    p95_latency_ms: float | None = None
    p99_latency_ms: float | None = None


class PlannedDevice(LatencyStats, RequestStream):
    """A device with the stored keys of its split option."""

    id: Name
    cut: Name
    encoding: Name | None
    device_ms: NonNegative
    upload_bytes: NonNegative = 0
    return_ms: NonNegative = 0
    accuracy: Share | None = None
    sends_input: bool = False
    upload_spread: NonNegative = 0
    device_spread: NonNegative = 0
    key_frame_bytes: NonNegative = 0
    key_frame_share: Share = 0
    skipped_share: Share = 0
    device_energy_j: NonNegative = 0  # 0 unless the advice was asked about energy
    leakage: Number | None = None
    max_leakage: Share | None = None  # the device's limit, to which `run` and `loadtest` hold it

    @staticmethod
    def keys_of(option: SplitOption) -> dict[str, Any]:
        return {key: getattr(option, key) for key in _OPTION_KEYS}

    @property
    def option(self) -> SplitOption:
        return SplitOption(**{key: getattr(self, key) for key in _OPTION_KEYS})


class CapacityPoint(Record):
    """The shares on time that so many devices can count on, as for the capacity."""

    devices: Count
    advised: Share
    sending_input: Share | None  # None if some device may not
    on_device: Share | None


class Fleet(LatencyStats):
    """The advised mix. Each `most_` is None if there is no limit, or if that choice is not allowed."""

    devices: list[PlannedDevice] = Field(min_length=1)
    server: SharedServer
    servers: Annotated[Integer, within(1, limits.SERVERS)] = 1  # alike, behind a balancer that takes them in turn
    shared_uplink: bool = False
    server_busy_share: NonNegative = 0
    mean_batch: NonNegative | None = None
    on_time: Share | None = None  # the share that was asked for
    most_devices: Count | None = None
    most_sending_input: Count | None = None
    most_on_device: Count | None = None
    servers_needed: Count | None = None  # for these devices; None if no number is enough
    full_first: str | None = None  # "device", "uplink" or "server"
    curve: list[CapacityPoint] = []

    @model_validator(mode="after")
    def _check_tails(self) -> Self:
        timed = {(tail.cut, tail.encoding) for tail in self.server.tails}
        for device in self.devices:
            if device.encoding and (device.cut, device.encoding) not in timed:
                raise InputError(f"device {device.id!r}: server.tails has no times for its cut and encoding")
        return self

    def alike(self) -> list[list[PlannedDevice]]:
        """The devices, in groups that differ only in their ids and by chance."""
        groups: dict[str, list[PlannedDevice]] = {}
        for device in self.devices:
            groups.setdefault(device.model_dump_json(exclude={"id", *LatencyStats.model_fields}), []).append(device)
        return list(groups.values())


class FleetPlan(JsonFile):
    """What `advise_fleet` found.

    Attributes:
        model: The profile's.
        fleet: `on_time_share`, `p50_latency_ms`, `p95_latency_ms`, `p99_latency_ms`, `most_devices`,
            `servers_needed` and `full_first`; each of its `devices` with `id`, `cut`, `encoding` and its own figures;
            and the `curve` of the plot.
    """

    model: Name
    fleet: Fleet

    def device(self, name: str) -> PlannedDevice:
        """Find a device.

        Args:
            name: Its id.

        Returns:
            Its cut, its encoding and its figures.
        """
        by_id = {device.id: device for device in self.fleet.devices}
        if name not in by_id:
            raise unknown("device", name, by_id)
        return by_id[name]
