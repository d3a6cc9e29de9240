"""The devices of a fleet, as the user describes them."""

from collections.abc import Mapping, Sequence
from functools import cache, partial
from pathlib import Path
from typing import Annotated, Any

from optimizer.fleets.schema import Stream
from optimizer.scenarios.loading import find_profile, relative_to
from optimizer.scenarios.values import Delay, Size, within
from splitcore import limits
from splitcore.errors import InputError, located
from splitcore.files.records import Integer, Name, Number
from splitcore.files.table import read_table
from splitcore.profile import Profile


class Device(Stream):
    """One device of a fleet, or `count` that are alike, for `advise_fleet`.

    Attributes:
        frame_rate_hz: Its requests a second.
        deadline_ms: From a request's arrival to its answer.
        arrivals: "periodic", with a random phase, or "poisson".
        uplink_mbps: Its link's rate, in Mbit/s; or else
        trace: a file with a recording of it, and `trace_units` where that does not state them.
        id: Several get "-1", "-2", ... after it. None: devices are numbered from 1.
        profile: Measured on it. None: the server's serves for it too.
        slowdown: Multiplies that profile's times.
        rtt_ms: The round trip.
        downlink_mbps: As in `Conditions`.
        max_accuracy_drop: As in `Conditions`.
        keep_input_private: As in `Conditions`.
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
    cut: Name | None = None
    encoding: Name | None = None


_LINK = {"uplink_mbps", "trace"}
_TEXT = {"id", "profile", "arrivals", "trace", "trace_units", "keep_input_private", "cut", "encoding"}
_ALIASES = {"name": "id", "device": "id", "device_id": "id", "fps": "frame_rate_hz", "device_slowdown": "slowdown"}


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
