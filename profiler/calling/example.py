"""A model's example inputs, and running the user's model without changing it."""

import inspect
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import torch
from torch import nn
from torch.utils import _pytree as pytree

from profiler.calling.caches import is_cache, map_cache
from profiler.calling.failures import describe_failure
from profiler.calling.model_state import evaluating
from splitcore.errors import InputError


@dataclass(frozen=True)
class Example:
    """A cache among the inputs is one leaf, and its tensors are not among `tensors`: they are never sent."""

    args: tuple[Any, ...]
    kwargs: dict[str, Any]

    @classmethod
    def of(cls, example: Any, kwargs: Mapping[str, Any] | None = None) -> "Example":
        """A tensor is the one input, a tuple or list the positional inputs, a mapping the keyword inputs."""
        if isinstance(example, Example):
            return example
        # A mapping that is no dict, such as a tokenizer's, cannot be traced as one input.
        if isinstance(example, Mapping) and (kwargs is None or not isinstance(example, dict)):
            return cls((), {**example, **(kwargs or {})})
        return cls(tuple(example) if isinstance(example, tuple | list) else (example,), dict(kwargs or {}))

    @property
    def leaves(self) -> list[Any]:
        return pytree.tree_leaves((self.args, self.kwargs), is_leaf=is_cache)

    @property
    def tensors(self) -> list[torch.Tensor]:
        return tensors_in((self.args, self.kwargs))

    def map(self, change: Callable[[torch.Tensor], torch.Tensor]) -> "Example":
        return Example(*pytree.tree_map_only(torch.Tensor, change, (self.args, self.kwargs), is_leaf=is_cache))

    def map_caches(self, change: Callable[[Any], Any]) -> "Example":
        return Example(*pytree.tree_map_only(is_cache, change, (self.args, self.kwargs), is_leaf=is_cache))

    def map_all(self, change: Callable[[torch.Tensor], torch.Tensor]) -> "Example":
        """Change the caches' tensors too."""
        return self.map(change).map_caches(lambda cache: map_cache(cache, change))

    def holding(self, tensors: Iterable[torch.Tensor]) -> "Example":
        """The same call with other tensors."""
        remaining = iter(tensors)
        return self.map(lambda _: next(remaining))

    def copy(self) -> "Example":
        return self.map_all(lambda tensor: tensor.detach().clone())

    def map_batched(self, change: Callable[[torch.Tensor], torch.Tensor]) -> "Example":
        """Change each tensor that is as long as the first."""
        batch = self.tensors[0].shape[:1]
        return self.map_all(lambda tensor: change(tensor) if tensor.shape[:1] == batch else tensor)

    def sample(self, row: int) -> "Example":
        return self.map_batched(lambda tensor: tensor.narrow(0, row, 1))

    def names(self, model: nn.Module) -> list[str]:
        """For each tensor, the parameter or keyword that it is passed as."""
        parameters = list(inspect.signature(model.forward).parameters) or ["input"]
        named = [
            *((parameters[min(at, len(parameters) - 1)], x) for at, x in enumerate(self.args)),
            *self.kwargs.items(),
        ]
        return [name for name, value in named for _ in tensors_in(value)]

    def run(self, model: Callable[..., Any]) -> Any:
        """Call on a copy, since a model may write to its input."""
        copy = self.copy()
        return model(*copy.args, **copy.kwargs)


def tensors_in(tree: Any) -> list[torch.Tensor]:
    return [leaf for leaf in pytree.tree_leaves(tree, is_leaf=is_cache) if isinstance(leaf, torch.Tensor)]


def run_checked(model: nn.Module, example: Example) -> Any:
    if not example.tensors:
        raise InputError("the example holds no tensor")
    try:
        with evaluating(model):
            return example.run(model)
    except InputError:
        raise
    except Exception as error:
        shapes = ", ".join(f"{list(tensor.shape)} {dtype_name(tensor.dtype)}" for tensor in example.tensors)
        raise InputError(f"the model does not run on an input of {shapes}: {describe_failure(error)}") from error


def one_sample(model: nn.Module, example: Example) -> Example:
    """The first sample, if the leading dimension is a batch: one whose entries do not affect each other."""
    outputs, first = tensors_in(run_checked(model, example)), example.tensors[0]
    if all(tensor.dim() < 2 for tensor in example.tensors) or first.shape[:1] in ((), (0,), (1,)):
        return example
    # Several rows, since a sequence's first step stands alone too, and a later one can by chance.
    checks = [(outputs, row) for row in range(len(first) - 1, -1, -1 - len(first) // 8)]
    # A NaN shows a dependence that the values hide, as behind a ReLU that is off. A model may refuse it.
    with suppress(InputError):
        marked = example.map_batched(_with_nan_in_first_row)
        checks.append((tensors_in(run_checked(model, marked)), len(first) - 1))
    return example.sample(0) if all(_stands_alone(model, example, *check) for check in checks) else example


def fixed_batch(model: nn.Module, example: Example) -> int:
    """The size of a batch that is built into the model, as into a saved program; 1 if the example is no such batch.

    The model takes no single sample, so a batch shows by its results being reordered with it, and by no row's
    result depending on another row.
    """
    first = example.tensors[0]
    if first.dim() < 2 or (batch := len(first)) < 2:
        return 1
    with suppress(InputError):
        run_checked(model, example.sample(0))
        return 1
    rows = torch.arange(batch)
    distinct = example.map_batched(_with_distinct_rows)
    outputs = tensors_in(run_checked(model, distinct))
    for order in (rows.roll(1), rows.clamp(min=1), rows.clamp(max=batch - 2)):
        reordered = tensors_in(run_checked(model, distinct.map_batched(lambda tensor: tensor[order])))  # noqa: B023
        if not all(_is_reordered(new, old, order) for new, old in zip(reordered, outputs, strict=True)):
            return 1
    return batch if outputs else 1


def _with_distinct_rows(tensor: torch.Tensor) -> torch.Tensor:
    """A program is often saved with zeros or ones, on which every model looks like a batch."""
    if not tensor.is_floating_point() or not tensor.equal(tensor.roll(1, 0)):
        return tensor
    return tensor + torch.rand(tensor.shape, generator=torch.Generator().manual_seed(0)).to(tensor)


def _is_reordered(new: torch.Tensor, old: torch.Tensor, order: torch.Tensor) -> bool:
    scale = old.abs().nan_to_num(0, 0).max().item() if old.is_floating_point() and old.numel() else 0
    moved = (old.index_select(dim, order.to(old.device)) for dim, size in enumerate(old.shape) if size == len(order))
    return new.shape == old.shape and any(new.allclose(each, 1e-3, 1e-4 * scale, True) for each in moved)


def _with_nan_in_first_row(tensor: torch.Tensor) -> torch.Tensor:
    if not tensor.is_floating_point():
        return tensor
    marked = tensor.detach().clone()
    marked[0] = torch.nan
    return marked


def _stands_alone(model: nn.Module, example: Example, outputs: list[torch.Tensor], row: int) -> bool:
    try:
        pairs = list(zip(tensors_in(run_checked(model, example.sample(row))), outputs, strict=True))
        batched = [(alone, whole) for alone, whole in pairs if alone.shape != whole.shape]
        for alone, whole in batched:  # an LSTM's state has its batch second
            (dim,) = (
                dim for dim, sizes in enumerate(zip(alone.shape, whole.shape, strict=True)) if len(set(sizes)) > 1
            )
            scale = whole.abs().nan_to_num(0, 0).max().item() if whole.is_floating_point() else 0
            torch.testing.assert_close(alone, whole.narrow(dim, row, 1), rtol=1e-3, atol=1e-4 * scale)
    except (ValueError, AssertionError, RuntimeError):
        return False
    return bool(batched)


def dtype_name(dtype: torch.dtype) -> str:
    return str(dtype).removeprefix("torch.")
