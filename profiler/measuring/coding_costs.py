"""What an encoding costs each end, in time and in FLOPs."""

import statistics
import time
from collections.abc import Callable, Sequence
from typing import Any

import torch

from profiler.bottlenecks.bottleneck import LearnedCodec
from profiler.bottlenecks.schemes import Scheme, packed, unpacked
from profiler.graph.counting import Cost, tally
from profiler.measuring.batching import Samples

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
