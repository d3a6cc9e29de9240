"""A model's example inputs, and running the user's model without changing it."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import torch
from torch import nn
from torch.utils import _pytree as pytree

from profiler.user_code import describe_failure
from splitcore.errors import InputError


@dataclass(frozen=True)
class Example:
    args: tuple[Any, ...]
    kwargs: dict[str, Any]

    @classmethod
    def of(cls, example: Any, kwargs: Mapping[str, Any] | None = None) -> "Example":
        """A tensor is the one input, a tuple or list the positional inputs, a mapping the keyword inputs."""
        if isinstance(example, Example):
            return example
        if isinstance(example, Mapping) and kwargs is None:
            return cls((), dict(example))
        return cls(tuple(example) if isinstance(example, tuple | list) else (example,), dict(kwargs or {}))

    @property
    def leaves(self) -> list[Any]:
        return pytree.tree_leaves((self.args, self.kwargs))

    @property
    def tensors(self) -> list[torch.Tensor]:
        return tensors_in((self.args, self.kwargs))

    def map(self, change: Callable[[torch.Tensor], torch.Tensor]) -> "Example":
        return Example(*pytree.tree_map_only(torch.Tensor, change, (self.args, self.kwargs)))

    def copy(self) -> "Example":
        return self.map(lambda tensor: tensor.detach().clone())

    def run(self, model: Callable[..., Any]) -> Any:
        """Call on a copy, since a model may write to its input."""
        copy = self.copy()
        return model(*copy.args, **copy.kwargs)


def tensors_in(tree: Any) -> list[torch.Tensor]:
    return [leaf for leaf in pytree.tree_leaves(tree) if isinstance(leaf, torch.Tensor)]


@contextmanager
def evaluating(model: nn.Module) -> Iterator[None]:
    """Evaluation mode without gradients. Afterwards modes, buffers and the random state are as they were."""
    if not isinstance(model, nn.Module):
        raise InputError(f"expected a torch.nn.Module, found {type(model).__name__}")
    modes = [(module, module.training) for module in model.modules()]
    buffers = [
        (module, name, buffer, buffer.detach().clone())
        for module in model.modules()
        for name, buffer in module.named_buffers(recurse=False)
        if not nn.parameter.is_lazy(buffer)
    ]
    try:
        with suppress(NotImplementedError):  # an exported program's mode is fixed
            model.eval()
        with torch.no_grad(), torch.random.fork_rng(devices=[]):
            yield
    finally:
        for module, training in modes:
            module.training = training
        for module, name, buffer, saved in buffers:
            buffer.data.copy_(saved)
            setattr(module, name, buffer)


def run_checked(model: nn.Module, example: Example) -> Any:
    if not example.tensors:
        raise InputError("the example holds no tensor")
    try:
        return example.run(model)
    except Exception as error:
        shapes = ", ".join(f"{list(tensor.shape)} {dtype_name(tensor.dtype)}" for tensor in example.tensors)
        raise InputError(f"the model does not run on an input of {shapes}: {describe_failure(error)}") from error


def one_sample(model: nn.Module, example: Example) -> Example:
    """The first sample, if the leading dimension is a batch: one whose entries do not affect each other."""
    outputs = tensors_in(run_checked(model, example))
    sizes = {len(tensor) if tensor.dim() else 0 for tensor in example.tensors + outputs}
    if len(sizes) > 1 or sizes <= {0, 1} or all(tensor.dim() < 2 for tensor in example.tensors):
        return example
    for row in (slice(-1, None), slice(1)):  # the last as well: a sequence's first step stands alone too
        sample = example.map(lambda tensor, row=row: tensor[row])  # type: ignore[misc]
        try:
            torch.testing.assert_close(
                tensors_in(sample.run(model)), [output[row] for output in outputs], rtol=1e-3, atol=1e-4
            )
        except Exception:  # whatever fails, this is no batch
            return example
    return sample


def dtype_name(dtype: torch.dtype) -> str:
    return str(dtype).removeprefix("torch.")
