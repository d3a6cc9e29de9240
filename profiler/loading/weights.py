"""Load a checkpoint into a model, or say why it does not fit."""

import copy
import re
import warnings
from collections import OrderedDict
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import torch
from torch import nn

from profiler.graph.quiet import quietly
from profiler.loading import transformers_weights
from profiler.loading.checkpoints import Checkpoint, read_checkpoint
from profiler.loading.matching import Match, is_average, match, weights_of
from splitcore.errors import InputError, InputWarning, located

State = dict[str, torch.Tensor]

_TRIAL_CLASSES = 7
_LISTED = 6
_FOR_TRAINING = re.compile(r"aux|loss|criteri", re.I)
_LAYER = re.compile(r"\w+(\.\d+)?\.(weight|running_mean)")


def load_weights(model: nn.Module, path: str | Path, key: str | None = None, may_lack: bool = False) -> list[str]:
    """Nothing is loaded unless everything fits. `key` says which set to take, where the file has several.

    With `may_lack` a few weights may be missing. It returns those, for `check_unread`.
    """
    with located(path):
        return load_checkpoint(model, read_checkpoint(Path(path)), key, may_lack)


def load_checkpoint(model: nn.Module, checkpoint: Checkpoint, key: str | None, may_lack: bool = False) -> list[str]:
    found, wanted = match(model, checkpoint.tensors, key), weights_of(model)
    state = found.state
    if _missing(state, wanted):
        state = _converted(model, state) or state
    lacking = _missing(state, wanted)
    if not (may_lack and state.keys() <= wanted.keys() and len(lacking) < len(state)):
        lacking = []
    if faults := _faults(model, state | {name: wanted[name] for name in lacking}):
        if any("_packed_params" in name or tensor.is_quantized for name, tensor in checkpoint.tensors.items()):
            raise InputError(
                "the checkpoint is quantized and the model is not; give the float weights that it came from"
            )
        raise InputError(f"the checkpoint does not fit the model: {'; '.join(faults)}")
    _check_beside(found, [name for name in found.state if name in state and name not in wanted], key, model)
    fitting = OrderedDict((name, tensor) for name, tensor in state.items() if name in wanted)
    fitting._metadata = getattr(model.state_dict(), "_metadata", None)  # type: ignore[attr-defined]  # today's layout
    model.load_state_dict(fitting, strict=False)

    if found.rivals and key is None:
        taken, others = repr(found.prefix), " and ".join(map(repr, found.rivals))
        message = f"the checkpoint has several sets of weights; took {taken}, not {others}. --weights-key chooses"
        warnings.warn(message, InputWarning, 3)
    unused = [name for name in state if name not in wanted] + found.outside + checkpoint.objects
    unused = [name for name in unused if not any(name.startswith(f"{rival}.") for rival in found.rivals)]
    if skipped := list(dict.fromkeys(_entry(name, found.prefix) for name in unused)):
        listed = ", ".join(skipped[:_LISTED]) + ", ..." * (len(skipped) > _LISTED)
        warnings.warn(f"skipped in the checkpoint, as the model has no place for them: {listed}", InputWarning, 3)
    return lacking


def _check_beside(found: Match, unused: list[str], key: str | None, model: nn.Module) -> None:
    """Beside the model's own weights there may be their average, and what only training needs."""
    if key is None and (others := [rival for rival in found.rivals if is_average(rival) == is_average(found.prefix)]):
        choices = ", ".join(map(repr, [found.prefix, *others]))
        raise InputError(f"the checkpoint has several sets of weights; choose with --weights-key among {choices}")
    if transformers_weights.is_model(model):  # its result says which head it has
        return
    for name in unused:
        is_layer = _LAYER.fullmatch(name) and (name.endswith("mean") or found.state[name].dim() > 1)
        is_rival = any(name.startswith(f"{rival}.") for rival in found.rivals)
        if is_layer and not (is_rival or is_average(name) or _FOR_TRAINING.search(name)):
            remedy = "If only training uses that layer, save the weights without it"
            raise InputError(f"the checkpoint does not fit the model, which has no layer for {name!r}. {remedy}")


def with_its_classes(
    build: Callable[..., nn.Module], checkpoint: Checkpoint, key: str | None
) -> tuple[nn.Module, int | None]:
    """Build a model with as many classes as the checkpoint has; also return that number, if it is not the usual."""
    model = build()
    state, wanted = match(model, checkpoint.tensors, key).state, weights_of(model)
    if wrong := [name for name in wanted if name in state and state[name].shape != wanted[name].shape]:
        trial = weights_of(build(num_classes=_TRIAL_CLASSES))
        for name in wrong:  # a detector's head has several rows for each class
            if name in trial and trial[name].shape[:1] != wanted[name].shape[:1]:
                classes = len(state[name]) * _TRIAL_CLASSES // len(trial[name])
                return build(num_classes=classes), classes
    return model, None


def _missing(state: State, wanted: State) -> list[str]:
    loaded = {id(wanted[name]) for name in state if name in wanted}  # tied weights may be stored once
    return [name for name in wanted if id(wanted[name]) not in loaded and not name.endswith("num_batches_tracked")]


def _converted(model: nn.Module, state: State) -> State | None:
    """Libraries rename their weights, and translate the old names as they load. Let them, on a copy."""
    with suppress(Exception), quietly():  # they fail in any way; the keys that are missing are then reported
        if transformers_weights.is_model(model):
            return transformers_weights.converted(model, state)
        trial = copy.deepcopy(model)
        outcome = trial.load_state_dict(state, strict=False)
        absent = [name for name in outcome.missing_keys if name in _missing(state, weights_of(model))]
        if not absent:
            return weights_of(trial) | {name: state[name] for name in outcome.unexpected_keys}
    return None


def _faults(model: nn.Module, state: State) -> list[str]:
    wanted = weights_of(model)
    missing, extra = _missing(state, wanted), [name for name in state if name not in wanted]
    extra = extra if missing else [name for name in extra if _is_of_another_architecture(model, name, state[name])]
    faults = [
        f"{len(keys)} keys {how}, such as {keys[0]!r}"
        for keys, how in ((missing, "missing"), (extra, "unexpected"))
        if keys
    ]
    for name, tensor in wanted.items():
        if not faults and name in state and not nn.parameter.is_lazy(tensor) and tensor.shape != state[name].shape:
            faults.append(f"{name!r} has shape {list(state[name].shape)}, the model needs {list(tensor.shape)}")
    return faults


def _is_of_another_architecture(model: nn.Module, name: str, tensor: torch.Tensor) -> bool:
    """A ResNet-34 has every weight of a ResNet-18, and more inside the same blocks. A loss's weights lie outside."""
    first, *rest = name.split(".")
    is_counter = not tensor.is_floating_point() or (tensor.numel() == 1 and not name.endswith(("weight", "bias")))
    if transformers_weights.is_model(model):  # its checkpoints often have a pooler or a head that it leaves out
        return not is_counter and any(part.isdigit() for part in rest) and not name.endswith("inv_freq")
    return not is_counter and (first.isdigit() or first in dict(model.named_children()) or name in ("weight", "bias"))


def _entry(name: str, prefix: str) -> str:
    """A key as far as the first part in which it leaves the prefix: `optimizer`, not each of its tensors."""
    parts, taken = name.split("."), prefix.split(".")
    depth = next((index for index, part in enumerate(parts) if taken[index : index + 1] != [part]), 0)
    return ".".join(parts[: depth + 1] if len(parts) > depth + 2 else parts)
