"""Load a checkpoint into a model, under whatever prefix it has, or say why it does not fit."""

import copy
import re
import sys
import warnings
from collections import OrderedDict, defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from itertools import takewhile
from pathlib import Path
from typing import Any

import torch
from torch import nn
from torch.utils import _pytree as pytree
from torch.utils._python_dispatch import TorchDispatchMode

from profiler.calls.example import Example, evaluating
from profiler.calls.silence import quietly
from profiler.loading.checkpoints import CheckpointFile, read_checkpoint
from splitcore.errors import InputError, InputWarning, located, unknown

# DataParallel, torch.compile, activation checkpointing and FSDP add these, around a model or any block of it.
_WRAPPERS = {"module", "_orig_mod", "_checkpoint_wrapped_module", "_fsdp_wrapped_module"}
_USUAL = ("state_dict", "model_state_dict", "model", "net")
_AVERAGED = re.compile(r"(^|[._])(ema|swa|averaged?|shadow|teacher)([._]|$)", re.I)
_FOR_TRAINING = re.compile(r"aux|loss|criteri", re.I)
_LAYER = re.compile(r"\w+(\.\d+)?\.(weight|running_mean)")
_TRIAL_CLASSES, _LISTED = 7, 6

State = dict[str, torch.Tensor]


@dataclass(frozen=True)
class _KeyMatch:
    prefix: str  # under which the checkpoint holds this set
    state: State  # all under that prefix, by the model's own key where there is one
    outside: list[str]  # the checkpoint's other keys
    rivals: list[str]  # the prefixes of other sets that fit as well


def load_weights(model: nn.Module, path: str | Path, key: str | None = None, may_lack: bool = False) -> list[str]:
    """Nothing is loaded unless everything fits. `key` says which set to take, where the file has several.

    With `may_lack` a few weights may be missing. It returns those, for `check_unread`.
    """
    with located(path):
        return load_checkpoint(model, read_checkpoint(Path(path)), key, may_lack)


def load_checkpoint(model: nn.Module, checkpoint: CheckpointFile, key: str | None, may_lack: bool = False) -> list[str]:
    found, wanted = _match_keys(model, checkpoint.tensors, key), _weights_of(model)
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


def with_its_classes(
    build: Callable[..., nn.Module], checkpoint: CheckpointFile, key: str | None
) -> tuple[nn.Module, int | None]:
    """Build a model with as many classes as the checkpoint has; also return that number, if it is not the usual."""
    model = build()
    state, wanted = _match_keys(model, checkpoint.tensors, key).state, _weights_of(model)
    if wrong := [name for name in wanted if name in state and state[name].shape != wanted[name].shape]:
        trial = _weights_of(build(num_classes=_TRIAL_CLASSES))
        for name in wrong:  # a detector's head has several rows for each class
            if name in trial and trial[name].shape[:1] != wanted[name].shape[:1]:
                classes = len(state[name]) * _TRIAL_CLASSES // len(trial[name])
                return build(num_classes=classes), classes
    return model, None


def check_unread(model: nn.Module, example: Example, lacking: Sequence[str]) -> None:
    """They become NaN, so that an input which does read one cannot pass for right."""
    weights = _weights_of(model)
    with evaluating(model), _Reads() as reads, suppress(Exception):  # a model that does not run is reported later
        example.run(model)
    fillable = all(name in weights and weights[name].is_floating_point() for name in lacking)
    if not fillable or any(id(weights[name]) in reads.tensors for name in lacking):
        missing = f"{len(lacking)} keys missing, such as {lacking[0]!r}"
        raise InputError(f"the checkpoint does not fit the model: {missing}")
    for name in lacking:
        weights[name].data.fill_(torch.nan)
    others = f" and {len(lacking) - 1} more" * (len(lacking) > 1)
    warnings.warn(f"the checkpoint lacks {lacking[0]!r}{others}, which inference does not read", InputWarning, 3)


def _weights_of(model: nn.Module) -> State:
    return {key: value for key, value in model.state_dict(keep_vars=True).items() if isinstance(value, torch.Tensor)}


def _match_keys(model: nn.Module, tensors: Mapping[str, torch.Tensor], chosen: str | None = None) -> _KeyMatch:
    """`chosen` is the prefix of the set to take. By default, the first that is not an average."""
    wanted = _weights_of(model)
    wrappers = _WRAPPERS if len({_parts(key, _WRAPPERS) for key in wanted}) == len(wanted) else set()
    own = {_parts(key, wrappers): key for key in wanted}
    shared = _shared_depth([parts[:-2] for parts in own])  # the model may be the one with a wrapper
    own = {parts[depth:]: key for depth in range(shared, -1, -1) for parts, key in own.items()}
    found = {key: _parts(key, wrappers) for key in tensors}
    scores: dict[tuple[str, ...], list[int]] = defaultdict(lambda: [0, 0])
    for key, parts in found.items():
        for depth in range(len(parts)):
            if name := own.get(parts[depth:]):
                scores[parts[:depth]][0] += 1
                scores[parts[:depth]][1] += (
                    nn.parameter.is_lazy(wanted[name]) or wanted[name].shape == tensors[key].shape
                )
    most = max(scores.values(), default=None)
    tied = [prefix for prefix, score in scores.items() if score == most] or [()]
    # A wrapped model's keys also match one level down. That is the same set.
    tied = [prefix for prefix in tied if not any(other == prefix[: len(other)] != prefix for other in tied if shared)]
    names = {".".join(prefix): prefix for prefix in sorted(tied, key=_preference)}
    name = next(iter(names)) if chosen is None else _named(chosen, wrappers, list(names))
    prefix = names.pop(name)
    inside = {key: parts[len(prefix) :] for key, parts in found.items() if parts[: len(prefix)] == prefix}
    state = {own.get(parts, ".".join(parts)): tensors[key] for key, parts in inside.items()}
    return _KeyMatch(name, state, [key for key in found if key not in inside], list(names))


def _is_average(name: str) -> bool:
    return bool(_AVERAGED.search(name))


def _parts(key: str, wrappers: set[str]) -> tuple[str, ...]:
    return tuple(part for part in key.split(".") if part not in wrappers)


def _shared_depth(keys: list[tuple[str, ...]]) -> int:
    return len(list(takewhile(lambda level: len(set(level)) == 1, zip(*keys, strict=False))))


def _preference(prefix: tuple[str, ...]) -> tuple[bool, int]:
    usual = _USUAL.index(prefix[0]) if prefix and prefix[0] in _USUAL else len(_USUAL) if prefix else -1
    return _is_average(".".join(prefix)), usual


def _named(chosen: str, wrappers: set[str], names: list[str]) -> str:
    name = ".".join(_parts(chosen, wrappers))
    if name not in names:
        raise unknown("set of weights", chosen, names)
    return name


class _Reads(TorchDispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self.tensors: set[int] = set()

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.tensors.update(map(id, pytree.tree_leaves((args, kwargs))))
        return func(*args, **(kwargs or {}))


def _check_beside(found: _KeyMatch, unused: list[str], key: str | None, model: nn.Module) -> None:
    """Beside the model's own weights there may be their average, and what only training needs."""
    if key is None and (others := [rival for rival in found.rivals if _is_average(rival) == _is_average(found.prefix)]):
        choices = ", ".join(map(repr, [found.prefix, *others]))
        raise InputError(f"the checkpoint has several sets of weights; choose with --weights-key among {choices}")
    if is_transformers_model(model):  # its result says which head it has
        return
    for name in unused:
        is_layer = _LAYER.fullmatch(name) and (name.endswith("mean") or found.state[name].dim() > 1)
        is_rival = any(name.startswith(f"{rival}.") for rival in found.rivals)
        if is_layer and not (is_rival or _is_average(name) or _FOR_TRAINING.search(name)):
            remedy = "If only training uses that layer, save the weights without it"
            raise InputError(f"the checkpoint does not fit the model, which has no layer for {name!r}. {remedy}")


def _missing(state: State, wanted: State) -> list[str]:
    loaded = {id(wanted[name]) for name in state if name in wanted}  # tied weights may be stored once
    return [name for name in wanted if id(wanted[name]) not in loaded and not name.endswith("num_batches_tracked")]


def _converted(model: nn.Module, state: State) -> State | None:
    """Libraries rename their weights, and translate the old names as they load. Let them, on a copy."""
    with suppress(Exception), quietly():  # they fail in any way; the keys that are missing are then reported
        if is_transformers_model(model):
            return _converted_by_transformers(model, state)
        trial = copy.deepcopy(model)
        outcome = trial.load_state_dict(state, strict=False)
        absent = [name for name in outcome.missing_keys if name in _missing(state, _weights_of(model))]
        if not absent:
            return _weights_of(trial) | {name: state[name] for name in outcome.unexpected_keys}
    return None


def _faults(model: nn.Module, state: State) -> list[str]:
    wanted = _weights_of(model)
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
    if is_transformers_model(model):  # its checkpoints often have a pooler or a head that it leaves out
        return not is_counter and any(part.isdigit() for part in rest) and not name.endswith("inv_freq")
    return not is_counter and (first.isdigit() or first in dict(model.named_children()) or name in ("weight", "bias"))


def _entry(name: str, prefix: str) -> str:
    """A key as far as the first part in which it leaves the prefix: `optimizer`, not each of its tensors."""
    parts, taken = name.split("."), prefix.split(".")
    depth = next((index for index, part in enumerate(parts) if taken[index : index + 1] != [part]), 0)
    return ".".join(parts[: depth + 1] if len(parts) > depth + 2 else parts)


def is_transformers_model(model: nn.Module) -> bool:
    library = sys.modules.get("transformers.modeling_utils")
    return library is not None and isinstance(model, library.PreTrainedModel)


def _converted_by_transformers(model: Any, state: State) -> State | None:
    """The state under the names that the model has in memory, which need not be those that it saves."""
    with silenced():
        loaded, outcome = type(model).from_pretrained(
            None, config=model.config, state_dict=dict(state), dtype=model.dtype, output_loading_info=True
        )
    extra = {name: state.get(name, torch.zeros(2)) for name in outcome["unexpected_keys"]}
    return None if outcome["missing_keys"] else loaded.state_dict() | extra


def of_another_size(model: Any, skipped: Iterable[str]) -> str | None:
    """The first of a checkpoint's unused keys that belongs inside the model: a further layer's, or an adapter's.

    A head, a pooler or an old buffer may be left out, and the result is still the model's.
    """

    def pattern(key: str) -> str:
        return re.sub(r"\.\d+\.", ".N.", key.removeprefix(f"{model.base_model_prefix}.")).replace(".bias", ".weight")

    own = {pattern(key) for key, _ in model.named_parameters()}
    return next((key for key in skipped if pattern(key) in own or "lora_" in key), None)


@contextmanager
def silenced() -> Iterator[None]:
    from transformers.utils import logging

    level, bars = logging.get_verbosity(), logging.is_progress_bar_enabled()
    logging.set_verbosity(logging.CRITICAL)
    logging.disable_progress_bar()
    try:
        yield
    finally:
        logging.set_verbosity(level)
        if bars:
            logging.enable_progress_bar()
