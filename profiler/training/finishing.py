"""From trained autoencoders to a bottleneck: the coder's tables, and each size's figures with real streams."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import torch

from profiler.bottlenecks.autoencoder import Autoencoder, as_map
from profiler.bottlenecks.bottleneck import Bottleneck, Description, Size, fingerprint
from profiler.bottlenecks.schemes import Schemes
from profiler.encodings import stored
from profiler.graph.network import Network
from profiler.measuring.batching import Samples
from profiler.measuring.coding_costs import arithmetic
from profiler.training.batches import within
from profiler.training.compact import compact
from profiler.training.sizing import Maps, fitted, place_for, resized
from profiler.training.teacher import Teacher
from splitcore.errors import InputError
from splitcore.progress import Progress

_TABLE_BATCHES, _TABLE_VALUES = 64, 2**25  # whichever comes first


@torch.no_grad()
def finish(
    teacher: Teacher,
    network: Network,
    coders: Sequence[Autoencoder],
    batch: Callable[[int], Samples],
    held_out: Samples,
    facts: Mapping[str, Any],
    most_bytes: Sequence[float],
    allowed_s: float,
    progress: Progress,
) -> Bottleneck:
    """Counting and checking each stop early, after half of `allowed_s`."""
    steps = range(min(_TABLE_BATCHES, 9 * len(held_out) // teacher.batch + 1))
    batches = map(batch, within(allowed_s / 2, steps, "Counting symbols, batches", progress))
    maps, samples = _maps(teacher, coders, batches)
    plain = [
        network.codec(node, "float32") for place, node in enumerate(teacher.crossing) if place not in teacher.coded
    ]
    uncoded_bytes = sum(part.size_bytes for codec in plain for part in codec.parts)
    extra = [place_for(limit, coders, maps, samples, uncoded_bytes) for limit in most_bytes]
    coders = [resized(coder, sorted({*range(coder.design.sizes), *extra})) for coder in coders]
    arrays, sizes = dict[str, np.ndarray](), coders[0].design.sizes
    for place, coder, values in zip(teacher.coded, coders, maps, strict=True):
        coder.load_state_dict(weights := compact(coder.state_dict()))
        arrays |= {f"{place}.weights.{name}": tensor.numpy() for name, tensor in weights.items()}
        for size in range(sizes):
            tables = fitted(coder, size, values)[0].tables
            arrays |= {f"{place}.tables.{size}.{name}": table for name, table in tables.items()}
    designs = {place: coder.design for place, coder in zip(teacher.coded, coders, strict=True)}
    description = Description(
        format=stored.FORMAT,
        fingerprint=fingerprint(network),
        shapes=[network.part(node).shape for node in teacher.crossing],
        designs=[designs.get(place) for place in range(len(teacher.crossing))],
        sizes=[Size(upload_bytes=0, error=0)] * sizes,
        model_macs=sum(layer.macs for layer in network.layers),
        **facts,
    )
    bottleneck = Bottleneck(description, arrays)
    starts = within(allowed_s / 2, range(0, len(held_out), teacher.batch), "Checking, held-out batches", progress)
    _describe(bottleneck, teacher, network, (held_out[start : start + teacher.batch] for start in starts))
    return bottleneck


def _maps(teacher: Teacher, coders: Sequence[Autoencoder], batches: Iterable[Samples]) -> tuple[list[Maps], int]:
    """Each coder's tensor by batch, and how many samples those hold."""
    found, samples = [], 0
    for inputs in batches:
        tensors = zip(teacher.tensors(teacher.head(inputs)), coders, strict=True)
        found.append([as_map(tensor, coder.design.channel_dim) for tensor, coder in tensors])
        samples += len(inputs)
        if len(found) * sum(values.numel() for values in found[0]) >= _TABLE_VALUES:
            break
    return list(zip(*found, strict=True)), samples


def _describe(bottleneck: Bottleneck, teacher: Teacher, network: Network, batches: Iterable[Samples]) -> None:
    described, plain = (
        bottleneck.description,
        [network.codec(node, "float32") for node in teacher.crossing],
    )
    ours = Schemes(network, [bottleneck])
    schemes = [ours.at(described.cut, name, plain) for name in bottleneck.names]
    sums = torch.zeros(len(schemes), 2, dtype=torch.float64)
    for inputs in batches:
        # The largest size has the largest symbols. What it refuses is never sent, so it has no bytes or error.
        if not (crossing := list(filter(schemes[0].can_send, teacher.head(inputs)))):
            continue
        described.held_out += len(crossing)
        wanted = teacher.results(crossing)
        for row, scheme in zip(sums, schemes, strict=True):
            payloads = [scheme.send(sample) for sample in crossing]
            found = teacher.results([scheme.receive(payload) for payload in payloads])
            row[0] += sum(tensor.nbytes for payload in payloads for tensor in payload)
            row[1] += teacher.error(found, wanted).sum()
    if not described.held_out:
        raise InputError("the held-out inputs, which are the last tenth, all lie far outside the others; shuffle them")
    described.sizes = [Size(upload_bytes=x[0], error=x[1]) for x in (sums / described.held_out).tolist()]
    described.encoder_macs = arithmetic(schemes[0], crossing[0])[0].macs
