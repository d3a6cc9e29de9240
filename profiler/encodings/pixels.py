"""From a normalised image back to its pixels. No torch: on one small image, NumPy is several times faster."""

from collections.abc import Sequence

import numpy as np

GREY_LEVEL_TOLERANCE = 1e-2


def exact_pixels(floats: np.ndarray, mean: Sequence[float], std: Sequence[float], eps: float) -> np.ndarray | None:
    """None unless they were made from pixels, as nearly as a dtype with this `eps` can hold them."""
    shift, scale = (255 * np.array(values, np.float32).reshape(-1, 1, 1) for values in (mean, std))
    with np.errstate(all="ignore"):
        scaled = floats * scale
        pixels = np.rint(levels := scaled + shift).clip(0, 255)
        is_exact = (np.abs(levels - pixels) < GREY_LEVEL_TOLERANCE + np.abs(scaled) * (eps / 2)).all()
    return pixels.astype(np.uint8) if is_exact else None
