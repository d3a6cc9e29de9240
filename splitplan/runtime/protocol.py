"""What both ends agree on."""

import hashlib
import inspect
from collections.abc import Sequence
from typing import Any

import safetensors.torch
import torch
from torch import fx, nn
from torch.utils import _pytree as pytree

from profiler.calling.caches import is_cache
from profiler.splitting.halves import Splitter
from profiler.splitting.sequences import KeptCache
from splitcore.errors import InputError

MODEL_PATH, TAIL_PATH = "/v1/model", "/v1/tail"
FINGERPRINT_HEADER, SERVER_MS_HEADER = "Splitplan-Fingerprint", "Splitplan-Server-Ms"
OTHER_SIZES = {"sizes": "other"}  # in the query, where the tensors are not of the example's shapes
MOST_BODY_BYTES = 256 * 2**20


def fingerprint(splitter: Splitter) -> str:
    """A hash of all that decides the answer: ops, layer names, weights, input shapes and image normalisation."""
    network, captured = splitter.network, splitter.network.captured
    needed = network.needed(captured.outputs)  # not what only decides a branch: the source below covers that
    layers = [name for name, group in network.groups.items() if not needed.isdisjoint(group.nodes)]
    digest = hashlib.sha256(repr((network.image, layers, captured.outputs)).encode())
    digest.update(repr([network.part(node) for node in captured.inputs]).encode())
    for node in filter(needed.__contains__, captured.nodes):
        digest.update(repr((node.name, getattr(node.target, "__name__", ""), node.args, node.kwargs)).encode())
    for value in captured.constants.values():
        if isinstance(value, torch.Tensor):
            digest.update(repr((value.shape, value.dtype)).encode())
            digest.update(value.detach().cpu().contiguous().view(-1).view(torch.uint8).numpy().data)
        elif isinstance(value, fx.GraphModule):  # a side of a torch.cond, and those inside it
            digest.update("".join(str(module.code) for module in value.modules()).encode())
        else:
            digest.update(repr(value).encode())
    if splitter.whole:
        digest.update(repr([_beyond_the_graph(module) for module in splitter.whole.model.modules()]).encode())
    return digest.hexdigest()[:32]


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
