"""A model's example inputs, and running the user's model without leaving a trace on it."""

import inspect
import re
import sys
import traceback
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import nn
from torch.utils import _pytree as pytree

from profiler.calls.caches import is_cache, map_cache, split_cache
from splitcore.errors import InputError

_open: dict[int, "_ModelState"] = {}  # by model, so that nested blocks share one copy of the weights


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

    def without_cache(self) -> "Example":
        return Example(self.args, split_cache(self.kwargs)[0])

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


@contextmanager
def evaluating(model: nn.Module) -> Iterator[None]:
    """Evaluation mode without gradients. Afterwards the model and the random state are as they were."""
    if not isinstance(model, nn.Module):
        raise InputError(f"expected a torch.nn.Module, found {type(model).__name__}")
    modes = [(module, module.training) for module in model.modules()]
    outermost = id(model) not in _open
    snapshot = _open[id(model)] = _ModelState(model) if outermost else _open[id(model)]
    try:
        with suppress(NotImplementedError):  # an exported program's mode is fixed
            model.eval()
        with torch.no_grad(), torch.random.fork_rng(devices=[]):
            yield
    finally:
        snapshot.restore()
        for module, training in modes:
            module.training = training
        if outermost:
            del _open[id(model)]


@contextmanager
def seeded() -> Iterator[None]:
    """The same random numbers every time, and the plain path of nn.TransformerEncoder, which is the one that is traced.

    Its fused shortcut zeroes padded positions.
    """
    fused = torch.backends.mha.get_fastpath_enabled()
    torch.backends.mha.set_fastpath_enabled(False)
    try:
        with torch.no_grad(), torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(0)
            yield
    finally:
        torch.backends.mha.set_fastpath_enabled(fused)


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


class _ModelState:
    """Every module's attributes, and the values of its tensors. Forward passes can change any of them."""

    def __init__(self, model: nn.Module) -> None:
        self._attributes, self._containers, self._tensors = [], [], []
        for module in model.modules():
            if any(map(nn.parameter.is_lazy, (*module.parameters(False), *module.buffers(False)))):
                continue  # it has to take shape on its first run
            self._attributes.append((module, dict(vars(module))))
            for value in vars(module).values():
                if isinstance(value, dict | list | deque):  # parameters and buffers are held in these too
                    self._containers.append((value, value.copy()))
                held = value.values() if isinstance(value, dict) else value if isinstance(value, list) else [value]
                dense = (each for each in held if isinstance(each, torch.Tensor) and each.layout == torch.strided)
                self._tensors += [(tensor, tensor.detach().clone()) for tensor in dense]

    def restore(self) -> None:
        for module, attributes in self._attributes:
            vars(module).clear()
            vars(module).update(attributes)
        for container, content in self._containers:
            container.clear()
            container.update(content) if isinstance(container, dict) else container.extend(content)
        for tensor, saved in self._tensors:
            if not tensor.equal(saved):
                tensor.data = saved.clone()


def describe_failure(error: BaseException) -> str:
    line = users_line(error)
    first = next(iter(plain_text(error).strip().splitlines()), "")
    return f"{type(error).__name__}: {first[:300]}" + (f", at {line}" if line else "")


def users_line(error: BaseException) -> str | None:
    """The innermost line of a traceback that is neither torch's, Python's nor ours."""
    libraries = [Path(sys.modules["torch"].__file__ or "").parent, Path(__file__).parents[1]]
    for frame in reversed(traceback.extract_tb(error.__traceback__)):
        path = Path(frame.filename)
        pythons = path.is_relative_to(Path(traceback.__file__).parent) and "site-packages" not in path.parts
        ours_or_torchs = any(path.is_relative_to(library) for library in libraries) or "sympy" in path.parts
        if not (pythons or ours_or_torchs or frame.filename.startswith(("<frozen", "<eval"))):
            code = (frame.line or "").partition("  #")[0]
            return f"{path.name}, line {frame.lineno}" + (f" (`{code[:80]}`)" if code else "")
    return None


def plain_text(error: BaseException) -> str:
    """The message without the colour codes that some libraries put in it."""
    return re.sub(r"\x1b\[[\d;]*m", "", str(error))
