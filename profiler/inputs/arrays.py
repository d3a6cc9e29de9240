"""Named tensors in a .npz or .safetensors file: a model's real inputs, and its outputs."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
import safetensors.torch
import torch

from splitcore import atomic
from splitcore.errors import InputError, located

SUFFIXES = (".npz", ".safetensors")


def check_suffix(path: Path) -> None:
    if path.suffix.lower() not in SUFFIXES:
        raise InputError(f"{path}: expected a file that ends in {' or '.join(SUFFIXES)}")


def read_arrays(path: Path) -> dict[str, torch.Tensor]:
    check_suffix(path)
    with located(path):
        if not path.is_file():
            raise InputError("no such file")
        try:
            if path.suffix.lower() == ".safetensors":
                return safetensors.torch.load_file(path)
            with np.load(path, allow_pickle=False) as file:
                arrays = {name: file[name] for name in file}
            return {name: torch.tensor(x.astype(x.dtype.newbyteorder("="), order="C")) for name, x in arrays.items()}
        except Exception as error:  # a damaged file fails in any number of ways
            raise InputError(f"it is damaged, or holds something other than arrays of numbers: {error}") from None


def write_arrays(path: Path, tensors: Mapping[str, torch.Tensor]) -> None:
    check_suffix(path)
    copies = {name: tensor.detach().clone(memory_format=torch.contiguous_format) for name, tensor in tensors.items()}
    with atomic.replacing(path) as scratch, scratch.open("wb") as file:
        if path.suffix.lower() == ".safetensors":
            file.write(safetensors.torch.save(copies))
        else:  # NumPy has no bfloat16
            arrays = {name: (x.float() if x.dtype == torch.bfloat16 else x).numpy() for name, x in copies.items()}
            np.savez(file, **arrays)  # type: ignore[arg-type]
