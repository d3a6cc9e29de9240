"""Run the user's model without leaving a trace on it."""

from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import torch
from torch import nn

from splitcore.errors import InputError

_open: dict[int, "_Snapshot"] = {}  # by model, so that nested blocks share one copy of the weights


class _Snapshot:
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


@contextmanager
def evaluating(model: nn.Module) -> Iterator[None]:
    """Evaluation mode without gradients. Afterwards the model and the random state are as they were."""
    if not isinstance(model, nn.Module):
        raise InputError(f"expected a torch.nn.Module, found {type(model).__name__}")
    modes = [(module, module.training) for module in model.modules()]
    outermost = id(model) not in _open
    snapshot = _open[id(model)] = _Snapshot(model) if outermost else _open[id(model)]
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
