"""The pooling that a sentence-transformers folder lists in its modules.json. That library is not needed."""

from pathlib import Path

from torch import nn

from profiler.calling.pooling import MODES, Dense, Normalize, Pooling
from profiler.loading.checkpoints import read_checkpoint
from profiler.loading.libraries.hub import fetch_any, read_json
from splitcore.errors import InputError

_LIST = "modules.json"
_FLAGS = "cls_token", "max_tokens", "mean_tokens", "mean_sqrt_len_tokens", "weightedmean_tokens", "lasttoken"
_ACTIVATIONS = {kind.__name__: kind for kind in (nn.Identity, nn.Tanh, nn.ReLU, nn.GELU, nn.SiLU, nn.Sigmoid)}


def fetch(name: str, folder: Path) -> None:
    """The files that `stated_pooling` reads, into the cache's `folder` for a repository."""
    fetch_any(name, [_LIST])
    for kind, path in _modules(folder):
        files = {"Pooling": ["config.json"], "Dense": ["config.json", "model.safetensors", "pytorch_model.bin"]}
        fetch_any(name, (f"{path}/{file}" for file in files.get(kind, ())))


def stated_pooling(folder: Path) -> Pooling | None:
    """What cannot be followed is refused only when it is used, since the tokens' own states do not depend on it."""
    modules = [(kind, folder / path) for kind, path in _modules(folder) if kind not in ("Transformer", "Dropout")]
    if not modules:
        return None
    (first, home), *others = modules
    try:
        if first != "Pooling":
            raise InputError(f"{_LIST} has a {first} in place of the Pooling")
        return Pooling(_modes(home), tuple(_step(*each) for each in others))
    except InputError as error:
        return Pooling(obstacle=str(error))


def _modules(folder: Path) -> list[tuple[str, str]]:
    """Each one's class and subfolder. Only the library's own classes go by their short names."""
    try:
        listed = [(str(each["type"]), str(each["path"])) for each in read_json(folder / _LIST, list)]
    except (KeyError, TypeError):
        raise InputError(f"{_LIST} should list modules, each with a type and a path") from None
    return [(x.rpartition(".")[2] if x.startswith("sentence_transformers.") else x, path) for x, path in listed]


def _modes(folder: Path) -> tuple[str, ...]:
    keys = read_json(folder / "config.json")
    flagged = [mode for mode, flag in zip(MODES, _FLAGS, strict=True) if keys.get(f"pooling_mode_{flag}")]
    stated = keys.get("pooling_mode") or flagged
    modes = (stated,) if isinstance(stated, str) else tuple(stated)
    if not modes or not set(modes) <= set(MODES):
        raise InputError(f"{folder.name}/config.json is missing, or names no mode among {', '.join(MODES)}")
    if not keys.get("include_prompt", True) and modes not in (("cls",), ("lasttoken",)):
        raise InputError("it leaves out a prompt, whose length the model is not told")
    return modes


def _step(kind: str, folder: Path) -> Dense | Normalize:
    if kind == "Normalize":
        return Normalize()
    if kind != "Dense":
        raise InputError(f"{_LIST} has a {kind}")
    keys, tensors = read_json(folder / "config.json"), read_checkpoint(folder).tensors
    activation = str(keys.get("activation_function", "Tanh")).rpartition(".")[2]
    is_plain = tensors.keys() - {"linear.bias"} == {"linear.weight"} and not keys.get("use_residual")
    if activation not in _ACTIVATIONS or not is_plain:
        raise InputError(f"{folder.name} is more than a linear layer and one of {', '.join(_ACTIVATIONS)}")
    return Dense(tensors["linear.weight"], tensors.get("linear.bias"), _ACTIVATIONS[activation]())
