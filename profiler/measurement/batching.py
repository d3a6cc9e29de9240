"""Run part of a traced model on many samples at once. The answers are those of one sample at a time."""

import copy
from collections.abc import Callable, Iterable, Sequence
from operator import attrgetter
from typing import Any

import torch
from torch import fx, nn
from torch.nn.utils import fuse_conv_bn_weights

from profiler.calls.results import difference
from profiler.graph.network import TracedNetwork

Samples = Sequence[Sequence[torch.Tensor]]  # for each sample, its tensors
Function = Callable[[Samples], Samples]

_MOST_SAMPLES, _BATCH_BYTES = 32, 2**28
_BATCH_NORM = torch.ops.aten._native_batch_norm_legit_no_training.default


class Batched:
    """A module for one sample, under torch.vmap, which keeps each sample's values from the others by design.

    With `own_weights` it is faster, for the memory of a second copy of the convolutions' weights.
    """

    def __init__(self, module: fx.GraphModule, dtypes: Iterable[torch.dtype], own_weights: bool = False) -> None:
        self._one, self._dtypes, self._own_weights = module, dtypes, own_weights
        self._mapped: Callable[..., Any] | None = None
        self.works: bool | None = None  # None until a batch of two has been held against each on its own

    def __call__(self, samples: Samples) -> Samples:
        return self.together(samples) or [self._one(*sample) for sample in samples]

    def together(self, samples: Samples) -> Samples | None:
        """None if they must take turns."""
        if len(samples) < 2 or self.works is False:
            return None
        if self.works is None:
            with torch.no_grad(), torch.autocast("cpu", enabled=False):
                self._check([samples[0], samples[-1]])
        return self._or_none(samples) if self.works else None

    def _check(self, samples: Samples) -> None:
        found = self._or_none(samples)
        try:
            alone = [self._one(*sample) for sample in samples]
        except Exception:  # one sample's values are at fault, so this batch proves nothing
            return
        self.works = found is not None and not any(
            difference(ours, theirs, self._dtypes) for ours, theirs in zip(found, alone, strict=True)
        )

    def _or_none(self, samples: Samples) -> Samples | None:
        try:
            self._mapped = self._mapped or torch.vmap(_for_vmap(self._one, self._own_weights))
            columns = self._mapped(*map(torch.stack, zip(*samples, strict=True)))
            return list(zip(*columns, strict=True)) if columns else [()] * len(samples)
        except Exception:  # an op that vmap cannot take, or one sample's values
            return None


class Batcher:
    """For the parts of one model, over many inputs. `size` samples at a time fit the memory."""

    def __init__(self, network: TracedNetwork) -> None:
        self.network = network
        sample_bytes = sum(layer.output_bytes for layer in network.layers)
        self.size = max(2, min(_MOST_SAMPLES, _BATCH_BYTES // max(sample_bytes, 1)))

    def function(self, inputs: Sequence[fx.Node], outputs: Sequence[fx.Node]) -> Function:
        """From the values of `inputs` to those of `outputs`. Gradients pass through."""
        return Batched(self.network.module(inputs, outputs), self.network.dtypes, own_weights=True)


def _for_vmap(one: fx.GraphModule, own_weights: bool) -> fx.GraphModule:
    module = fx.GraphModule(one, copy.deepcopy(one.graph))
    if own_weights:
        _fold_batch_norms(module)
        for name, weight in [*module.named_parameters(), *module.named_buffers()]:
            if weight.dim() == 4:  # replaced, not changed: the model shares it
                owner, _, short = name.rpartition(".")
                faster = weight.detach().contiguous(memory_format=torch.channels_last)
                setattr(module.get_submodule(owner), short, nn.Parameter(faster, requires_grad=False))
        for node in module.graph.find_nodes(op="call_function", target=torch.ops.aten.conv2d.default):
            node.target = _conv2d
    # vmap would run torch.export's batch norm sample by sample.
    for node in module.graph.find_nodes(op="call_function", target=_BATCH_NORM):
        node.target, node.args = torch.ops.aten.native_batch_norm.default, (*node.args[:5], False, *node.args[5:])
    module.recompile()
    # Other ops, such as attention, do run that way, and torch would say so on stderr at every batch.
    torch._C._functorch._set_vmap_fallback_warning_enabled(False)  # type: ignore[attr-defined]
    return module


def _conv2d(*arguments: Any) -> torch.Tensor:
    """Under vmap, autocast overlooks convolutions, and training would take twice as long."""
    if torch.is_autocast_enabled("cpu"):
        dtype = torch.get_autocast_dtype("cpu")
        arguments = tuple(each.to(dtype) if isinstance(each, torch.Tensor) else each for each in arguments)
    return torch.ops.aten.conv2d.default(*arguments)


def _fold_batch_norms(module: fx.GraphModule) -> None:
    """Into the convolutions before them, which spares a pass over memory. The shared weights are left alone."""
    aten = torch.ops.aten
    for norm in module.graph.find_nodes(op="call_function", target=_BATCH_NORM):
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
