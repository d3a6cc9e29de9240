"""Hugging Face's caches: objects that hold a model's past keys and values. transformers is never imported here."""

import copy
import sys
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch.utils._pytree import tree_any

CACHE_KEYWORDS = ("cache", "past_key_values", "cache_params")  # it depends on the version and the model
MASK_KEYWORD = "attention_mask"
LENGTH_DIM = 2  # of [batch, heads, tokens, width]

_MODULE = "transformers.cache_utils"


def is_cache(value: Any) -> bool:
    return _MODULE in sys.modules and isinstance(value, sys.modules[_MODULE].Cache)


def split_cache(kwargs: Mapping[str, Any]) -> tuple[dict[str, Any], Any]:
    """The keyword inputs but for the cache, and the cache or None. A tensor of the same name is a plain input."""
    names = [
        name for name in CACHE_KEYWORDS if name in kwargs and not tree_any(torch.is_tensor, kwargs[name], is_cache)
    ]
    return {name: value for name, value in kwargs.items() if name not in names}, kwargs[names[0]] if names else None


def map_cache(value: Any, change: Callable[[torch.Tensor], torch.Tensor]) -> Any:
    """A copy of a cache of any class, with each of its tensors changed."""
    if isinstance(value, torch.Tensor):
        return change(value)
    if type(value) in (list, tuple):
        return type(value)(map_cache(item, change) for item in value)
    if type(value) is dict:
        return {key: map_cache(item, change) for key, item in value.items()}
    if any(base.__module__ == _MODULE for base in type(value).__mro__):
        value = copy.copy(value)
        vars(value).update(map_cache(vars(value), change))
    return value


def cache_tensors(cache: Any) -> list[torch.Tensor]:
    found: list[torch.Tensor] = []

    def note(tensor: torch.Tensor) -> torch.Tensor:
        found.append(tensor)
        return tensor

    map_cache(cache, note)
    return found


def refilled(cache: Any, tensors: Sequence[torch.Tensor]) -> Any:
    """A copy that holds `tensors`, in the order of `cache_tensors`."""
    remaining = iter(tensors)
    return map_cache(cache, lambda _: next(remaining))


def keys_and_values(cache: Any) -> list[torch.Tensor]:
    """Each layer's keys, then its values. Nothing if the cache is of a kind that holds anything else."""
    library = sys.modules[_MODULE]
    plain = library.DynamicLayer, library.DynamicSlidingWindowLayer
    if type(cache) is not library.DynamicCache or any(type(x) not in plain or x.keys is None for x in cache.layers):
        return []
    return [tensor for layer in cache.layers for tensor in (layer.keys, layer.values)]


def holds_every_token(cache: Any) -> bool:
    return {tensor.shape[LENGTH_DIM] for tensor in keys_and_values(cache)} == {cache.get_seq_length()}


def growing_cache(tensors: Sequence[torch.Tensor] = ()) -> Any:
    """A cache that drops no token. A model with a sliding window gives the same answers with it, through its mask."""
    return sys.modules[_MODULE].DynamicCache(list(zip(tensors[::2], tensors[1::2], strict=True)))
