"""Given channel gains: read from an .npz file and checked."""

import math
import tokenize
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from splitcore import limits
from splitcore.errors import InputError, located

LINKS = ("uplink", "downlink")
Shape = tuple[int, int, int]

_LOOKS_LIKE_DB = 20  # no passive channel has such a median gain; a path loss in dB does
_DAMAGED = (ValueError, EOFError, RuntimeError, SyntaxError, zipfile.BadZipFile, zlib.error, tokenize.TokenError)


def read_gains(path: Path, shape: Shape) -> dict[str, np.ndarray]:
    with located(f"radio.gains: {path}"):
        limits.check("users x aps x subchannels of given gains", math.prod(shape), limits.GIVEN_GAINS)
        try:
            with zipfile.ZipFile(path) as archive:
                return checked({link: _read_array(archive, link, shape) for link in LINKS}, shape)
        except InputError:
            raise
        except OSError as error:
            raise InputError(f"cannot read the file: {error.strerror or error}") from None
        except _DAMAGED as error:
            raise InputError(f"not a whole .npz file, as numpy.savez writes: {error}") from None


def _read_array(archive: zipfile.ZipFile, link: str, shape: Shape) -> np.ndarray:
    if f"{link}.npy" not in archive.namelist():
        raise InputError(f"no array {link!r}; the file needs `uplink` and `downlink`")
    npy = np.lib.format
    with archive.open(f"{link}.npy") as file:  # the header first, so that a wrong array takes no memory
        read_header = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
        found, _, dtype = read_header(file)
        _check_layout(link, found, dtype, shape)
        file.seek(0)
        return npy.read_array(file, allow_pickle=False)


def _check_layout(link: str, found: tuple[int, ...], dtype: np.dtype[Any], shape: Shape) -> None:
    if found != shape:
        raise InputError(f"{link} has shape {found}; expected users x aps x subchannels = {shape}")
    if dtype.kind not in "fiu":
        raise InputError(f"{link} holds {dtype} values; expected real power gains, abs(h)**2")


def checked(gains: Mapping[str, Any], shape: Shape) -> dict[str, np.ndarray]:
    """Return both links as float64 arrays of linear power gains, or say why they are not."""
    if set(gains) != set(LINKS):
        raise InputError("expected the two arrays `uplink` and `downlink`")
    arrays = {link: np.asarray(gains[link]) for link in LINKS}
    for link, array in arrays.items():
        _check_layout(link, array.shape, array.dtype, shape)
        if not np.isfinite(array).all():
            raise InputError(f"{link} holds NaN or infinity")
        if array.min() < 0:
            raise InputError(f"{link} holds negative values; if they are in dB, give 10**(dB/10)")
        if (array > _LOOKS_LIKE_DB).mean() > 0.5:
            raise InputError(f"{link} looks like path loss in dB; give linear power gains, 10**(-dB/10)")
    return {link: array.astype(float, copy=False) for link, array in arrays.items()}
