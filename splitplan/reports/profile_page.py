"""The page of `profile --report`."""

from pathlib import Path

from splitcore.profile import Profile
from splitplan.reports.drawing import styled
from splitplan.reports.page import Section, write_page
from splitplan.reports.profile_plots import cuts_figure, has_tradeoff, tradeoff_figure
from splitplan.reports.profile_text import encoding_grid, layer_grid, profile_lines


def write_profile_page(path: Path, profile: Profile) -> None:
    with styled():
        figures = {"FLOPs and bytes per cut": cuts_figure(profile)}
        if has_tradeoff(profile):
            figures["Bytes against accuracy"] = tradeoff_figure(profile)
        cuts = Section("Cuts", profile_lines(profile), figures=figures)
        encodings = [Section("Encodings", grid=grid)] if (grid := encoding_grid(profile)).rows else []
        layers = Section("Layers", grid=layer_grid(profile))
        write_page(path, f"Profile of {profile.model}", [cuts, *encodings, layers])
