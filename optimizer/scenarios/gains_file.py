"""Given channel gains: read from an .npz, .npy or .mat file, checked, and turned into power gains."""

import math
import struct
import tokenize
import zipfile
import zlib
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

import numpy as np

from splitcore import limits
from splitcore.errors import InputError, located
from splitcore.files.records import match_key

LINKS = ("uplink", "downlink")
Shape = tuple[int, int, int]

_LOOKS_LIKE_DB = 20  # no passive channel has such a median gain; a path loss in dB does
_DAMAGED = (
    *(ValueError, TypeError, IndexError, EOFError, RuntimeError, SyntaxError),
    *(zipfile.BadZipFile, zlib.error, struct.error, tokenize.TokenError),
)
_MATLAB_NUMBERS = {"double", "single", *(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64))}


def read_gains(path: Path, shape: Shape, unit: str = "power") -> dict[str, np.ndarray]:
    """Both links, as the file has them. `checked` converts them."""
    suffix = path.suffix.lower() if path.suffix.lower() in (".npy", ".mat") else ".npz"
    with located(f"radio.gains: {path}"):
        limits.check("users x aps x subchannels of given gains", math.prod(shape), limits.GIVEN_GAINS)
        try:
            with path.open("rb") as file:
                arrays = {".npz": _read_npz, ".npy": _read_npy, ".mat": _read_mat}[suffix](file, shape)
        except InputError:
            raise
        except (OSError, *_DAMAGED) as error:
            if isinstance(error, OSError) and error.strerror:
                raise InputError(f"cannot read the file: {error.strerror}") from None
            writer = {".npz": "numpy.savez", ".npy": "numpy.save", ".mat": "MATLAB's save"}[suffix]
            raise InputError(f"not a whole {suffix} file, as {writer} writes: {error}") from None
        checked(arrays, shape, unit)
        return arrays


def _sources(names: Collection[str]) -> dict[str, str]:
    """The name of each link's array. A lone array serves both."""
    if len(names) == 1:
        return dict.fromkeys(LINKS, *names)
    found = {match_key(name, LINKS): name for name in names}
    for link in LINKS:
        if link not in found:
            raise InputError(f"no array {link!r}; give `uplink` and `downlink`, or one array for both")
    return {link: found[link] for link in LINKS}


def _read_npz(file: IO[bytes], shape: Shape) -> dict[str, np.ndarray]:
    with zipfile.ZipFile(file) as archive:
        sources = _sources([name.removesuffix(".npy") for name in archive.namelist() if name.endswith(".npy")])
        arrays = {}
        for name in dict.fromkeys(sources.values()):
            with archive.open(f"{name}.npy") as member:
                arrays[name] = _read_array(member, name, shape)
    return {link: arrays[name] for link, name in sources.items()}


def _read_npy(file: IO[bytes], shape: Shape) -> dict[str, np.ndarray]:
    return dict.fromkeys(LINKS, _read_array(file, "the array", shape))


def _read_array(file: IO[bytes], name: str, shape: Shape) -> np.ndarray:
    """The header first, so that a wrong array takes no memory."""
    npy = np.lib.format
    read_header = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
    found, _, dtype = read_header(file)
    _check_layout(name, found, dtype, shape)
    file.seek(0)
    return npy.read_array(file, allow_pickle=False)


def _read_mat(file: Any, shape: Shape) -> dict[str, np.ndarray]:
    from scipy.io import loadmat, matlab

    try:
        if matlab.matfile_version(file)[0] == 2:
            raise InputError("MATLAB's -v7.3 files are not read; save it with save(file, 'uplink', 'downlink', '-v7')")
        listed = {name: found for name, found, kind in _variables(file) if kind in _MATLAB_NUMBERS}
        listed.pop("__function_workspace__", None)  # the bytes behind its strings and function handles
        # A workspace is often saved whole, with its scalars.
        sources = _sources([name for name, found in listed.items() if math.prod(found) > 1] or listed)
        for name in sources.values():
            _check_layout(name, listed[name], np.dtype(float), shape)
        arrays = loadmat(file, variable_names=list(sources.values()))
    except matlab.MatReadError as error:
        raise ValueError(error) from None
    return {link: arrays[name] for link, name in sources.items()}


def _variables(file: Any) -> Sequence[tuple[str, tuple[int, ...], str]]:
    """Each one's name, shape and class. `whosmat` fails on an object, such as a string, which has no shape."""
    from scipy.io import matlab, whosmat

    with suppress(TypeError):
        return whosmat(file)
    found = []
    for _, alone in matlab.varmats_from_mat(file):
        with suppress(TypeError):
            found += whosmat(alone)  # type: ignore[arg-type]
    return found


def _check_layout(name: str, found: tuple[int, ...], dtype: np.dtype[Any], shape: Shape) -> None:
    if found not in (shape, shape[:2], (*shape[:2], 1)):
        hint = "; are its axes in another order?" if sorted(found) in (sorted(shape), sorted(shape[:2])) else ""
        raise InputError(
            f"{name} has shape {found}; expected users x aps x subchannels = {shape}, or users x aps{hint}"
        )
    if dtype.kind not in "fiuc":
        raise InputError(f"{name} holds {dtype} values; expected numbers")


def checked(gains: Mapping[str, Any] | np.ndarray, shape: Shape, unit: str = "power") -> dict[str, np.ndarray]:
    """Return both links as float64 arrays of linear power gains, or say why they cannot be."""
    named = gains if isinstance(gains, Mapping) else {"the array": gains}
    if len(named) > len(LINKS):
        raise InputError("expected the two arrays `uplink` and `downlink`")
    arrays = {}
    for link, name in _sources(named).items():
        array = np.asarray(named[name])
        _check_layout(name, array.shape, array.dtype, shape)
        arrays[link] = np.broadcast_to(_power_gains(name, array, unit).reshape(*shape[:2], -1), shape)
    return arrays


def _power_gains(name: str, array: np.ndarray, unit: str) -> np.ndarray:
    in_db, coefficients = unit.endswith("db"), array.dtype.kind == "c"
    if in_db and coefficients:
        raise InputError(f"{name} holds complex coefficients, which are not in dB; leave gains_unit out")
    if in_db:
        gain_db = array.astype(float) * (-1 if unit == "loss-db" else 1)
        if (gain_db > -1).mean() > 0.5:  # linear gains, read as dB, lie within 1 dB of 0
            other = "db" if unit == "loss-db" else "loss-db"
            raise InputError(f"most of {name} would be channels with no loss; is gains_unit {other}, or power?")
        with np.errstate(over="ignore"):
            array = 10 ** (gain_db / 10)
    elif coefficients or unit == "amplitude":
        array = np.abs(array.astype(complex if coefficients else float)) ** 2
    if not np.isfinite(array).all():
        raise InputError(f"{name} holds NaN or infinity")
    if array.min() < 0:
        raise InputError(f"{name} holds negative values; if they are in dB, set radio.gains_unit to db")
    if (array > _LOOKS_LIKE_DB).mean() > 0.5:
        raise InputError(f"{name} looks like path loss in dB; if it is, set radio.gains_unit to loss-db")
    return array.astype(float, copy=False)
