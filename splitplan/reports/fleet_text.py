"""The advice for a fleet, and a load test of it, in words and tables."""

from collections.abc import Sequence
from statistics import fmean
from typing import TYPE_CHECKING, Any

from optimizer.fleets.queueing import Outcomes
from optimizer.fleets.schema import PERCENTILES, Fleet, FleetPlan, LatencyStats, PlannedDevice
from splitcore import limits
from splitplan.reports.advice_text import option_name
from splitplan.reports.grid import Grid, figure, labelled_lines

if TYPE_CHECKING:
    from splitplan.client.load_test import MeasuredOutcomes

_MOST_ROWS = 20
_FULL = {"device": "the devices' own computing", "uplink": "the uplink", "server": "the server"}


def _share(value: float | None) -> str:
    return "-" if value is None else f"{value:.1%}"


def _ms(value: float | None) -> str:
    return "-" if value is None else figure(value)


def _devices(count: int) -> str:
    return f"{count:,} device{'s' * (count != 1)}"


def fleet_lines(plan: FleetPlan) -> list[str]:
    fleet = plan.fleet
    latencies = ", ".join(f"p{x} {_ms(getattr(fleet, f'p{x}_latency_ms'))} ms" for x in PERCENTILES)
    server = f"busy {fleet.server_busy_share:.0%} of the time, with batches of {figure(fleet.mean_batch or 0)}"
    facts = {"Latency": latencies if fleet.p50_latency_ms is not None else "no request is answered"}
    if energy_j := fmean(device.device_energy_j for device in fleet.devices):
        facts["Energy"] = f"mean {figure(energy_j)} J on a device, for a request"
    server = f"{fleet.server.engine}, " * bool(fleet.server.engine) + f"{server} on average"
    label = "Server" if fleet.servers == 1 else f"{fleet.servers:,} servers"
    facts |= {label: server if fleet.mean_batch else "not used", **_capacity(fleet)}
    first = f"{plan.model} on {_devices(len(fleet.devices))}: {_share(fleet.on_time_share)} on time"
    return [first, *labelled_lines(facts)]


def _capacity(fleet: Fleet) -> dict[str, str]:
    def held(most: int | None) -> str:
        return f"over {limits.DEVICES:,}" if most is None else f"{most:,}" if most else "none"

    asked = f"with {100 * (fleet.on_time or 0):g}% on time"
    baselines = [f"{held(fleet.most_sending_input)} if all send the input"] * (fleet.curve[0].sending_input is not None)
    if fleet.curve[0].on_device is not None and fleet.most_on_device is None:
        return {"Holds": "; ".join([f"any number {asked}, since each can do without the server", *baselines])}
    baselines += [f"{held(fleet.most_on_device)} if all stay on the device"] * (fleet.curve[0].on_device is not None)
    facts = {"Holds": "; ".join([f"{held(fleet.most_devices)} {asked}", *baselines])}
    needed = fleet.servers_needed
    facts["Needs"] = "more than servers can give" if needed is None else f"{needed:,} server{'s' * (needed != 1)}"
    if fleet.full_first:
        facts["Limit"] = _FULL[fleet.full_first] + (" is full first" if fleet.most_devices else ", even for one device")
    return facts


def mix_grid(fleet: Fleet) -> Grid:
    """Devices that are alike share a row. Of many rows, those least on time are shown."""
    groups = fleet.alike()
    shown = sorted(groups, key=lambda group: _mean_share(group) or 0)[:_MOST_ROWS] if groups[_MOST_ROWS:] else groups
    rows = [
        [
            first.id + f" ... {group[-1].id}" * (len(group) > 1),
            option_name(first.cut, first.encoding),
            f"{len(group):,}",
            f"{first.upload_bytes:,.0f}",
            figure(first.device_ms),
            _share(_mean_share(group)),
            _ms(max((each.p99_latency_ms for each in group if each.p99_latency_ms is not None), default=None)),
        ]
        for group in shown
        for first in group[:1]
    ]
    if left_out := len(fleet.devices) - sum(map(len, shown)):
        rows.append(["the others", "in the plan's file", f"{left_out:,}", "", "", "", ""])
    return Grid(["Devices", "Cut", "Count", "Bytes", "Device ms", "On time", "Worst p99 ms"], rows, 2)


def _mean_share(devices: Sequence[PlannedDevice]) -> float | None:
    shares = [device.on_time_share for device in devices if device.on_time_share is not None]
    return fmean(shares) if shares else None


def load_test_record(
    name: str,
    devices: Sequence[PlannedDevice],
    seconds: float,
    auto: bool,
    predicted: Outcomes,
    measured: "MeasuredOutcomes",
) -> dict[str, Any]:
    """With `auto`, the prediction is still for the advised mix."""

    def both(which: Any) -> dict[str, Any]:
        sides = {"predicted": predicted, "measured": measured}
        return {side: LatencyStats(**outcomes.stats(which)).model_dump() for side, outcomes in sides.items()}

    options = [
        {"cut": cut, "encoding": encoding, "requests": n} for (cut, encoding), n in measured.by_option.most_common()
    ]
    return {
        "model": name,
        "seconds": seconds,
        "auto": auto,
        "requests": len(measured.device),
        **both(slice(None)),
        "dropped": dict(measured.dropped.most_common()),
        "ways": options,
        "kept_schedule": measured.kept_schedule,
        "schedule_lag_ms": 1e3 * measured.lag_s,
        "devices": [
            {"id": device.id, "cut": device.cut, "encoding": device.encoding, **both(own)}
            for device, own in zip(devices, measured.by_device(len(devices)), strict=True)
        ],
    }


def load_test_lines(record: dict[str, Any]) -> list[str]:
    on = f"{record['model']} on {_devices(len(record['devices']))}{' with --cut auto' * record['auto']}"
    counted = f"{_share(record['measured']['on_time_share'])} of {record['requests']:,} requests on time"
    return [f"{on}: {counted}", *(f"Dropped {count:,}: {reason}" for reason, count in record["dropped"].items())]


def load_test_grids(record: dict[str, Any]) -> list[Grid]:
    sides = record["predicted"], record["measured"]
    rows = [["On time", *(_share(side["on_time_share"]) for side in sides)]]
    rows += [[f"Latency p{x}, ms", *(_ms(side[f"p{x}_latency_ms"]) for side in sides)] for x in PERCENTILES]
    options = [
        [option_name(x["cut"], x["encoding"]), _share(x["requests"] / record["requests"])] for x in record["ways"]
    ]
    predicted = "Advised mix, predicted" if record["auto"] else "Predicted"
    return [Grid(["", predicted, "Measured"], rows), Grid(["Cut", "Of the requests"], options)]
