"""What each size of a bottleneck keeps of the model's result, by the measure that a profile would use."""

from typing import Any

import torch
from torch import nn

from profiler.bottlenecks.bottleneck import Bottleneck
from profiler.bottlenecks.schemes import Schemes
from profiler.graph.cuts import crossing_nodes, find_head
from profiler.measuring.batching import Batcher, Samples
from profiler.measuring.judging import Judge, to_scores
from profiler.splitting.halves import Splitter
from profiler.training.batches import within
from splitcore.progress import Progress


@torch.no_grad()
def add_quality(
    bottleneck: Bottleneck,
    model: nn.Module,
    splitter: Splitter,
    judge: Judge,
    inputs: Samples,
    allowed_s: float,
    progress: Progress,
) -> None:
    """On as many of the inputs as there is time for."""
    network, described, batcher = splitter.network, bottleneck.description, Batcher(model, splitter.network)
    nodes = crossing_nodes(network, find_head(network, described.cut))
    head, tail = batcher.function(network.captured.inputs, nodes), to_scores(splitter, batcher, nodes, described.cut)
    plain, ours = [network.codec(node, "float32") for node in nodes], Schemes(network, [bottleneck])
    schemes = [ours.at(described.cut, name, plain) for name in bottleneck.names]
    tallies: list[Any] = [0] * len(schemes)
    for start in within(allowed_s, range(0, len(inputs), batcher.size), "Measuring the quality, batches", progress):
        batch = [inputs[index] for index in range(start, min(start + batcher.size, len(inputs)))]
        if not (sent := [pair for pair in zip(batch, head(batch), strict=True) if schemes[0].can_send(pair[1])]):
            continue
        batch, crossing = (list(each) for each in zip(*sent, strict=True))
        truth = judge.truth(tail(crossing), start, batch)
        for at, scheme in enumerate(schemes):
            tallies[at] += judge.right(tail([scheme.receive(scheme.send(sample)) for sample in crossing]), truth)
        described.measured_on += len(crossing)
    if not described.measured_on:
        return
    described.measure = judge.metric
    for size, tally in zip(described.sizes, tallies, strict=True):
        size.agreement = judge.score(tally)
