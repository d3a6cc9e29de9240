"""Load a checkpoint into a model, or say why it does not fit."""

from collections.abc import Mapping
from pathlib import Path

import torch
from safetensors.torch import load_file
from torch import nn

from splitcore.errors import InputError, located

_WRAPPERS = ("state_dict", "model_state_dict", "model", "net")
_PREFIXES = ("module.", "_orig_mod.", "model.")  # DataParallel, torch.compile, training wrappers


def load_weights(model: nn.Module, path: str | Path) -> None:
    """Nothing is loaded unless everything fits."""
    with located(path):
        wanted = model.state_dict(keep_vars=True)
        found = _with_matching_keys(_read(Path(path)), wanted)
        loaded = {id(wanted[key]) for key in found if key in wanted}  # tied weights may be stored once
        missing = [key for key in wanted if id(wanted[key]) not in loaded and not key.endswith("num_batches_tracked")]
        extra = [key for key in found if key not in wanted]
        faults = [
            f"{len(keys)} keys {how}, such as {keys[0]!r}"
            for keys, how in ((missing, "missing"), (extra, "unexpected"))
            if keys
        ]
        for key, tensor in found.items():
            if not faults and not nn.parameter.is_lazy(wanted[key]) and tensor.shape != wanted[key].shape:
                faults.append(f"{key!r} has shape {list(tensor.shape)}, the model needs {list(wanted[key].shape)}")
        if faults:
            raise InputError(f"the checkpoint does not fit the model: {'; '.join(faults)}")
        model.load_state_dict(found, strict=False)


def _read(path: Path) -> dict[str, torch.Tensor]:
    if not path.is_file():
        raise InputError("no such file")
    try:
        is_safetensors = path.suffix.lower() == ".safetensors"
        found = load_file(path) if is_safetensors else torch.load(path, map_location="cpu", weights_only=True)
    except Exception as error:  # a damaged file fails in any number of ways
        cause = "it is damaged, or holds objects other than tensors; save model.state_dict()"
        raise InputError(f"cannot read the checkpoint ({type(error).__name__}): {cause}") from error
    while isinstance(found, Mapping) and (inner := [key for key in _WRAPPERS if isinstance(found.get(key), Mapping)]):
        found = found[inner[0]]
    if not isinstance(found, Mapping) or not all(isinstance(value, torch.Tensor) for value in found.values()):
        raise InputError(f"expected a state dict of tensors, alone or under one of {', '.join(_WRAPPERS)}")
    return {str(key): value for key, value in found.items()}


def _with_matching_keys(found: dict[str, torch.Tensor], wanted: Mapping[str, object]) -> dict[str, torch.Tensor]:
    def bare(key: str) -> str:
        while key not in wanted and key.startswith(_PREFIXES):
            key = key.partition(".")[2]
        spellings = key, key.replace(".module.", ".", 1), f"module.{key}"  # DataParallel on either side
        return next((spelling for spelling in spellings if spelling in wanted), key)

    return {bare(key): value for key, value in found.items()}
