"""Run part of a traced model on many samples at once. The answers are those of one sample at a time."""

import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from operator import attrgetter
from typing import Any

import torch
from torch import fx, nn
from torch.nn.utils import fuse_conv_bn_weights

from profiler.calling.model_state import evaluating
from profiler.graph.network import Network
from splitcore.errors import InputError

Samples = Sequence[Sequence[torch.Tensor]]  # for each sample, its tensors
Function = Callable[[Samples], Samples]

_MOST_SAMPLES, _BATCH_BYTES = 32, 2**28


class Batcher:
    """A trace holds its example's sizes, so this traces the model again, on a batch.

    Where that fails, or gives other answers, the samples take turns.
    """

    def __init__(self, model: nn.Module, network: Network) -> None:
        self.network, self._wide = network, None
        sample_bytes = sum(layer.output_bytes for layer in network.layers)
        self.size = max(2, min(_MOST_SAMPLES, _BATCH_BYTES // max(sample_bytes, 1)))
        if network.captured.branch:
            return
        with suppress(InputError, RuntimeError), warnings.catch_warnings(action="ignore"), evaluating(model):
            batch = network.captured.example.map(lambda tensor: torch.cat([tensor] * self.size))
            self._wide = Network(model, batch, "float32", False)

    def function(self, inputs: Sequence[fx.Node], outputs: Sequence[fx.Node]) -> Function:
        """From the values of `inputs` to those of `outputs`, for up to `size` samples. Gradients pass through."""
        return _Function(self.network.module(inputs, outputs), self._widened(inputs, outputs), self.size)

    def _widened(self, inputs: Sequence[fx.Node], outputs: Sequence[fx.Node]) -> nn.Module | None:
        if self._wide is None or len(self._wide.tensors) != len(self.network.tensors):
            return None
        narrow, wide = ([*each.tensors, *each.captured.outputs] for each in (self.network, self._wide))
        module = self._wide.module(*([wide[narrow.index(node)] for node in nodes] for nodes in (inputs, outputs)))
        _fold_batch_norms(module)
        for weight in module.parameters():
            weight.data = _channels_last(weight.data)
        return module


class _Function:
    def __init__(self, narrow: nn.Module, wide: nn.Module | None, size: int) -> None:
        self._narrow, self._wide, self._size, self._checked = narrow, wide, size, False

    def __call__(self, samples: Samples) -> Samples:
        if not self._checked and len(samples) > 1:
            self._checked, self._wide = True, self._wide if self._agrees(samples) else None
        if self._wide and self._checked:
            return self._together(samples)
        return [self._narrow(*sample) for sample in samples]

    def _together(self, samples: Samples) -> Samples:
        assert self._wide is not None
        filled = [*samples, *[samples[-1]] * (self._size - len(samples))]
        results = self._wide(*(_channels_last(torch.cat(column)) for column in zip(*filled, strict=True)))
        return list(zip(*(result.chunk(self._size) for result in results), strict=True))[: len(samples)]

    @torch.no_grad()
    def _agrees(self, samples: Samples) -> bool:
        try:
            with torch.autocast("cpu", enabled=False):
                together = self._together(samples)
                for row in (0, -1):
                    for found, alone in zip(together[row], self._narrow(*samples[row]), strict=True):
                        scale = float(alone.abs().nan_to_num(0, 0).max()) if alone.is_floating_point() else 0
                        torch.testing.assert_close(found, alone, rtol=0, atol=1e-4 * scale)
        except (AssertionError, RuntimeError, ValueError, IndexError):
            return False
        return True


def _fold_batch_norms(module: fx.GraphModule) -> None:
    """Into the convolutions before them, which spares a pass over memory. The shared weights are left alone."""
    aten = torch.ops.aten
    for norm in module.graph.find_nodes(op="call_function", target=aten._native_batch_norm_legit_no_training.default):
        conv, *statistics, _, epsilon = norm.args
        if conv.target is not aten.conv2d.default or len(conv.users) > 1 or any(user.args[1] for user in norm.users):
            continue
        stored = [conv.args[1], conv.args[2] if conv.args[2:] else None, *statistics]
        if any(node and node.op != "get_attr" for node in stored):
            continue
        values: list[Any] = [node and attrgetter(node.target)(module) for node in stored]
        weight, bias, scale, shift, mean, variance = values
        folded = fuse_conv_bn_weights(weight, bias, mean, variance, epsilon, scale, shift)
        names = [f"{conv.name}_{kind}" for kind in ("weight", "bias")]
        for name, tensor in zip(names, folded, strict=True):
            module.register_parameter(name, nn.Parameter(tensor, requires_grad=False))
        with module.graph.inserting_before(conv):
            conv.args = (conv.args[0], *map(module.graph.get_attr, names), *conv.args[3:])
        for user in list(norm.users):
            user.replace_all_uses_with(conv)
            module.graph.erase_node(user)
        module.graph.erase_node(norm)
    module.recompile()


def _channels_last(tensor: torch.Tensor) -> torch.Tensor:
    return tensor.contiguous(memory_format=torch.channels_last) if tensor.dim() == 4 else tensor
