"""From trained autoencoders to a bottleneck's sizes: the coder's tables, and what each keeps of the result."""

import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np
import torch
from scipy.optimize import brentq
from torch import fx

from profiler.bottlenecks.autoencoder import Autoencoder, as_map, rounded
from profiler.bottlenecks.bottleneck import Bottleneck, Description, Size, fingerprint
from profiler.encodings import tensor_files
from profiler.encodings.entropy_coding import MOST_SYMBOL, TablePacker
from profiler.encodings.packing import TRAILER_BYTES
from profiler.graph.network import TracedNetwork, crossing_nodes, find_head
from profiler.halves.payloads import CodecTable, CutCodec
from profiler.halves.splitter import Splitter
from profiler.measurement.accuracy import Evaluator, to_scores
from profiler.measurement.batching import Batcher, Samples
from profiler.measurement.encodings import count_bottleneck
from profiler.training.checkpoints import within
from profiler.training.classifier import compact
from profiler.training.teacher import Teacher
from splitcore.errors import InputError, InputWarning
from splitcore.progress import Progress

Maps = Sequence[torch.Tensor]  # batches of one tensor

_BEYOND, _LOG_GAIN_A_SIZE = 2, 0.35  # how far past the trained sizes one may lie, and what that does
_MARGIN = 0.99  # other inputs give another mean

_TABLE_BATCHES, _TABLE_VALUES = 64, 2**25  # whichever comes first


@torch.no_grad()
def finish(
    teacher: Teacher,
    network: TracedNetwork,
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
    plain = network.plain_codecs([node for place, node in enumerate(teacher.crossing) if place not in teacher.coded])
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
        format=tensor_files.FORMAT,
        fingerprint=fingerprint(network),
        shapes=[network.part(node).shape for node in teacher.crossing],
        designs=[designs.get(place) for place in range(len(teacher.crossing))],
        sizes=[Size(upload_bytes=0, error=0)] * sizes,
        model_macs=network.macs,
        **facts,
    )
    bottleneck = Bottleneck(description, arrays)
    starts = within(allowed_s / 2, range(0, len(held_out), teacher.batch), "Checking, held-out batches", progress)
    _describe(bottleneck, teacher, network, (held_out[start : start + teacher.batch] for start in starts))
    return bottleneck


@torch.no_grad()
def add_quality(
    bottleneck: Bottleneck,
    splitter: Splitter,
    evaluator: Evaluator,
    inputs: Samples,
    allowed_s: float,
    progress: Progress,
) -> None:
    """On as many of the inputs as there is time for."""
    network, described, batcher = splitter.network, bottleneck.description, Batcher(splitter.network)
    nodes = crossing_nodes(network, find_head(network, described.cut))
    head, tail = batcher.function(network.captured.inputs, nodes), to_scores(splitter, batcher, nodes, described.cut)
    cut_codecs = _cut_codecs(bottleneck, network, nodes)
    tallies: list[Any] = [0] * len(cut_codecs)
    for start in within(allowed_s, range(0, len(inputs), batcher.size), "Measuring the quality, batches", progress):
        batch = [inputs[index] for index in range(start, min(start + batcher.size, len(inputs)))]
        if not (sent := [pair for pair in zip(batch, head(batch), strict=True) if cut_codecs[0].can_send(pair[1])]):
            continue
        batch, crossing = (list(each) for each in zip(*sent, strict=True))
        targets = evaluator.targets(tail(crossing), start, batch)
        for at, cut_codec in enumerate(cut_codecs):
            tallies[at] += evaluator.tally(
                tail([cut_codec.receive(cut_codec.send(sample)) for sample in crossing]), targets
            )
        described.measured_on += len(crossing)
    if not described.measured_on:
        return
    described.measure = evaluator.metric
    for size, tally in zip(described.sizes, tallies, strict=True):
        size.agreement = evaluator.score(tally)


def resized(coder: Autoencoder, places: Sequence[float]) -> Autoencoder:
    """With a size at each place: 0 is the first trained size, and 1.5 is halfway from the second to the third."""
    known, wanted = np.arange(coder.design.sizes), np.array(places)
    shares = torch.tensor(np.stack([np.interp(wanted, known, known == size) for size in known], 1)).float()
    past = torch.tensor(wanted - wanted.clip(0, known[-1])).float().view(-1, 1, 1, 1)
    state = coder.state_dict()
    state["log_gain"] = torch.einsum("ns,es...->en...", shares, state["log_gain"]) - _LOG_GAIN_A_SIZE * past
    state["size_bias"] = torch.einsum("ns,s...->n...", shares, state["size_bias"])
    with torch.device("meta"):
        result = type(coder)(coder.design.model_copy(update={"sizes": len(places)}))
    result.load_state_dict(state, assign=True)
    return result


def fitted(coder: Autoencoder, size: int, maps: Maps) -> tuple[TablePacker, np.ndarray]:
    """The tables, and the symbols that they were counted on."""
    symbols = torch.cat([rounded(coder.encode(values, size)).short() for values in maps]).numpy()
    return TablePacker.fitted(symbols, MOST_SYMBOL), symbols


def place_for(
    most_bytes: float, coders: Sequence[Autoencoder], maps: Sequence[Maps], samples: int, uncoded_bytes: int
) -> float:
    """Where the mean upload of the `samples` in `maps` is just under `most_bytes`."""

    @cache
    def excess_bytes(place: float) -> float:
        total = float(uncoded_bytes)
        for coder, batches in zip(coders, maps, strict=True):
            packer, symbols = fitted(resized(coder, [place]), 0, batches)
            symbols = symbols.clip(1 - MOST_SYMBOL, MOST_SYMBOL - 1)  # one stray input must not end the run
            total += TRAILER_BYTES + sum(len(packer.pack([each])) for each in np.split(symbols, samples)) / samples
        return total - _MARGIN * most_bytes

    largest, smallest = -_BEYOND, coders[0].design.sizes - 1 + _BEYOND
    if excess_bytes(smallest) > 0:
        least = f"{excess_bytes(smallest) + _MARGIN * most_bytes:,.0f}"
        message = f"no size fits {most_bytes:,.0f} bytes: the smallest takes {least}; allow a larger error"
        warnings.warn(message, InputWarning, 2)
        return smallest
    return largest if excess_bytes(largest) <= 0 else brentq(excess_bytes, largest, smallest, xtol=0.01)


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


def _describe(bottleneck: Bottleneck, teacher: Teacher, network: TracedNetwork, batches: Iterable[Samples]) -> None:
    described, cut_codecs = bottleneck.description, _cut_codecs(bottleneck, network, teacher.crossing)
    sums = torch.zeros(len(cut_codecs), 2, dtype=torch.float64)
    for inputs in batches:
        # The largest size has the largest symbols. What it refuses is never sent, so it has no bytes or error.
        if not (crossing := list(filter(cut_codecs[0].can_send, teacher.head(inputs)))):
            continue
        described.held_out += len(crossing)
        wanted = teacher.results(crossing)
        for row, cut_codec in zip(sums, cut_codecs, strict=True):
            payloads = [cut_codec.send(sample) for sample in crossing]
            found = teacher.results([cut_codec.receive(payload) for payload in payloads])
            row[0] += sum(tensor.nbytes for payload in payloads for tensor in payload)
            row[1] += teacher.error(found, wanted).sum()
    if not described.held_out:
        raise InputError("the held-out inputs, which are the last tenth, all lie far outside the others; shuffle them")
    described.sizes = [Size(upload_bytes=x[0], error=x[1]) for x in (sums / described.held_out).tolist()]
    described.encoder_macs = count_bottleneck(cut_codecs[0], crossing[0])[0].macs


def _cut_codecs(bottleneck: Bottleneck, network: TracedNetwork, nodes: Sequence[fx.Node]) -> list[CutCodec]:
    """For each size, largest first."""
    table, plain = CodecTable(network, [bottleneck]), network.plain_codecs(nodes)
    return [table.at(bottleneck.description.cut, name, plain) for name in bottleneck.names]
