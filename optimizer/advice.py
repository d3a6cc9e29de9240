"""The best cut for one device on one link, from measured times."""

import math
from dataclasses import dataclass

from splitcore.errors import unknown
from splitcore.profile import Cut, Profile, check_same_model
from splitcore.records import NonNegative, Positive, Record

GOALS = ("latency", "energy")


class Conditions(Record):
    """The link and the two machines, for `advise`.

    Attributes:
        uplink_mbps: From device to server, in Mbit/s.
        downlink_mbps: From server to device, in Mbit/s. None: the result takes no time beyond the round trip.
        rtt_ms: The round trip, paid once by a cut that offloads.
        device_slowdown: Multiplies the device profile's times.
        edge_slowdown: Multiplies the edge profile's times.
        device_power_w: The device's power while it computes.
        radio_power_w: The device's power while it sends.
    """

    uplink_mbps: Positive
    downlink_mbps: Positive | None = None
    rtt_ms: NonNegative = 0
    device_slowdown: Positive = 1
    edge_slowdown: Positive = 1
    device_power_w: NonNegative = 1
    radio_power_w: NonNegative = 1


@dataclass(frozen=True)
class Prediction:
    cut: str
    upload_bytes: int
    device_ms: float
    transfer_ms: float
    edge_ms: float
    device_energy_j: float

    @property
    def latency_ms(self) -> float:
        return self.device_ms + self.transfer_ms + self.edge_ms

    def score(self, goal: str) -> float:
        return self.latency_ms if goal == "latency" else self.device_energy_j


@dataclass(frozen=True)
class Advice:
    """What `advise` found: every cut's prediction, and the link rates at which the best one changes."""

    goal: str
    ranking: list[Prediction]  # the best first
    regimes: list[tuple[float, float, str]]  # from Mbit/s, to Mbit/s, the best cut between; slow links first


def predict_cut(cut: Cut, result_bytes: int, head_ms: float, tail_ms: float | None, link: Conditions) -> Prediction:
    """`tail_ms` is None if the whole model runs on the device."""
    device_ms = head_ms * link.device_slowdown
    upload_ms = 8e-3 * cut.upload_bytes / link.uplink_mbps
    return_ms = 0 if tail_ms is None else link.rtt_ms + 8e-3 * result_bytes / (link.downlink_mbps or math.inf)
    energy_j = (link.device_power_w * device_ms + link.radio_power_w * upload_ms) / 1e3
    edge_ms = (tail_ms or 0) * link.edge_slowdown
    return Prediction(cut.name, cut.upload_bytes, device_ms, upload_ms + return_ms, edge_ms, energy_j)


def predict(device: Profile, edge: Profile | None, conditions: Conditions) -> list[Prediction]:
    """One prediction a cut, in the profile's order. Without `edge`, the device's times serve for both."""
    edge = edge or device
    check_same_model(device, edge)
    device_s, edge_s = device.head_times_s(), edge.head_times_s()
    result_bytes = device.result_bytes
    return [
        predict_cut(
            cut,
            result_bytes,
            1e3 * head_s,
            None if cut is device.cuts[-1] else 1e3 * (edge_s[-1] - skipped_s),
            conditions,
        )
        for cut, head_s, skipped_s in zip(device.cuts, device_s, edge_s, strict=True)
    ]


def advise(device: Profile, edge: Profile | None, conditions: Conditions, goal: str = "latency") -> Advice:
    """Rank the cuts for one device on one link.

    Latency is the head's time, the upload, one round trip, the tail's time and the download.

    Args:
        device: A profile with times, measured on the device.
        edge: The same model's profile from the server, or None to use `device` for both.
        conditions: The link's rates in Mbit/s, its round trip in ms, and the device's powers in W.
        goal: "latency", or "energy" for the least energy on the device.

    Returns:
        `ranking`, best first, with each cut's `latency_ms` and `device_energy_j`; and `regimes`, the best cut for
        each range of uplink rates in Mbit/s.

    Raises:
        InputError: A profile has no times, or the two are of different models.
    """
    if goal not in GOALS:
        raise unknown("objective", goal, GOALS)
    ranking = sorted(predict(device, edge, conditions), key=lambda each: (each.score(goal), each.upload_bytes))
    # A cut's score is a line in 1 / rate. Walk along the lower envelope, from the slowest link to the fastest.
    per_byte = 8e-3 * (1 if goal == "latency" else conditions.radio_power_w / 1e3)
    instant = predict(device, edge, conditions.model_copy(update={"uplink_mbps": math.inf}))
    instant.sort(key=lambda each: each.upload_bytes)  # ties go as in the ranking
    lines = [(per_byte * each.upload_bytes, each.score(goal), each.cut) for each in instant]
    slope, base, cut = min(lines, key=lambda line: line[:2])
    regimes, from_mbps = [], 0.0
    while better := [((line[0] - slope) / (base - line[1]), line[1], line) for line in lines if line[1] < base]:
        to_mbps, _, line = min(better, key=lambda crossing: crossing[:2])
        regimes.append((from_mbps, to_mbps, cut))
        from_mbps, (slope, base, cut) = to_mbps, line
    return Advice(goal, ranking, [*regimes, (from_mbps, math.inf, cut)])
