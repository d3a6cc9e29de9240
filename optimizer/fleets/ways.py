"""From profiles to the ways in which a device can run, and to the times of their tails on the server."""

import math

from optimizer.advice import Conditions, Prediction, advise
from optimizer.fleets.devices import Device
from optimizer.fleets.schema import Tail, Way
from splitcore import crossings
from splitcore.errors import InputError, unknown
from splitcore.profile import Profile


def ways_of(device: Device, edge: Profile, edge_slowdown: float = 1) -> list[tuple[Way, Tail | None]]:
    """What `advise` ranks for it alone. Where the server's batches were timed, only the cuts at which they were."""
    profile = device.profile or edge
    own = device.model_dump(include={"downlink_mbps", "rtt_ms", "max_accuracy_drop", "keep_input_private"})
    # An instant upload leaves the round trip and the download as the transfer.
    link = Conditions.model_construct(uplink_mbps=math.inf, device_slowdown=device.slowdown, **own)
    batched = {cut.name for cut in edge.cuts if cut.batches}
    input_cuts = {cut.name for cut in profile.cuts if crossings.sends_input(profile, cut)}
    return [
        (_way(each, each.cut in input_cuts), _tail(each, profile, edge, edge_slowdown) if each.encoding else None)
        for each in advise(profile, edge, link).ranking
        if not (batched and each.encoding) or each.cut in batched or each.cut == device.cut
    ]


def _way(lone: Prediction, sends_input: bool) -> Way:
    return Way(
        cut=lone.cut,
        encoding=lone.encoding,
        device_ms=lone.device_ms,
        upload_bytes=lone.upload_bytes,
        return_ms=lone.transfer_ms,
        accuracy=lone.accuracy,
        sends_input=sends_input,
    )


def _tail(lone: Prediction, device: Profile, edge: Profile, slowdown: float) -> Tail:
    """The requests of a batch are decoded one after another."""
    batches = next((cut.batches for cut in edge.cuts if cut.name == lone.cut), None)
    times_ms = [max(lone.edge_ms, 1e-6)]
    if batches:
        others = [way for way in device.cuts[device.cut_index(lone.cut)].encodings if way.name == lone.encoding]
        decode_ms = sum(1e3 * crossings.decode_s(edge, lone.cut, way) for way in others)
        times_ms = [time_ms + size * decode_ms for size, time_ms in zip(batches.sizes, batches.time_ms, strict=True)]
    return Tail(
        cut=lone.cut,
        encoding=str(lone.encoding),
        sizes=batches.sizes if batches else [1],
        time_ms=[slowdown * time_ms for time_ms in times_ms],
        spread=batches.spread if batches else 0,
        handling_ms=slowdown * batches.handling_ms if batches else 0,
    )


def pinned(device: Device, ways: list[Way]) -> list[Way]:
    """Those that agree with its `cut` and `encoding`. All on the device agrees with any encoding."""
    if device.cut:
        if device.cut not in (cuts := dict.fromkeys(way.cut for way in ways)):
            raise unknown("cut, or one that is not open to this device:", device.cut, cuts)
        ways = [way for way in ways if way.cut == device.cut]
    if device.encoding and (encodings := dict.fromkeys(way.encoding for way in ways if way.encoding)):
        if device.encoding not in encodings:
            raise InputError(f"{unknown('encoding', device.encoding, encodings)}. A lossy one needs max_accuracy_drop")
        ways = [way for way in ways if way.encoding in (None, device.encoding)]
    return ways
