"""What a request takes beyond its layers: the checks, the profile's own encoding, and waking up for them."""

import time
from collections.abc import Callable
from functools import cache
from statistics import median

import safetensors.torch
import torch
from torch import nn

from profiler.encodings.codecs import Codec
from profiler.graph.network import crossing_nodes, find_head
from profiler.halves.modules import Head
from profiler.halves.splitter import Splitter
from profiler.measurement.timing import rested_ms
from splitcore.profile import Profile

_ROUNDS = 7

Action = Callable[[], object]


@torch.no_grad()
def add_handling_times(result: Profile, splitter: Splitter) -> None:
    network = splitter.network
    given = splitter.example.without_cache()
    head = Head(_Nothing(), given, [])

    def call() -> object:
        return head(*given.args, **given.kwargs)

    coding_ms = cache(lambda codec: [_warm_ms(action) for action in _actions(codec)] or [0.0, 0.0])
    calling_ms = _warm_ms(call)
    for cut in result.cuts[:-1]:
        codecs = [network.codec(node) for node in crossing_nodes(network, find_head(network, cut.name))]
        cut.encode_ms = calling_ms + sum(coding_ms(codec)[0] for codec in codecs)
        cut.decode_ms = sum(coding_ms(codec)[1] for codec in codecs)
    actions = [call, *_actions(network.codec(network.captured.inputs[0]))]
    if result.timing:
        cold_ms = rested_ms(lambda: _once_ms(lambda: [action() for action in actions]))
        result.timing.waking_ms = max(cold_ms - sum(map(_warm_ms, actions)), 0)


class _Nothing(nn.Module):
    def forward(self, *_: torch.Tensor) -> tuple[()]:
        return ()


def _actions(codec: Codec) -> list[Action]:
    """Sending and receiving, which take as long whatever the values are. None for a dtype that no request can hold."""
    tensor = torch.zeros(codec.tensor.shape, dtype=codec.tensor.dtype)
    tensor = codec.image.to_floats(tensor).to(tensor.dtype) if codec.image else tensor

    def send() -> bytes:
        return safetensors.torch.save({str(at): part for at, part in enumerate(codec.encode(tensor))})

    def receive() -> torch.Tensor:
        return codec.decode(part for _, part in sorted(safetensors.torch.load(body).items()))

    try:
        body = send()
        receive()
    except (KeyError, ValueError):
        return []
    return [send, receive]


def _warm_ms(action: Action) -> float:
    return median(_once_ms(action) for _ in range(_ROUNDS))


def _once_ms(action: Action) -> float:
    began_s = time.perf_counter()
    action()
    return 1e3 * (time.perf_counter() - began_s)
