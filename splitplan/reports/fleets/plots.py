"""The plot of `advise --devices`."""

from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from optimizer.fleets.schema import FleetPlan
from splitplan.reports.drawing import PALETTE, clipped, panels

_LINES = {"advised": ("the advised mix", "o-"), "sending_input": ("all send the input", "s--")}
_LINES["on_device"] = "all stay on the device", "^:"


def fleet_figure(plan: FleetPlan) -> Figure:
    (figure, (axes,)), fleet = panels(), plan.fleet
    counts = [point.devices for point in fleet.curve]
    for colour, (key, (label, style)) in zip(PALETTE, _LINES.items(), strict=False):
        if None not in (shares := [getattr(point, key) for point in fleet.curve]):
            axes.plot(counts, shares, style, color=colour, label=label, markersize=4)
    if fleet.on_time:
        axes.axhline(fleet.on_time, color="black", linewidth=0.6)
    axes.axvline(len(fleet.devices), color=PALETTE[3], linewidth=1, label=f"your {len(fleet.devices):,}")
    if fleet.most_devices:
        axes.axvline(fleet.most_devices, color=PALETTE[5], linewidth=1, label=f"the most: {fleet.most_devices:,}")
    axes.set(xlabel="Devices", ylabel="On time", ylim=(-0.03, 1.03), title=f"{clipped(plan.model)} on one server")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    figure.legend(loc="outside right center")
    return figure
