"""`advise --devices`."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from optimizer.fleets.advice import advise_fleet
from optimizer.fleets.devices import Device, ids_of
from splitcore.errors import InputError
from splitcore.profile import Profile
from splitplan import terminal
from splitplan.reports.advice_plots import fleet_figure
from splitplan.reports.figures import save, styled
from splitplan.reports.fleet_text import fleet_lines, mix_grid


def show_fleet_advice(
    devices: Sequence[Device], edge: Profile, settings: dict[str, Any], out: Path, plot: Path, json: bool
) -> None:
    for device, ids in zip(devices, ids_of(devices), strict=True):
        if not (device.uplink_mbps or device.trace):
            raise InputError(f"device {ids[0]!r} has no link; give --uplink-mbps or --trace, or such a column")
    with terminal.progress() as progress:
        plan = advise_fleet(devices, edge, progress=progress, **settings)
    plan.save(out)
    with styled():
        save(fleet_figure(plan), plot)
    if json:
        terminal.show_json(plan.model_dump())
    else:
        terminal.show("\n".join(fleet_lines(plan)))
        terminal.show_table(mix_grid(plan.fleet))
    terminal.wrote(out, plot)
