"""What an encoding costs each end, in time and in FLOPs."""

import statistics
import time
from collections.abc import Callable, Sequence
from typing import Any

import safetensors.torch
import torch

from profiler.bottlenecks.bottleneck import LearnedCodec
from profiler.bottlenecks.schemes import Scheme, packed, unpacked
from profiler.encodings.codec import Codec
from profiler.graph.counting import Cost, tally
from profiler.graph.cuts import crossing_flows, find_head
from profiler.graph.network import Network
from profiler.measuring.batching import Samples
from splitcore.profile import Cut

_ROUNDS = 3


def arithmetic(scheme: Scheme, tensors: Sequence[torch.Tensor]) -> tuple[Cost, Cost]:
    """The counts of a bottleneck's encoders and decoders. Other codecs have none."""
    encoding, decoding = Cost(), Cost()
    for codec, tensor in zip(scheme.codecs, tensors, strict=True):
        if isinstance(codec, LearnedCodec):
            parts, cost = tally(codec.encode, tensor)
            encoding, decoding = encoding + cost, decoding + tally(codec.decode, iter(parts))[1]
    return encoding, decoding


def coding_costs(scheme: Scheme, samples: Samples, flops_per_ms: float) -> dict[str, float]:
    """Median times, one sample at a time. Work that has no count is charged as the model's would be for that time.

    Turning an image into pixels and back is left out, as it is for the raw input: a camera gives pixels.
    """
    encode_ms = decode_ms = 0.0
    parts: list[list[torch.Tensor]] = [[] for _ in samples]
    for codec, tensors in zip(scheme.codecs, zip(*samples, strict=True), strict=True):
        encoded, there_ms = _timed(codec.encode, tensors)
        _, back_ms = _timed(lambda each, codec=codec: codec.decode(iter(each)), encoded)  # type: ignore[misc]
        parts = [[*before, *more] for before, more in zip(parts, encoded, strict=True)]
        if not codec.image and codec.parts != [codec.tensor]:
            encode_ms, decode_ms = encode_ms + there_ms, decode_ms + back_ms
    counted = [cost.flops for cost in arithmetic(scheme, samples[0])]
    flops = counted if any(counted) else [encode_ms * flops_per_ms, decode_ms * flops_per_ms]
    pack_ms = unpack_ms = 0.0
    if scheme.packing:
        payloads, pack_ms = _timed(lambda each: packed(scheme.packing, each), parts)
        _, unpack_ms = _timed(lambda each: unpacked(scheme.packing, each), payloads)
    return {
        "encode_ms": round(encode_ms + pack_ms, 4),
        "decode_ms": round(decode_ms + unpack_ms, 4),
        "encode_flops": round(flops[0] + pack_ms * flops_per_ms),
        "decode_flops": round(flops[1] + unpack_ms * flops_per_ms),
    }


def _timed(function: Callable[[Any], Any], arguments: Sequence[Any]) -> tuple[list[Any], float]:
    results, times_ms = [function(each) for each in arguments], []  # also the warm-up
    for each in [*arguments] * _ROUNDS:
        began_s = time.perf_counter()
        function(each)
        times_ms.append((time.perf_counter() - began_s) * 1e3)
    return results, statistics.median(times_ms)


@torch.no_grad()
def add_own_times(cuts: Sequence[Cut], network: Network) -> None:
    """What it takes to put each cut's tensors into a request in the profile's own encoding, and to take them out."""
    by_kind: dict[Codec, tuple[float, float]] = {}
    for cut in cuts[:-1]:
        nodes = [network.tensors[index] for index in crossing_flows(network, find_head(network, cut.name))]
        for codec in {network.codec(node) for node in nodes} - by_kind.keys():
            by_kind[codec] = _own_ms(codec)
        cut.encode_ms, cut.decode_ms = (sum(by_kind[network.codec(x)][end] for x in nodes) for end in (0, 1))


def _own_ms(codec: Codec) -> tuple[float, float]:
    """These take as long whatever the values are."""
    tensor = torch.zeros(codec.tensor.shape, dtype=codec.tensor.dtype)
    tensor = codec.image.to_floats(tensor).to(tensor.dtype) if codec.image else tensor

    def send(values: torch.Tensor) -> bytes:
        return safetensors.torch.save({str(at): part for at, part in enumerate(codec.encode(values))})

    def receive(body: bytes) -> torch.Tensor:
        return codec.decode(part for _, part in sorted(safetensors.torch.load(body).items()))

    try:
        bodies, encode_ms = _timed(send, [tensor])
        return encode_ms, _timed(receive, bodies)[1]
    except (KeyError, ValueError):  # a dtype that no request can hold
        return 0.0, 0.0
