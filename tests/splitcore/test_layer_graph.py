import itertools

import numpy as np
import pytest

from splitcore.layer_graph import LayerGraph
from splitcore.profile import Flow, Layer


def random_graph(rng, size=8):
    names = [f"n{index}" for index in range(size)]
    reads = {name: set(rng.choice([None, *names[:index]], 2)) for index, name in enumerate(names)}
    flows = []
    for source in (None, *names):
        readers = [name for name in names if source in reads[name]]
        size_bytes = int(rng.integers(1, 400)) if source else 600
        flows.append(Flow(source=source, readers=readers, returned=not readers, upload_bytes=size_bytes))
    return LayerGraph([Layer(name=name, flops=int(rng.integers(0, 1000))) for name in names], flows), reads


@pytest.mark.parametrize("keep_inputs", [False, True])
@pytest.mark.parametrize("seed", range(20))
def test_minimum_cuts_hold_the_best_head_at_every_rate(seed, keep_inputs):
    graph, reads = random_graph(np.random.default_rng(seed))
    subsets = (frozenset(each) for count in range(9) for each in itertools.combinations(reads, count))
    heads = [head for head in subsets if all(reads[name] <= head | {None} for name in head)]
    heads = [head for head in heads if not keep_inputs or all(None not in reads[name] for name in reads.keys() - head)]

    def cost(head, exchange):
        needed = {source for name in reads.keys() - head for source in reads[name]}
        sent = [
            flow for flow in graph.flows if flow.source in head | {None} and (flow.source in needed or flow.returned)
        ]
        return sum(flow.upload_bytes for flow in sent) + exchange * sum(graph.layer_flops[name] for name in head)

    found = graph.minimum_cuts(keep_inputs)
    assert set(found) <= set(heads)
    for exchange in (0, *np.geomspace(1e-3, 1e3, 25)):
        assert min(cost(head, exchange) for head in found) == pytest.approx(min(cost(head, exchange) for head in heads))
