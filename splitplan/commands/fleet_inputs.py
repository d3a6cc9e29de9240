"""From `--devices` and the flags beside it to the devices of a fleet."""

import re
from pathlib import Path
from typing import TYPE_CHECKING, Any

from splitcore import limits
from splitcore.errors import InputError

if TYPE_CHECKING:
    from optimizer.fleets.devices import Device
    from optimizer.fleets.schema import Fleet

_NEEDED = "frame_rate_hz", "deadline_ms"


def count_in(devices: str) -> int | None:
    """None if it names a table."""
    return int(devices) if re.fullmatch(r"\s*[-+]?[0-9]{1,18}\s*", devices) else None


def devices_from(devices: str, **flags: Any) -> "list[Device]":
    """The flags are keys of a `Device`, and None where they were not given. In a table they fill the empty cells."""
    from optimizer.fleets.devices import Device, read_devices

    given = {key: str(value) if key == "trace" else value for key, value in flags.items() if value is not None}
    if (count := count_in(devices)) is None:
        return read_devices(devices, given)
    if lacking := [flag_of(key) for key in _NEEDED if key not in given]:
        raise InputError(f"--devices needs {' and '.join(lacking)}")
    return [Device.parse(given | {"count": count})]


def planned_fleet(path: Path, plan: object, devices: str | None) -> "Fleet":
    """The plan's devices; or so many as `--devices` says, in the plan's proportions."""
    from optimizer.fleets.schema import FleetPlan
    from optimizer.fleets.search import lined_up

    if not isinstance(plan, FleetPlan):
        raise InputError(f"{path} is a network's plan; --devices takes one from `advise --devices`")
    if devices is None or (count := count_in(devices)) == len(plan.fleet.devices):
        return plan.fleet
    if count is None or not 1 <= count <= limits.PLAYED_DEVICES:
        raise InputError(f"beside a plan, --devices is a number from 1 to {limits.PLAYED_DEVICES:,}; found {devices}")
    kinds = plan.fleet.alike()
    chosen = [kinds[kind][0] for kind in lined_up(list(map(len, kinds)), count)]
    numbered = [device.model_copy(update={"id": str(number)}) for number, device in enumerate(chosen, 1)]
    return plan.fleet.model_copy(update={"devices": numbered})


def refuse_unless(applies: bool, reason: str, **flags: object) -> None:
    """A flag that would do nothing is more likely a mistake."""
    if not applies and (given := [key for key, value in flags.items() if value is not None and value is not False]):
        raise InputError(f"{flag_of(given[0])} {reason}")


def flag_of(key: str) -> str:
    return f"--{key.replace('_', '-')}"
