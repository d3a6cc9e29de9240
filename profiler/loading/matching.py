"""Find a model's weights among a checkpoint's tensors, under whatever wrappers training put around them."""

import re
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import takewhile

import torch
from torch import nn

from splitcore.errors import unknown

# DataParallel, torch.compile, activation checkpointing and FSDP add these, around a model or any block of it.
_WRAPPERS = {"module", "_orig_mod", "_checkpoint_wrapped_module", "_fsdp_wrapped_module"}
_USUAL = ("state_dict", "model_state_dict", "model", "net")
_AVERAGED = re.compile(r"(^|[._])(ema|swa|averaged?|shadow|teacher)([._]|$)", re.I)


@dataclass(frozen=True)
class Match:
    prefix: str  # under which the checkpoint holds this set
    state: dict[str, torch.Tensor]  # all under that prefix, by the model's own key where there is one
    outside: list[str]  # the checkpoint's other keys
    rivals: list[str]  # the prefixes of other sets that fit as well


def weights_of(model: nn.Module) -> dict[str, torch.Tensor]:
    return {key: value for key, value in model.state_dict(keep_vars=True).items() if isinstance(value, torch.Tensor)}


def match(model: nn.Module, tensors: Mapping[str, torch.Tensor], chosen: str | None = None) -> Match:
    """`chosen` is the prefix of the set to take. By default, the first that is not an average."""
    wanted = weights_of(model)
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
    return Match(name, state, [key for key in found if key not in inside], list(names))


def is_average(name: str) -> bool:
    return bool(_AVERAGED.search(name))


def _parts(key: str, wrappers: set[str]) -> tuple[str, ...]:
    return tuple(part for part in key.split(".") if part not in wrappers)


def _shared_depth(keys: list[tuple[str, ...]]) -> int:
    return len(list(takewhile(lambda level: len(set(level)) == 1, zip(*keys, strict=False))))


def _preference(prefix: tuple[str, ...]) -> tuple[bool, int]:
    usual = _USUAL.index(prefix[0]) if prefix and prefix[0] in _USUAL else len(_USUAL) if prefix else -1
    return is_average(".".join(prefix)), usual


def _named(chosen: str, wrappers: set[str], names: list[str]) -> str:
    name = ".".join(_parts(chosen, wrappers))
    if name not in names:
        raise unknown("set of weights", chosen, names)
    return name
