"""The ways to cross a cut: who may use each, and how long its codec takes on a profile's host."""

from splitcore.errors import InputError
from splitcore.files.records import canonical_key
from splitcore.profile import Cut, Encoding, Profile

_INPUT_NAMES = {"input", "inputs", "image", "img", "frame", "photo", "pixels", "audio", "data", "raw"}


def sends_input(profile: Profile, cut: Cut) -> bool:
    """Where a profile does not say, the input crosses a cut that has no work before it.

    Reading or decoding the input is work too. So it also crosses the first cut, unless FLOPs and a layer's name
    show that to be inside the model.
    """
    if cut.sends_input is not None:
        return cut.sends_input
    is_first = cut is profile.cuts[0] and cut is not profile.cuts[-1]
    if is_first and (not profile.has_flops or _INPUT_NAMES.intersection(canonical_key(cut.name).split("_"))):
        return True
    return not (cut.device_flops if profile.has_flops else cut.device_time_ms)


def why_privacy_bars(profile: Profile) -> str | None:
    """For a model with several inputs, where one that is only read late bars the cuts before that."""
    sent = [cut.inputs_sent for cut in profile.cuts if cut.inputs_sent]
    if not sent or len(sent[-1]) == len(sent[0]):
        return None
    barred = [cut.name for cut in profile.cuts if cut.inputs_sent and set(cut.inputs_sent) <= set(sent[-1])]
    names = " and ".join(map(repr, sent[-1]))
    return (
        f"keeping the input private also bars {len(barred):,} cuts of {profile.model}, from {barred[0]!r} to "
        f"{barred[-1]!r}: the server still needs {names} there, and every input counts as private"
    )


def keeps_accuracy(profile: Profile, way: Cut | Encoding, max_drop: float | None) -> bool:
    """With no `max_drop`, a cut's own encoding is open, and of the others only the lossless ones."""
    if way is profile.cuts[-1] or (isinstance(way, Encoding) and way.lossless):
        return True
    if max_drop is None:
        return isinstance(way, Cut)
    if profile.accuracy is None or way.accuracy is None:
        raise InputError(f"max_accuracy_drop needs accuracies; profile {profile.model} with --weights and --data")
    return way.accuracy >= profile.accuracy - max_drop - 1e-12


def encode_s(device: Profile, way: Encoding) -> float:
    return _codec_s(device, way.encode_ms, way.encode_flops)


def decode_s(server: Profile, cut: str, way: Encoding) -> float:
    """`way` may be from another host's profile, so only its FLOPs count if the server's has no time for it."""
    listed = [each for own in server.cuts if own.name == cut for each in own.encodings if each.name == way.name]
    return _codec_s(server, listed[0].decode_ms if listed else None, way.decode_flops)


def _codec_s(profile: Profile, time_ms: float | None, flops: float) -> float:
    if time_ms is not None:
        return time_ms / 1e3
    return flops / profile.cuts[-1].device_flops * profile.head_times_s()[-1] if profile.has_flops else 0.0
