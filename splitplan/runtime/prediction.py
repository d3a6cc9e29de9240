"""What a client's answers should take, from layer times measured on each of the two machines."""

import math

import torch

from optimizer.advice import Conditions, Prediction, predict_cut
from profiler.graph.cuts import describe_cut, find_head
from profiler.measuring.timing import time_layers
from profiler.splitting.halves import Splitter
from splitplan.runtime.client import Client


def predict(splitter: Splitter, cut: str, client: Client, uplink_mbps: float | None, slowdown: float) -> Prediction:
    """An unpaced upload is predicted to take only the round trip. A silent server is predicted like the device."""
    network = splitter.network
    time_layers(network, torch.device("cpu"))
    head = find_head(network, cut)
    described = describe_cut(network, cut, head)
    server_ms = client.server_layer_ms or {}
    tail_ms = [server_ms.get(layer.name, layer.time_ms or 0) for layer in network.layers if layer.name not in head]
    link = Conditions.model_construct(
        uplink_mbps=uplink_mbps or math.inf, rtt_ms=client.rtt_ms, device_slowdown=slowdown
    )
    return predict_cut(described, 0, described.device_time_ms or 0, sum(tail_ms) if tail_ms else None, link)
