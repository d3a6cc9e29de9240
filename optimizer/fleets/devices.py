"""The devices of a fleet, as the user describes them, and the split options that each is allowed."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Annotated, Any

from optimizer.advice import Conditions, predict, ranked
from optimizer.fleets.schema import RequestStream, TailTimes
from optimizer.scenarios.files import find_profile, relative_to
from optimizer.scenarios.values import Delay, Size, within
from splitcore import limits
from splitcore.errors import InputError, located, unknown
from splitcore.files.records import Integer, Name, Number
from splitcore.files.table import read_table
from splitcore.profile import Profile
from splitcore.split_option import OptionLimits, SplitOption, decode_s, warn_of_other_frame_rate, with_skipping

_NORMAL_IQR, _NORMAL_P95 = 1.349, 1.645  # in standard deviations

_LINK = {"uplink_mbps", "trace"}
_TEXT = {"id", "profile", "arrivals", "trace", "trace_units", "keep_input_private", "cut", "encoding"}
_ALIASES = {"name": "id", "device": "id", "device_id": "id", "fps": "frame_rate_hz", "device_slowdown": "slowdown"}


class Device(RequestStream):
    """One device of a fleet, or `count` that are alike, for `advise_fleet`.

    Attributes:
        frame_rate_hz: Its requests a second.
        deadline_ms: From a request's arrival to its answer.
        arrivals: "periodic", with a random phase, or "poisson".
        uplink_mbps: Its link's rate, in Mbit/s; or else
        trace: a file with a recording of it, and `trace_units` where that does not state them.
        skip_unchanged: As for `Client`. The profile must have measured that threshold.
        id: Several get "-1", "-2", ... after it. None: devices are numbered from 1.
        profile: Measured on it. None: the server's serves for it too.
        slowdown: Multiplies that profile's times.
        rtt_ms: The round trip.
        downlink_mbps: As in `Conditions`.
        max_accuracy_drop: As in `Conditions`.
        keep_input_private: As in `Conditions`.
        max_leakage: As in `Conditions`.
        cut: Leaves it no other; and likewise `encoding`.
    """

    id: Name | None = None
    count: Annotated[Integer, within(1, limits.DEVICES)] = 1
    profile: Profile | None = None
    slowdown: Size = 1
    rtt_ms: Delay = 0
    downlink_mbps: Size | None = None
    max_accuracy_drop: Annotated[Number, within(0, 1)] | None = None
    keep_input_private: bool = False
    max_leakage: Annotated[Number, within(0, 1)] | None = None
    cut: Name | None = None
    encoding: Name | None = None


def read_devices(path: str | Path, defaults: Mapping[str, Any]) -> list[Device]:
    """A row for each. `defaults` fill the empty cells. Files are named from the table's folder."""
    columns, folder = list(Device.model_fields), Path(path).parent
    rows = read_table(path, columns, set(columns) - _TEXT, limits.DEVICES, _ALIASES)
    if not rows:
        raise InputError(f"{path}: the table has a header but no devices")
    profile_named, devices = cache(partial(find_profile, folder=folder)), []
    for line, cells in rows:
        with located(f"{path}: line {line}"):
            own: dict[str, Any] = dict(cells)
            if "profile" in cells:
                own["profile"] = profile_named(cells["profile"])
            if "trace" in cells:
                own["trace"] = str(relative_to(folder, cells["trace"]))
            given = {key: value for key, value in defaults.items() if key not in _LINK or _LINK.isdisjoint(cells)}
            devices.append(Device.parse(given | own))
    with located(path):
        ids_of(devices)
    return devices


def ids_of(devices: Sequence[Device]) -> list[list[str]]:
    limits.check("devices", sum(device.count for device in devices), limits.DEVICES)
    ids: list[list[str]] = []
    seen: set[str] = set()
    for device in devices:
        if device.id is None:
            names = [str(len(seen) + number) for number in range(1, device.count + 1)]
        else:
            names = [f"{device.id}-{n}" for n in range(1, device.count + 1)] if device.count > 1 else [device.id]
        if twice := seen.intersection(names):
            raise InputError(f"two devices have the id {min(twice)!r}")
        seen.update(names)
        ids.append(names)
    return ids


def options_of(device: Device, edge: Profile) -> list[SplitOption]:
    """What `advise` ranks for it alone. Where the server's batches were timed, only the cuts at which they were."""
    profile, skipped_share = device.profile or edge, 0.0
    if device.skip_unchanged is not None:
        profile, skipped_share = with_skipping(profile, device.skip_unchanged, device.max_accuracy_drop)
    stated = device.model_dump(include={"downlink_mbps", "rtt_ms", *OptionLimits._fields})
    link = Conditions.model_construct(uplink_mbps=math.inf, device_slowdown=device.slowdown, **stated)
    batched, listed = {cut.name for cut in edge.cuts if cut.batches}, {cut.name for cut in profile.cuts}
    timing = profile.timing
    device_spread = timing.model_iqr_ms / timing.model_ms / _NORMAL_IQR if timing and timing.model_ms else 0
    options = [
        replace(
            option,
            # A minimum cut that the profile does not list is no part of the baseline in which all send the input.
            sends_input=option.sends_input and option.cut in listed,
            device_energy_j=0,
            upload_spread=_upload_spread(option),
            skipped_share=skipped_share,
            device_spread=device_spread,
        )
        for option in ranked(profile, edge, link, "latency").ranking
        if not (batched and option.encoding) or option.cut in batched or option.cut == device.cut
    ]
    warn_of_other_frame_rate(profile, device.frame_rate_hz, options)
    return options


def with_energies(
    options: Sequence[SplitOption], device: Device, result_bytes: int, link: Conditions, goal: str
) -> list[SplitOption]:
    """Those within the limit on energy. `link` has the device's mean rate, and the powers."""
    link = link.model_copy(update=device.model_dump(include={"downlink_mbps", "frame_rate_hz"}))
    energies_j = [predict(option, result_bytes, option.device_ms, 0, link).device_energy_j for option in options]
    least_j, most_j = min(energies_j), link.max_device_energy_j or math.inf
    if least_j > most_j:
        raise InputError(f"no split option meets the limit on energy; the least takes {least_j:.3g} J")
    return [
        replace(option, device_energy_j=x, energy_excess=1 - least_j / max(x, 1e-300) if goal == "energy" else None)
        for option, x in zip(options, energies_j, strict=True)
        if x <= most_j
    ]


def _upload_spread(option: SplitOption) -> float:
    """Of the log-normal with the measured mean and 95th percentile, or of the nearest one."""
    if not (option.codec and option.other_frame_bytes and (p95_bytes := option.codec.upload_bytes_p95)):
        return 0
    log_ratio = max(math.log(p95_bytes / option.other_frame_bytes), 0)
    return _NORMAL_P95 - math.sqrt(max(_NORMAL_P95**2 - 2 * log_ratio, 0))


def tail_times(option: SplitOption, edge: Profile, slowdown: float = 1) -> TailTimes:
    """The requests of a batch are decoded one after another."""
    batches = next((cut.batches for cut in edge.cuts if cut.name == option.cut), None)
    times_ms = [max(option.edge_ms, 1e-6)]
    if batches:
        decode_ms = 1e3 * decode_s(edge, option)
        times_ms = [time_ms + size * decode_ms for size, time_ms in zip(batches.sizes, batches.time_ms, strict=True)]
    return TailTimes(
        cut=option.cut,
        encoding=str(option.encoding),
        sizes=batches.sizes if batches else [1],
        time_ms=[slowdown * time_ms for time_ms in times_ms],
        spread=batches.spread if batches else 0,
        handling_ms=slowdown * batches.handling_ms if batches else 0,
    )


def pinned(device: Device, options: list[SplitOption]) -> list[SplitOption]:
    """Those that agree with its `cut` and `encoding`. All on the device agrees with any encoding."""
    if device.cut:
        if device.cut not in (cuts := dict.fromkeys(option.cut for option in options)):
            raise unknown("cut, or one that is not open to this device:", device.cut, cuts)
        options = [option for option in options if option.cut == device.cut]
    if device.encoding and (encodings := dict.fromkeys(option.encoding for option in options if option.encoding)):
        if device.encoding not in encodings:
            raise InputError(f"{unknown('encoding', device.encoding, encodings)}. A lossy one needs max_accuracy_drop")
        options = [option for option in options if option.encoding in (None, device.encoding)]
    return options
