"""What the keys of a model's result say about it."""

from typing import Any

import torch
from torch.utils import _pytree as pytree

from profiler.calling.caches import is_cache

_CHOSEN_KEYS = "classes", "token"  # as `returning` gives them


def named_tensors(result: Any) -> list[tuple[str, torch.Tensor]]:
    """Each with the last key that leads to it."""
    leaves = pytree.tree_leaves_with_path(result, is_leaf=is_cache)
    return [(str(path[-1]).strip("[.'\"]") if path else "", x) for path, x in leaves if torch.is_tensor(x)]


def gives_class_numbers(result: Any) -> bool:
    """Whether it starts with the top classes' numbers, best first, or with one such number."""
    key, first = next(iter(named_tensors(result)), ("", torch.empty(0)))
    return not first.is_floating_point() and (key in _CHOSEN_KEYS or (first.dim() > 0 and first.numel() == 1))
