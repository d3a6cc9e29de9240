"""A torch model's fingerprint, by which both ends know that they have the same, and its tensors as bodies."""

import hashlib
import inspect
from argparse import Namespace
from collections.abc import Sequence
from dataclasses import is_dataclass
from enum import Enum
from numbers import Number
from types import SimpleNamespace
from typing import Any

import numpy as np
import safetensors.torch
import torch
from torch import fx, nn
from torch.utils import _pytree as pytree

from profiler.calls.caches import is_cache
from profiler.graph.capture import needed_for
from profiler.halves.kv_cache import KeptCache
from profiler.halves.splitter import Splitter
from splitcore.errors import InputError

_TORCHS_OWN = set(vars(nn.Module()))


def fingerprint(splitter: Splitter) -> str:
    """A hash of all that decides the answer: ops, layer names, weights, input shapes and image normalisation."""
    network, captured = splitter.network, splitter.network.captured
    needed = needed_for(captured.outputs)  # not what only decides a branch: the source below covers that
    layers = [name for name, group in network.groups.items() if not needed.isdisjoint(group.nodes)]
    digest = hashlib.sha256(repr((network.image, layers, captured.outputs)).encode())
    digest.update(repr([network.part(node) for node in captured.inputs]).encode())
    for node in filter(needed.__contains__, captured.nodes):
        digest.update(repr((node.name, getattr(node.target, "__name__", ""), node.args, node.kwargs)).encode())
    for value in captured.constants.values():
        if isinstance(value, torch.Tensor):
            digest.update(repr((value.shape, value.dtype)).encode())
            digest.update(_data(value))
        elif isinstance(value, fx.GraphModule):  # a side of a torch.cond, and those inside it
            digest.update("".join(str(module.code) for module in value.modules()).encode())
        else:
            digest.update(repr(value).encode())
    if splitter.whole:
        digest.update(repr([_beyond_the_graph(module) for module in splitter.whole.model.modules()]).encode())
    return digest.hexdigest()[:32]


def settings(splitter: Splitter) -> str:
    """A hash of what else a branching model's code may read: its attributes that hold several values.

    It is apart from the fingerprint so that a client which knows only that is still served.
    """
    modules = splitter.whole.model.modules() if splitter.whole else ()
    ours = [sorted((name, _plain(x)) for name, x in vars(each).items() if name not in _TORCHS_OWN) for each in modules]
    return hashlib.sha256(repr(ours).encode()).hexdigest()[:16]


def _plain(value: Any, depth: int = 8) -> str:
    """The same text in every process. An object that is no plain data counts by its class alone."""
    if isinstance(value, torch.Tensor | np.ndarray):
        data = _data(value) if isinstance(value, torch.Tensor) else repr(value.tolist()).encode()
        return f"{tuple(value.shape)} {hashlib.sha256(data).hexdigest()}"
    if value is None or isinstance(value, Number | str | bytes | Enum | range | slice | torch.dtype):
        return repr(value)
    if depth and isinstance(value, tuple | list | set | frozenset | dict):
        items = [_plain(item, depth - 1) for item in (value.items() if isinstance(value, dict) else value)]
        return repr(items if isinstance(value, tuple | list) else sorted(items))
    if depth and (is_dataclass(value) or isinstance(value, SimpleNamespace | Namespace)):
        return _plain(getattr(value, "__dict__", None), depth - 1)
    return type(value).__name__


def _data(tensor: torch.Tensor) -> Any:
    tensor = tensor.detach().cpu()
    if tensor.layout != torch.strided:
        sparse = tensor.to_sparse_coo().coalesce()
        return bytes(_data(sparse.indices())) + bytes(_data(sparse.values()))
    return tensor.contiguous().view(-1).view(torch.uint8).numpy().data


def _beyond_the_graph(module: nn.Module) -> tuple[str, object]:
    """The graph holds one branch. The others are in the module's code and plain attributes."""
    plain = [(name, value) for name, value in vars(module).items() if isinstance(value, int | float | str)]
    try:
        source = inspect.getsource(type(module))
    except (OSError, TypeError):  # not from a file
        source = repr(module.forward.__code__.co_code)
    return source, plain


def outline(result: Any) -> Any:
    """A result without its tensors, which are all that is sent back, and without its cache, which stays."""
    return pytree.tree_map_only(_is_sent_or_kept, lambda _: ..., result, is_leaf=is_cache)


def _is_sent_or_kept(leaf: Any) -> bool:
    return isinstance(leaf, torch.Tensor | KeptCache) or is_cache(leaf)


def pack(tensors: Sequence[torch.Tensor]) -> bytes:
    # Copies, because safetensors refuses tensors that are strided or share memory.
    copies = (tensor.detach().clone(memory_format=torch.contiguous_format) for tensor in tensors)
    return safetensors.torch.save({str(index): tensor for index, tensor in enumerate(copies)})


def unpack(body: bytes) -> list[torch.Tensor]:
    try:
        named = safetensors.torch.load(body)
        return [named[str(index)] for index in range(len(named))]
    except Exception as error:  # the library's own error, an unknown dtype, or a wrong name
        raise InputError(f"the body is not whole safetensors with tensors named 0, 1, ...: {error}") from None
