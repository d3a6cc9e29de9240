"""What both ends agree on."""

import hashlib
import inspect
from collections.abc import Sequence

import safetensors.torch
import torch
from torch import fx, nn

from profiler.splitting.halves import Splitter
from splitcore.errors import InputError

MODEL_PATH, TAIL_PATH = "/v1/model", "/v1/tail"
FINGERPRINT_HEADER, SERVER_MS_HEADER = "Splitplan-Fingerprint", "Splitplan-Server-Ms"
MOST_BODY_BYTES = 256 * 2**20


def fingerprint(splitter: Splitter) -> str:
    """A hash of all that decides the answer: ops, layer names, weights, input shapes and image normalisation."""
    network, captured = splitter.network, splitter.network.captured
    digest = hashlib.sha256(repr((network.image, list(network.groups), captured.outputs)).encode())
    digest.update(repr([network.part(node) for node in captured.inputs]).encode())
    for node in captured.nodes:
        digest.update(repr((node.name, getattr(node.target, "__name__", ""), node.args, node.kwargs)).encode())
    for value in captured.constants.values():
        if isinstance(value, torch.Tensor):
            digest.update(repr((value.shape, value.dtype)).encode())
            digest.update(value.detach().cpu().contiguous().view(-1).view(torch.uint8).numpy().data)
        else:
            digest.update((value.code if isinstance(value, fx.GraphModule) else repr(value)).encode())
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
