"""Named arrays in a .npz or .safetensors file: a model's real inputs, and its outputs. No torch."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.numpy

from splitcore.errors import InputError, located
from splitcore.files import atomic

SUFFIXES = (".npz", ".safetensors")


def check_suffix(path: Path) -> None:
    if path.suffix.lower() not in SUFFIXES:
        raise InputError(f"{path}: expected a file that ends in {' or '.join(SUFFIXES)}")


def read_arrays(path: Path) -> dict[str, np.ndarray]:
    """NumPy has no bfloat16, so that is read as float32."""
    check_suffix(path)
    with located(path):
        if not path.is_file():
            raise InputError("no such file")
        try:
            if path.suffix.lower() == ".safetensors":
                return {name: _stored(**entry) for name, entry in safetensors.deserialize(path.read_bytes())}
            with np.load(path, allow_pickle=False) as file:
                arrays = {name: file[name] for name in file}
            if odd := [name for name, array in arrays.items() if array.dtype.kind not in "biufc"]:
                raise TypeError(f"{odd[0]!r} is {arrays[odd[0]].dtype}")
            return {name: x.astype(x.dtype.newbyteorder("="), order="C") for name, x in arrays.items()}
        except Exception as error:  # a damaged file fails in any number of ways
            raise InputError(f"it is damaged, or holds something other than arrays of numbers: {error}") from None


def _stored(dtype: str, shape: list[int], data: Any) -> np.ndarray:
    if dtype == "BF16":
        return (np.frombuffer(data, "<u2").astype(np.uint32) << 16).view(np.float32).reshape(shape)
    code = "?" if dtype == "BOOL" else f"<{dtype[0].lower()}{int(dtype[1:]) // 8}"
    return np.frombuffer(data, code).reshape(shape).copy()


def write_arrays(path: Path, arrays: Mapping[str, np.ndarray]) -> None:
    check_suffix(path)
    with atomic.replacing(path) as scratch, scratch.open("wb") as file:
        if path.suffix.lower() == ".safetensors":
            file.write(safetensors.numpy.save({name: array.copy(order="C") for name, array in arrays.items()}))
        else:
            np.savez(file, **arrays)  # type: ignore[arg-type]


def samples_in(
    arrays: Mapping[str, np.ndarray], inputs: Sequence[tuple[str, tuple[int, ...]]], is_image: bool
) -> list[list[np.ndarray]]:
    """`inputs` are the model's, by name and shape. An array holds one of them, for one sample or several."""
    names, columns = _names([name for name, _ in inputs], list(arrays)), list[list[np.ndarray]]()
    for name, (_, like) in zip(names, inputs, strict=True):
        array = arrays[name][None] if arrays[name].ndim == len(like) - 1 and like[:1] == (1,) else arrays[name]
        if array.ndim not in (len(like), len(like) + 1):
            raise InputError(f"{name!r} has shape {list(array.shape)}; the model takes {list(like)}")
        if is_image and not columns and array.dtype == np.uint8 and (array.ndim != 4 or array.shape[1] != like[1]):
            raise InputError(
                f"{name!r} has shape {list(array.shape)}; give pixels as [images, channels, height, width]"
            )
        if array.ndim > len(like):
            columns.append([array[row, ...] for row in range(len(array))])
        elif like and (like[0] == 1 or is_image):
            columns.append([array[row : row + like[0]] for row in range(0, len(array), like[0])])
        else:
            columns.append([array])
    counts = {len(column) for column in columns}
    if len(counts - {1}) > 1 or any(not array.size for array in arrays.values()):
        sizes = ", ".join(f"{name!r} {list(arrays[name].shape)}" for name in names)
        raise InputError(f"the arrays should hold the same number of samples, and not none: {sizes}")
    return [[column[row % len(column)] for column in columns] for row in range(max(counts))]


def _names(own: list[str], found: list[str]) -> list[str]:
    """The array for each input: by the input's name, or by its position as in arr_0, input_0 or 0."""
    if len(found) == len(own) == 1:
        return found
    numbered = {int(match[1]): name for name in found if (match := re.fullmatch(r"(?:arr_|input_)?(\d+)", name))}
    names = [name if name in found and own.count(name) == 1 else numbered.get(at, "") for at, name in enumerate(own)]
    if sorted(names) != sorted(found):
        raise InputError(f"it has the arrays {found}; the model takes {own}, so named or as input_0, input_1, ...")
    return names


def converted(name: str, array: np.ndarray, dtype: str) -> np.ndarray:
    """NumPy's default is float64, so floats may be rounded. Nothing else may change a value."""
    wanted = np.dtype(dtype)
    with np.errstate(all="ignore"):
        result = array.astype(wanted) if (array.dtype.kind == "c") <= (wanted.kind == "c") else array
    pair = (np.isfinite(result), np.isfinite(array)) if wanted.kind in "fc" else (result.astype(array.dtype), array)
    if result.dtype != wanted or not np.array_equal(*pair):
        raise InputError(f"{name!r} holds {array.dtype} values that the model's {dtype} cannot")
    return result


def gathered(results: Sequence[Mapping[tuple[str, ...], np.ndarray]]) -> dict[str, np.ndarray]:
    """Each output under its keys, with a row for each sample; or, where its size varies, as KEY/0, KEY/1, ..."""
    columns: dict[str, dict[int, np.ndarray]] = {}
    for row, result in enumerate(results):
        for keys, array in result.items():
            columns.setdefault(".".join(("output", *keys) if not keys or keys[0].isdigit() else keys), {})[row] = array
    arrays = {}
    for name, rows in columns.items():
        if len(rows) == len(results) and len({array.shape for array in rows.values()}) == 1:
            arrays[name] = (np.concatenate if rows[0].shape[:1] == (1,) else np.stack)(list(rows.values()))
        else:
            arrays |= {f"{name}/{row}": array for row, array in rows.items()}
    return arrays
