"""What a client's answers should take, from times that each of the two machines measured alone."""

import math
from typing import Any

from optimizer.advice import Conditions, Prediction, predict_cut
from splitcore.profile import Cut
from splitplan.runtime.device_side.choosing import Way
from splitplan.runtime.device_side.client import Client


def predict_way(way: Way, rtt_ms: float, uplink_mbps: float | None) -> Prediction:
    """An unpaced upload is predicted to take only the round trip. A silent server is predicted like the device."""
    link = Conditions.model_construct(uplink_mbps=uplink_mbps or math.inf, rtt_ms=rtt_ms)
    cut = Cut(name=way.cut, upload_bytes=round(way.upload_bytes))
    return predict_cut(cut, 0, way.device_ms, way.server_ms if way.encoding else None, link)


def predict(splitter: Any, cut: str, client: Client, uplink_mbps: float | None, slowdown: float) -> Prediction:
    """For a client of one cut, which has already timed the splitter's halves at that slowdown."""
    return predict_way(client.ways[0], client.rtt_ms, uplink_mbps)
