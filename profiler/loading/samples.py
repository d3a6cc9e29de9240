"""A file's arrays as calls of a model, and the results of such calls as arrays."""

import inspect
import re
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch.utils import _pytree as pytree

from profiler.calling.example import Example, dtype_name, tensors_in
from profiler.loading.subject import Subject
from splitcore.errors import InputError


def samples_from(subject: Subject, arrays: Mapping[str, torch.Tensor]) -> list[Example]:
    """Each array holds one input, for one sample or for several along its first dimension."""
    example = subject.example
    names = _names(subject, list(arrays))
    columns = []
    for index, (name, like) in enumerate(zip(names, example.tensors, strict=True)):
        array = arrays[name]
        if array.dim() == like.dim() - 1 and like.shape[:1] == (1,):
            array = array[None]
        if array.dim() not in (like.dim(), like.dim() + 1):
            raise InputError(f"{name!r} has shape {list(array.shape)}; the model takes {list(like.shape)}")
        if index == 0 and subject.image and array.dtype == torch.uint8:
            if array.dim() != 4 or array.shape[1] != like.shape[1]:
                raise InputError(
                    f"{name!r} has shape {list(array.shape)}; give pixels as [images, channels, height, width]"
                )
            array = subject.image.to_floats(array)
        array = _converted(name, array, like.dtype)
        rows = len(like) if like.dim() and (len(like) == 1 or subject.image) else None
        columns.append(array.unbind() if array.dim() > like.dim() else array.split(rows) if rows else [array])
    counts = {len(column) for column in columns}
    if len(counts - {1}) > 1 or any(not array.numel() for array in arrays.values()):
        sizes = ", ".join(f"{name!r} {list(arrays[name].shape)}" for name in names)
        raise InputError(f"the arrays should hold the same number of samples, and not none: {sizes}")
    return [example.holding(column[row % len(column)] for column in columns) for row in range(max(counts))]


def _names(subject: Subject, found: list[str]) -> list[str]:
    """The array for each input: by the input's name, or by its position as in arr_0, input_0 or 0."""
    example = subject.example
    if len(found) == len(example.tensors) == 1:
        return found
    parameters = list(inspect.signature(subject.model.forward).parameters)
    own = [
        parameters[min(index, len(parameters) - 1)] for index, arg in enumerate(example.args) for _ in tensors_in(arg)
    ]
    own += [name for name, value in example.kwargs.items() for _ in tensors_in(value)]
    numbered = {int(match[1]): name for name in found if (match := re.fullmatch(r"(?:arr_|input_)?(\d+)", name))}
    names = [
        name if name in found and own.count(name) == 1 else numbered.get(index, "") for index, name in enumerate(own)
    ]
    if sorted(names) != sorted(found):
        raise InputError(f"it has the arrays {found}; the model takes {own}, so named or as input_0, input_1, ...")
    return names


def _converted(name: str, array: torch.Tensor, dtype: torch.dtype) -> torch.Tensor:
    """NumPy's default is float64, so floats may be rounded. Nothing else may change a value."""
    converted = array.to(dtype) if array.is_complex() <= dtype.is_complex else array
    rounds = dtype.is_floating_point or dtype.is_complex
    kept = converted.isfinite().equal(array.isfinite()) if rounds else converted.to(array.dtype).equal(array)
    if converted.dtype != dtype or not kept:
        raise InputError(f"{name!r} holds {dtype_name(array.dtype)} values that the model's {dtype_name(dtype)} cannot")
    return converted


def arrays_from(results: Sequence[Any]) -> dict[str, torch.Tensor]:
    """Each output under its key, with a row for each sample; or, where its size varies, as KEY/0, KEY/1, ..."""
    columns: dict[str, dict[int, torch.Tensor]] = {}
    for row, result in enumerate(results):
        for path, leaf in pytree.tree_leaves_with_path(result):
            if isinstance(leaf, torch.Tensor):
                keys = [str(step).strip("[.'\"]") for step in path]
                name = ".".join(["output", *keys] if not keys or keys[0].isdigit() else keys)
                columns.setdefault(name, {})[row] = leaf
    arrays = {}
    for name, rows in columns.items():
        if len(rows) == len(results) and len({tensor.shape for tensor in rows.values()}) == 1:
            arrays[name] = (torch.cat if rows[0].shape[:1] == (1,) else torch.stack)(list(rows.values()))
        else:
            arrays |= {f"{name}/{row}": tensor for row, tensor in rows.items()}
    return arrays
