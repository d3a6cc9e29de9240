"""The best cut, encoding and server for one device on one link, from measured times."""

import math
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from pydantic import model_validator

from splitcore import crossings
from splitcore.errors import InputError, InputWarning, unknown
from splitcore.files.records import Name, NonNegative, Positive, Record, match_key
from splitcore.layer_graph import timed_cuts
from splitcore.modems import FITTED_MBPS, MODEMS, W_PER_MBPS
from splitcore.profile import Cut, Profile, Share, check_same_model
from splitcore.traces import PACKET_BYTES

GOALS = ("latency", "energy")

_MOST_ASSUMED = 0.2  # the share of a figure that may rest on a downlink rate that nobody stated


class Conditions(Record):
    """The link and the two machines, for `advise`.

    Attributes:
        uplink_mbps: From device to server, in Mbit/s.
        downlink_mbps: From server to device, in Mbit/s. None: as the uplink, unless much depends on it. A result that
            fits one packet then takes no time beyond the round trip.
        rtt_ms: The round trip, paid once by a cut that offloads.
        device_slowdown: Multiplies the device profile's times.
        edge_slowdown: Multiplies the edge profile's times.
        device_power_w: The device's power while it computes.
        radio_power_w: The device's power while it sends.
        max_accuracy_drop: What a cut or an encoding may lose in the profile's measure. None: of a cut's other
            encodings, only the lossless ones are open.
        keep_input_private: Bars the cuts that send the input, in any encoding.
        modem: "lte" or "wifi": a published measurement of the radio's powers, where they are not given.
        receive_power_w: The device's power while it receives.
        radio_tail_w: The device's power after a transfer, for `radio_tail_s`. A request that offloads pays it once.
        frame_rate_hz: Requests a second; the next one ends the tail. None: a lone request.
        send_w_per_mbps: Added to `radio_power_w` for each of the first 6 Mbit/s.
        receive_w_per_mbps: Added to `receive_power_w` for each of the first 13 Mbit/s.
    """

    uplink_mbps: Positive
    downlink_mbps: Positive | None = None
    rtt_ms: NonNegative = 0
    device_slowdown: Positive = 1
    edge_slowdown: Positive = 1
    device_power_w: NonNegative = 1
    radio_power_w: NonNegative = 1
    max_accuracy_drop: Share | None = None
    keep_input_private: bool = False
    modem: Name | None = None
    receive_power_w: NonNegative = 0
    radio_tail_w: NonNegative = 0
    radio_tail_s: NonNegative = 0
    frame_rate_hz: Positive | None = None
    send_w_per_mbps: NonNegative = 0
    receive_w_per_mbps: NonNegative = 0

    @model_validator(mode="before")
    @classmethod
    def _fill_in_modem(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return given
        stated = {match_key(key, cls.model_fields): value for key, value in given.items()}
        if stated.get("modem") is None:
            return given
        if (name := match_key(stated["modem"], list(MODEMS))) is None:
            raise unknown("modem", stated["modem"], MODEMS)
        preset = MODEMS[name]._asdict() | {"receive_power_w": MODEMS[name].radio_power_w}
        # A power that is stated is the whole of it.
        preset["send_w_per_mbps"] = W_PER_MBPS[name][0] * ("radio_power_w" not in stated)
        preset["receive_w_per_mbps"] = W_PER_MBPS[name][1] * ("receive_power_w" not in stated)
        return {key: value for key, value in preset.items() if key not in stated} | given


class Server(Record):
    """One of several places for the tail, for `advise`.

    Attributes:
        name: What the advice calls it.
        profile: The model's profile, measured there.
        rtt_ms: The round trip to it. None: as in the conditions.
        slowdown: Multiplies its times. None: the conditions' `edge_slowdown`.
    """

    name: Name
    profile: Profile
    rtt_ms: NonNegative | None = None
    slowdown: Positive | None = None


@dataclass(frozen=True)
class Prediction:
    cut: str
    upload_bytes: int
    device_ms: float
    transfer_ms: float
    edge_ms: float
    device_energy_j: float
    encoding: str | None = None  # None on the device
    server: str | None = None  # None on the device, or if no server has a name
    accuracy: float | None = None

    @property
    def latency_ms(self) -> float:
        return self.device_ms + self.transfer_ms + self.edge_ms

    def score(self, goal: str) -> float:
        return self.latency_ms if goal == "latency" else self.device_energy_j


@dataclass(frozen=True)
class Advice:
    """What `advise` found: a prediction for each open way to run, and the link rates at which the best changes."""

    goal: str
    ranking: list[Prediction]  # the best first
    regimes: list[tuple[float, float, str]]  # from Mbit/s, to Mbit/s, the best cut between; slow links first
    winners: list[Prediction] = field(default_factory=list)  # each regime's entry of the ranking


def predict_cut(cut: Cut, result_bytes: int, head_ms: float, tail_ms: float | None, link: Conditions) -> Prediction:
    """`tail_ms` is None if the whole model runs on the device."""
    device_ms = head_ms * link.device_slowdown
    upload_ms = 8e-3 * cut.upload_bytes / link.uplink_mbps
    download_ms = 8e-3 * result_bytes / (link.downlink_mbps or math.inf)
    return_ms = 0 if tail_ms is None else link.rtt_ms + download_ms
    energy_j = link.device_power_w * device_ms / 1e3 + cut.upload_bytes * score_per_byte(
        "energy", link, link.uplink_mbps
    )
    if tail_ms is not None:
        lingers_s = min(link.radio_tail_s, 1 / link.frame_rate_hz if link.frame_rate_hz else math.inf)
        receiving_w = link.receive_power_w + link.receive_w_per_mbps * min(link.downlink_mbps or 0, FITTED_MBPS[1])
        energy_j += receiving_w * download_ms / 1e3 + link.radio_tail_w * lingers_s
    edge_ms = (tail_ms or 0) * link.edge_slowdown
    return Prediction(
        cut.name, cut.upload_bytes, device_ms, upload_ms + return_ms, edge_ms, energy_j, accuracy=cut.accuracy
    )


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


def _offloading(device: Profile, edge: Profile, link: Conditions, goal: str) -> Iterator[Prediction]:
    """Every open way to offload to one server."""
    edge = _with_cuts_of(edge, device)
    check_same_model(device, edge)
    device_s, edge_s = device.head_times_s(), edge.head_times_s()
    cuts = [(cut, 1e3 * device_s[at], 1e3 * (edge_s[-1] - edge_s[at])) for at, cut in enumerate(device.cuts[:-1])]
    own_decode_ms = {cut.name: cut.decode_ms or 0 for cut in edge.cuts}
    rested = edge.timing.rested_ms / edge.timing.layer_sum_ms if edge.timing and edge.timing.rested_ms else 1
    # Each end does half of what was timed, and a slower machine wakes no more often.
    waking_ms = sum((each.timing.waking_ms or 0) / 2 for each in (device, edge) if each.timing)
    link = link.model_copy(update={"rtt_ms": link.rtt_ms + waking_ms})
    found = timed_cuts(device, edge, link.device_slowdown, link.edge_slowdown * (goal == "latency"))
    cuts += [each for each in found if link.max_accuracy_drop is None or each.cut.accuracy is not None]
    for cut, head_ms, tail_ms in cuts:
        if link.keep_input_private and crossings.sends_input(device, cut):
            continue
        tail_ms *= rested
        own_ms = head_ms + (cut.encode_ms or 0), tail_ms + own_decode_ms.get(cut.name, 0)
        if crossings.keeps_accuracy(device, cut, link.max_accuracy_drop):
            yield replace(predict_cut(cut, device.result_bytes, *own_ms, link), encoding=device.encoding)
        if device.encoding == "float32":  # which is only the handling that every encoding needs
            head_ms, tail_ms = own_ms
        for way in cut.encodings:
            if crossings.keeps_accuracy(device, way, link.max_accuracy_drop):
                coded = Cut(name=cut.name, upload_bytes=round(way.upload_bytes), accuracy=way.accuracy)
                encode_ms, decode_ms = (
                    1e3 * crossings.encode_s(device, way),
                    1e3 * crossings.decode_s(edge, cut.name, way),
                )
                prediction = predict_cut(coded, device.result_bytes, head_ms + encode_ms, tail_ms + decode_ms, link)
                yield replace(prediction, encoding=way.name)


def _with_cuts_of(edge: Profile, device: Profile) -> Profile:
    """A bundle's profile has no layers, and only some of the model's cuts."""
    names = {cut.name for cut in device.cuts}
    if device.layers or not device.has_flops or not names < {cut.name for cut in edge.cuts}:
        return edge
    return edge.model_copy(update={"cuts": [cut for cut in edge.cuts if cut.name in names]})


def _predictions(
    device: Profile, edge: Profile | Sequence[Server] | None, link: Conditions, goal: str
) -> list[Prediction]:
    at_home = predict_cut(device.cuts[-1], device.result_bytes, 1e3 * device.head_times_s()[-1], None, link)
    if edge is None or isinstance(edge, Profile):
        return [*_offloading(device, edge or device, link, goal), at_home]
    if (
        not edge
        or not all(isinstance(server, Server) for server in edge)
        or len({each.name for each in edge}) < len(edge)
    ):
        raise InputError("expected one profile, or a list of optimizer.Server with different names")
    found = []
    for server in edge:
        own = {"rtt_ms": server.rtt_ms, "edge_slowdown": server.slowdown}
        there = link.model_copy(update={key: value for key, value in own.items() if value is not None})
        found += [replace(each, server=server.name) for each in _offloading(device, server.profile, there, goal)]
    return [*found, at_home]


def assumed_downlink_mbps(profile: Profile, uplink_mbps: float) -> float | None:
    """For a link that states none. A round trip has room for a result of one packet."""
    return uplink_mbps if profile.result_bytes > PACKET_BYTES else None


def check_assumed_downlink(profile: Profile, uplink_mbps: float, added: float, to: float) -> None:
    """Refuse if the assumed rate has added much to a figure."""
    if added > _MOST_ASSUMED * to:
        download_ms = 8e-3 * profile.result_bytes / uplink_mbps
        result = f"the result of {profile.model} has {profile.result_bytes:,} bytes"
        advice = "Give --downlink-mbps (downlink_mbps)" + ", or profile it with --returns" * (not profile.returns)
        cause = f"they take {download_ms:,.0f} ms at the uplink's rate, so the advice depends on the downlink"
        raise InputError(f"{result}; {cause}. {advice}")


def _with_downlink(device: Profile, edge: Profile | Sequence[Server] | None, link: Conditions, goal: str) -> Conditions:
    if link.downlink_mbps or not (mbps := assumed_downlink_mbps(device, link.uplink_mbps)) or math.isinf(mbps):
        return link
    assumed = link.model_copy(update={"downlink_mbps": mbps})
    free, paid = (min(_predictions(device, edge, x, goal), key=lambda each: each.score(goal)) for x in (link, assumed))
    check_assumed_downlink(device, mbps, paid.score(goal) - free.score(goal), free.score(goal))
    check_assumed_downlink(device, mbps, paid.latency_ms - free.latency_ms, free.latency_ms)
    return assumed


def _check_keeps_up(best: Prediction, link: Conditions) -> None:
    """The predictions are for a request that never waits."""
    stages_ms = {
        "device": best.device_ms,
        "uplink": 8e-3 * best.upload_bytes / link.uplink_mbps,
        "server": best.edge_ms,
    }
    slowest = max(stages_ms, key=stages_ms.__getitem__)
    if link.frame_rate_hz and stages_ms[slowest] * link.frame_rate_hz > 1e3:
        cause = f"at the best cut for one request, {best.cut!r}, the {slowest} takes {stages_ms[slowest]:,.0f} ms"
        advice = "For a stream, give --devices 1 and --deadline-ms (advise_fleet)"
        raise InputError(f"{cause}, which cannot keep up with a frame rate of {link.frame_rate_hz:g}. {advice}")


def score_per_byte(goal: str, link: Conditions, uplink_mbps: float) -> float:
    """What a byte adds to the score at that rate."""
    if goal == "latency":
        return 8e-3 / uplink_mbps
    return 8e-6 * (link.radio_power_w + link.send_w_per_mbps * min(uplink_mbps, FITTED_MBPS[0])) / uplink_mbps


def _rate_mbps(goal: str, link: Conditions, bytes_per_score: float) -> float:
    """The rate at which so many bytes add 1 to the score: the inverse of `score_per_byte`."""
    if goal == "latency":
        return 8e-3 * bytes_per_score
    mbit_per_j = 8e-6 * bytes_per_score
    mbps = mbit_per_j * (link.radio_power_w + link.send_w_per_mbps * FITTED_MBPS[0])
    if mbps >= FITTED_MBPS[0]:
        return mbps
    return mbit_per_j * link.radio_power_w / (1 - mbit_per_j * link.send_w_per_mbps)


def advise(
    device: Profile, edge: Profile | Sequence[Server] | None, conditions: Conditions, goal: str = "latency"
) -> Advice:
    """Rank the cuts, their encodings and the servers for one device on one link.

    Latency is the head's time, the upload, one round trip, the tail's time and the download. Besides the profile's
    cuts, it ranks the minimum cuts of the layer graph by the measured times.

    Args:
        device: A profile with times, measured on the device.
        edge: The same model's profile from the server; several, each as a `Server`; or None to use `device`.
        conditions: The link's rates in Mbit/s, its round trip in ms, and the device's powers in W.
        goal: "latency", or "energy" for the least energy on the device.

    Returns:
        `ranking`, best first, with each entry's `cut`, `encoding`, `server`, `latency_ms` and `device_energy_j`;
        and `regimes` with their `winners`, the best for each range of uplink rates in Mbit/s.

    Raises:
        InputError: A profile has no times, the two are of different models, much depends on a downlink rate that is
            not given, or the best cut cannot keep up with the frame rate.
    """
    if goal not in GOALS:
        raise unknown("objective", goal, GOALS)
    if conditions.keep_input_private and (reason := crossings.why_privacy_bars(device)):
        warnings.warn(reason, InputWarning, 2)
    conditions = _with_downlink(device, edge, conditions, goal)
    found = _predictions(device, edge, conditions, goal)
    ranking = sorted(found, key=lambda each: (each.score(goal), each.upload_bytes))
    _check_keeps_up(ranking[0], conditions)
    # A score is a line in what a byte costs. Walk along the lower envelope, from the slowest link to the fastest.
    instant = _predictions(device, edge, conditions.model_copy(update={"uplink_mbps": math.inf}), goal)
    is_free = not score_per_byte(goal, conditions, 1)
    lines = [(0 if is_free else x.upload_bytes, fast.score(goal), x) for x, fast in zip(found, instant, strict=True)]
    lines.sort(key=lambda line: line[2].upload_bytes)  # ties go as in the ranking
    slope, base, winner = min(lines, key=lambda line: line[:2])
    regimes, winners, from_mbps = [], [winner], 0.0
    while better := [((line[0] - slope) / (base - line[1]), line[1], line) for line in lines if line[1] < base]:
        bytes_per_score, _, (slope, base, winner) = min(better, key=lambda crossing: crossing[:2])
        to_mbps = _rate_mbps(goal, conditions, bytes_per_score)
        regimes.append((from_mbps, to_mbps, winners[-1].cut))
        from_mbps, winners = to_mbps, [*winners, winner]
    return Advice(goal, ranking, [*regimes, (from_mbps, math.inf, winner.cut)], winners)
