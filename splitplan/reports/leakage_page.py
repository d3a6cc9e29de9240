"""Some pictures beside what each split option gives back of them."""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.figure import Figure

from splitcore.profile import Profile
from splitplan.reports.figures import styled
from splitplan.reports.grid import cut_label
from splitplan.reports.page import Section, write_page
from splitplan.reports.profile_text import leakage_grid, profile_facts

if TYPE_CHECKING:
    from profiler.leakage import Reconstructions

_WIDTH_IN = 9
_ROWS = "The originals are above, and what was rebuilt is below."


def write_leakage_page(path: Path, profile: Profile, found: "Reconstructions") -> None:
    rebuilt = {cut_label(*key, profile.encoding): each for key, each in found.by_option.items()}
    rebuilt["The mean picture, for which nothing is sent"] = found.mean_picture
    sections = [Section("Scores", grid=leakage_grid(profile), facts=profile_facts(profile))]
    with styled():
        for name, (leakage, pictures) in rebuilt.items():
            line = f"SSIM {leakage.ssim:.3f}, PSNR {leakage.psnr_db:.1f} dB. {_ROWS}"
            sections.append(Section(name, [line], figures={f"Rebuilt from {name}": _rows(found.originals, pictures)}))
        write_page(path, f"What the cuts of {profile.model} give away", sections)


def _rows(*rows: np.ndarray) -> Figure:
    """Each is uint8 [pictures, channels, height, width]."""
    sheet = np.block([list(row) for row in rows]).transpose(1, 2, 0)
    figure = Figure((_WIDTH_IN, _WIDTH_IN * sheet.shape[0] / sheet.shape[1]))
    figure.set_layout_engine("none")
    axes = figure.add_axes((0, 0, 1, 1))
    axes.imshow(sheet.squeeze(), cmap="gray", vmin=0, vmax=255)
    axes.set_axis_off()
    return figure
