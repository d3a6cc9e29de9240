"""The page of `profile --report`."""

from pathlib import Path

from matplotlib.ticker import EngFormatter

from splitcore.profile import Profile
from splitplan.reports.drawing import styled
from splitplan.reports.models.profile_plots import cuts_figure, has_tradeoff, tradeoff_figure
from splitplan.reports.models.profile_text import batch_grid, encoding_grid, layer_grid, profile_facts
from splitplan.reports.page import Section, Tile, write_page


def write_profile_page(path: Path, profile: Profile) -> None:
    with styled():
        figures = {"FLOPs and bytes per cut": cuts_figure(profile)}
        if has_tradeoff(profile):
            figures["Bytes against accuracy"] = tradeoff_figure(profile)
        summary = Section("Summary", tiles=_tiles(profile), facts=profile_facts(profile))
        cuts = Section("Cuts", figures=figures)
        grids = {"Encodings": encoding_grid(profile), "Batches": batch_grid(profile)}
        measured = [Section(title, grid=grid) for title, grid in grids.items() if grid.rows]
        layers = Section("Layers", grid=layer_grid(profile))
        write_page(path, f"Profile of {profile.model}", [summary, cuts, *measured, layers])


def _tiles(profile: Profile) -> list[Tile]:
    counts = {"MACs": profile.macs, "FLOPs": profile.cuts[-1].device_flops, "Parameters": profile.parameters}
    short = EngFormatter(places=1)
    tiles = [Tile(label, short(count), f"{count:,}") for label, count in counts.items() if count is not None]
    return [*tiles, Tile("Cuts", f"{len(profile.cuts):,}", f"Tensors are sent as {profile.encoding}")]
