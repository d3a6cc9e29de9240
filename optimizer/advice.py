"""The best cut, encoding and server for one device on one link, from measured times."""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any

from pydantic import model_validator

from splitcore.engines import on_a_device, on_a_server
from splitcore.errors import InputError, unknown
from splitcore.files.records import Name, NonNegative, Positive, Record, match_key
from splitcore.layer_graph import timed_cuts
from splitcore.modems import FITTED_MBPS, MODEMS, W_PER_MBPS
from splitcore.profile import Cut, Profile, Share, with_same_cuts
from splitcore.split_option import OptionLimits, SplitOption, decode_s, encode_s, warn_of_other_frame_rate
from splitcore.traces import PACKET_BYTES

GOALS = ("latency", "energy")

_MOST_ASYMMETRY = 10  # a downlink that nobody stated may be up to this many times as fast as the uplink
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
            encodings, only the lossless ones are allowed.
        keep_input_private: A `max_leakage` of 0.5, and no input is sent in any encoding.
        modem: "lte" or "wifi": a published measurement of the radio's powers, where they are not given.
        receive_power_w: The device's power while it receives.
        radio_tail_w: The device's power after a transfer, for `radio_tail_s`. A request that offloads pays it once.
        frame_rate_hz: Requests a second; the next one ends the tail. None: a lone request.
        send_w_per_mbps: Added to `radio_power_w` for each of the first 6 Mbit/s.
        receive_w_per_mbps: Added to `receive_power_w` for each of the first 13 Mbit/s.
        deadline_ms: Bars the split options that take longer on this link.
        max_device_energy_j: Likewise for those that take more of the device's energy.
        max_leakage: Bars those from which the picture comes back with a higher SSIM, or for which the device's
            profile has no figure.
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
    deadline_ms: Positive | None = None
    max_device_energy_j: Positive | None = None
    max_leakage: Share | None = None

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
class Advice:
    """What `advise` found: each allowed split option with its times, and the link rates at which the best changes."""

    goal: str
    ranking: list[SplitOption]  # the best first
    regimes: list[tuple[float, float, str]]  # from Mbit/s, to Mbit/s, the best cut between; slow links first
    winners: list[SplitOption]  # each regime's entry of the ranking
    barred: SplitOption | None = None  # the best of those that a limit rules out, if it would have come first
    barred_by: Sequence[str] = ()  # those limits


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
        and `regimes` with their `winners`, the best for each range of uplink rates in Mbit/s. `barred` is what
        would be best but for the limits in `barred_by`.

    Raises:
        InputError: A profile has no times, the two are of different models, much depends on a downlink rate that is
            not given, or no cut meets the frame rate and the limits.
    """
    advice = ranked(device, edge, conditions, goal)
    warn_of_other_frame_rate(device, conditions.frame_rate_hz, advice.ranking)
    limits, link = OptionLimits.of(conditions), _with_downlink(device, edge, conditions, goal)
    drop = None if device.accuracy is None else 1
    free = link.model_copy(update={"max_accuracy_drop": drop, "keep_input_private": False, "max_leakage": None})
    with suppress(InputError):  # a profile by hand may lack some accuracies
        best = min(_predictions(device, edge, free, goal), key=lambda option: option.score(goal))
        if best.score(goal) < advice.ranking[0].score(goal):
            return replace(advice, barred=best, barred_by=list(_broken(device, best, limits, link)))
    return advice


def _broken(device: Profile, option: SplitOption, limits: OptionLimits, link: Conditions) -> Iterator[str]:
    yield from limits.broken_by(device, option)
    if limits.max_accuracy_drop is None and option.codec and not option.codec.lossless:
        yield "the lack of a max_accuracy_drop"
    busy_hz = 1e3 / max(option.device_ms, option.upload_ms, option.edge_ms, 1e-9)
    if link.frame_rate_hz and link.frame_rate_hz > busy_hz:
        yield f"frame_rate_hz = {link.frame_rate_hz:g}"
    for name, value in (("deadline_ms", option.latency_ms), ("max_device_energy_j", option.device_energy_j)):
        if value > (most := getattr(link, name) or math.inf):
            yield f"{name} = {most:g}"


def ranked(device: Profile, edge: Profile | Sequence[Server] | None, conditions: Conditions, goal: str) -> Advice:
    """`advise`, without a look at what is barred."""
    if goal not in GOALS:
        raise unknown("objective", goal, GOALS)
    OptionLimits.of(conditions).warn_of_barred_cuts(device)
    conditions = _with_downlink(device, edge, conditions, goal)
    found = _predictions(device, edge, conditions, goal)
    instant = _predictions(device, edge, conditions.model_copy(update={"uplink_mbps": math.inf}), goal)
    fits = _within_limits(found, conditions)
    found, instant = list(compress(found, fits)), list(compress(instant, fits))
    ranking = sorted(found, key=lambda each: (each.score(goal), each.upload_bytes))
    # A score is a line in what a byte costs. Walk along the lower envelope, from the slowest link to the fastest.
    is_free = not score_per_byte(goal, conditions, 1)
    lines = [(0 if is_free else x.upload_bytes, fast.score(goal), x) for x, fast in zip(found, instant, strict=True)]
    lines.sort(key=lambda line: line[2].upload_bytes)  # ties go as in the ranking
    slope, base, winner = min(lines, key=lambda line: line[:2])
    regimes, winners, from_mbps = [], [winner], 0.0
    while better := [((line[0] - slope) / (base - line[1]), line[1], line) for line in lines if line[1] < base]:
        bytes_per_score, _, (slope, base, winner) = min(better, key=lambda intersection: intersection[:2])
        to_mbps = _rate_mbps(goal, conditions, bytes_per_score)
        regimes.append((from_mbps, to_mbps, winners[-1].cut))
        from_mbps, winners = to_mbps, [*winners, winner]
    return Advice(goal, ranking, [*regimes, (from_mbps, math.inf, winner.cut)], winners)


def predict(option: SplitOption, result_bytes: int, head_ms: float, tail_ms: float, link: Conditions) -> SplitOption:
    """The option with the times and the energy of one request. `head_ms` and `tail_ms` are before the slowdowns."""
    upload_bytes, device_ms, return_ms = round(option.upload_bytes), head_ms * link.device_slowdown, 0.0
    energy_j = link.device_power_w * device_ms / 1e3 + upload_bytes * score_per_byte("energy", link, link.uplink_mbps)
    if option.encoding:
        download_ms = 8e-3 * result_bytes / (link.downlink_mbps or math.inf)
        return_ms = link.rtt_ms + download_ms
        lingers_s = min(link.radio_tail_s, 1 / link.frame_rate_hz if link.frame_rate_hz else math.inf)
        receiving_w = link.receive_power_w + link.receive_w_per_mbps * min(link.downlink_mbps or 0, FITTED_MBPS[1])
        energy_j += receiving_w * download_ms / 1e3 + link.radio_tail_w * lingers_s
    return replace(
        option,
        upload_bytes=upload_bytes,
        device_ms=device_ms,
        upload_ms=8e-3 * upload_bytes / link.uplink_mbps,
        return_ms=return_ms,
        edge_ms=tail_ms * link.edge_slowdown,
        device_energy_j=energy_j,
    )


def predict_cut(cut: Cut, result_bytes: int, head_ms: float, tail_ms: float | None, link: Conditions) -> SplitOption:
    """`predict` for a cut whose tensors are sent as they are or, with no `tail_ms`, for all on the device."""
    option = SplitOption(cut.name, None if tail_ms is None else "float32", cut.upload_bytes, accuracy=cut.accuracy)
    option.leakage = 0 if tail_ms is None else None
    return predict(option, result_bytes, head_ms, tail_ms or 0, link)


def _offloading(device: Profile, edge: Profile, link: Conditions, goal: str) -> Iterator[SplitOption]:
    """Every allowed split option that offloads, predicted for one server."""
    served, limits = with_same_cuts(on_a_server(edge), device), OptionLimits.of(link)
    device_s, edge_s = device.head_times_s(), served.head_times_s()
    # Each end does half of what was timed, and a slower machine wakes no more often.
    waking_ms = sum((each.timing.waking_ms or 0) / 2 for each in (device, edge) if each.timing)
    link = link.model_copy(update={"rtt_ms": link.rtt_ms + waking_ms})
    index = {cut.name: at for at, cut in enumerate(device.cuts)}
    for option in limits.allowed(device)[:-1]:
        at = index[option.cut]
        head_ms, tail_ms = 1e3 * device_s[at], 1e3 * (edge_s[-1] - edge_s[at])
        if not option.codec or device.encoding == "float32":  # which is only the handling that every encoding needs
            head_ms, tail_ms = head_ms + (device.cuts[at].encode_ms or 0), tail_ms + (served.cuts[at].decode_ms or 0)
        head_ms, tail_ms = head_ms + 1e3 * encode_s(device, option), tail_ms + 1e3 * decode_s(edge, option)
        yield predict(option, device.result_bytes, head_ms, tail_ms, link)
    for option in timed_cuts(device, served, link.device_slowdown, link.edge_slowdown * (goal == "latency")):
        if (limits.max_accuracy_drop is None or option.accuracy is not None) and limits.allows(device, option):
            yield predict(option, device.result_bytes, option.device_ms, option.edge_ms, link)


def _predictions(
    device: Profile, edge: Profile | Sequence[Server] | None, link: Conditions, goal: str
) -> list[SplitOption]:
    edge, device = device if edge is None else edge, on_a_device(device)
    on_device = predict_cut(device.cuts[-1], device.result_bytes, 1e3 * device.head_times_s()[-1], None, link)
    if isinstance(edge, Profile):
        return [*_offloading(device, edge, link, goal), on_device]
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
    return [*found, on_device]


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
    assumed, faster = (link.model_copy(update={"downlink_mbps": ratio * mbps}) for ratio in (1, _MOST_ASYMMETRY))
    ranked = (_predictions(device, edge, each, goal) for each in (assumed, faster))
    slow, fast = (min(compress(found, _within_limits(found, link)), key=lambda x: x.score(goal)) for found in ranked)
    if slow.key != fast.key:
        check_assumed_downlink(device, mbps, slow.score(goal) - fast.score(goal), fast.score(goal))
    return assumed


def _within_limits(options: Sequence[SplitOption], link: Conditions) -> list[bool]:
    """The predictions are for a request that never waits, so no stage may take longer than a frame."""
    slowest_ms = [max(option.device_ms, option.upload_ms, option.edge_ms) for option in options]
    frame_ms = 1e3 / link.frame_rate_hz if link.frame_rate_hz else math.inf
    if min(slowest_ms) > frame_ms:
        best = f"the best manages {1e3 / min(slowest_ms):.3g} a second"
        raise InputError(f"no cut can keep up with a frame rate of {link.frame_rate_hz:g}; {best}")
    most_ms, most_j = link.deadline_ms or math.inf, link.max_device_energy_j or math.inf
    over = [
        max(option.latency_ms / most_ms, option.device_energy_j / most_j) if time_ms <= frame_ms else math.inf
        for option, time_ms in zip(options, slowest_ms, strict=True)
    ]
    if min(over) > 1:
        x = options[over.index(min(over))]
        name = f"{x.cut} as {x.encoding}" if x.encoding else "all on the device"
        parts = {"the device": x.device_ms, "the link": x.transfer_ms, "the server": x.edge_ms}
        takes = (
            f"{x.latency_ms:.4g} ms, most of it at {max(parts, key=parts.__getitem__)}, and {x.device_energy_j:.3g} J"
        )
        raise InputError(f"no split option meets the limits. The nearest is {name}, which takes {takes}")
    return [ratio <= 1 for ratio in over]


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
