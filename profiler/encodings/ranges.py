"""Refuse a tensor that holds values that its encoding would lose. Halves and bundles both ask here. No torch."""

import numpy as np

from splitcore.errors import InputError

FLOAT16_MOST, LEVELS_MOST = 65504.0, 1e38  # the latter leaves room for a range to be a float32
MASK_SHARE = 0.99  # of a dtype's largest value. Masks use that in place of infinity, and sums may move it a little
HARMLESS = 1e4  # no value below this needs a look

_HALF_STEP = 1 / 510  # of the largest value, with 8 bits


class OutOfRange(InputError):
    """This input cannot cross in this encoding, though others can."""


def check_finite(is_finite: bool) -> None:
    if not is_finite:
        raise OutOfRange("a tensor at the cut holds NaN or infinity, which a bottleneck cannot send")


def check_range(values: np.ndarray, dtype_most: float, as_float16: bool, keeps_special: bool = True) -> None:
    """For a tensor that crosses as float16, or else as levels. Special values are NaN, infinities and masks."""
    sizes = np.abs(values).ravel().astype(np.float64)
    ordinary = sizes[sizes < MASK_SHARE * dtype_most]
    peak = ordinary.max(initial=0)
    if not keeps_special and len(ordinary) < len(sizes) and (peak or np.isnan(sizes).any()):
        _refuse("NaN, infinity or a mask, which this bundle's encoders lose. Export the bundle again")
    elif peak > (most := FLOAT16_MOST if as_float16 else LEVELS_MOST):
        _refuse(f"values beyond {most:g}, which would cross as that. Use float32, or another cut")
    elif peak >= HARMLESS and not as_float16:
        others = ordinary[(ordinary > 0) & (ordinary < peak / 2)]
        if others.size and np.median(others) < _HALF_STEP * peak:
            _refuse("values so large that most others would cross as zero. Use float32, or mask with -inf")


def _refuse(fault: str) -> None:
    raise OutOfRange(f"a tensor at the cut holds {fault}")
