"""A split option is a cut with an encoding. Every planner, the client and the exporter choose among these.

`split_options` lists a profile's, and `OptionLimits` says which of them a user may take.
"""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple, Self

from splitcore.errors import InputError, InputWarning
from splitcore.files.records import canonical_key
from splitcore.profile import Cut, Encoding, Profile

OptionKey = tuple[str, str | None]  # a cut and an encoding

PRIVATE_SSIM = 0.5  # the most that `keep_input_private` lets out

_INPUT_NAMES = {"input", "inputs", "image", "img", "frame", "photo", "pixels", "audio", "data", "raw"}
_ROUNDING = 1e-12


@dataclass
class SplitOption:
    """One cut with one encoding or, with no encoding, all on the device.

    The times and the energy are those of one request, and are 0 until they have been predicted or measured.
    """

    cut: str
    encoding: str | None
    upload_bytes: float = 0

    # On a particular device, link and server.
    device_ms: float = 0  # the head and the encoder
    edge_ms: float = 0  # the decoder and the tail
    finish_ms: float = 0  # for the device to do the server's part; infinite if it cannot
    upload_ms: float = 0
    return_ms: float = 0  # the round trip and the download
    device_energy_j: float = 0
    energy_excess: float | None = None  # where a fleet minimises energy: the share of this option's above the least
    server: str | None = None  # None on the device, or if no server has a name

    # From the profile.
    accuracy: float | None = None
    leakage: float | None = None  # as SSIM; None if it was not measured
    sends_input: bool = False
    head_flops: int = 0
    head_bytes: int | None = None
    codec: Encoding | None = field(default=None, repr=False)  # None for the profile's own encoding

    # How requests differ, as the standard deviations of logarithms.
    upload_spread: float = 0
    device_spread: float = 0

    @property
    def key(self) -> OptionKey:
        return self.cut, self.encoding

    def __hash__(self) -> int:
        """By what never changes, since a client keeps its options' times up to date."""
        return hash((self.cut, self.encoding))

    @property
    def transfer_ms(self) -> float:
        return self.upload_ms + self.return_ms

    @property
    def latency_ms(self) -> float:
        return self.device_ms + self.transfer_ms + self.edge_ms

    def score(self, goal: str) -> float:
        return self.latency_ms if goal == "latency" else self.device_energy_j


def split_options(profile: Profile) -> list[SplitOption]:
    """Cut by cut, each in the profile's own encoding and then in its others. The last is all on the device."""
    options = []
    for cut in profile.cuts:
        offloads = cut is not profile.cuts[-1]
        exposes = offloads and sends_input(profile, cut)
        for codec in (None, *cut.encodings):
            leakage = (codec or cut).leakage
            option = SplitOption(
                cut.name,
                codec.name if codec else profile.encoding if offloads else None,
                (codec or cut).upload_bytes,
                accuracy=(codec or cut).accuracy,
                leakage=(leakage.ssim if leakage else None) if offloads else 0,
                sends_input=exposes,
                head_flops=cut.device_flops,
                head_bytes=cut.head_bytes,
                codec=codec,
            )
            options.append(option)
    return options


def listed_option(profile: Profile, cut: str, encoding: str | None) -> SplitOption:
    """Nothing is known of one that the profile does not list."""
    return next((x for x in split_options(profile) if x.key == (cut, encoding)), SplitOption(cut, encoding))


class OptionLimits(NamedTuple):
    """What a user asks of a split option, whatever its speed. Each is named as in scenarios, flags and arguments."""

    max_accuracy_drop: float | None = None  # None allows the profile's own encoding, and the lossless ones
    keep_input_private: bool = False
    max_device_mb: float | None = None  # of the head's weights
    max_leakage: float | None = None  # as SSIM. It bars what was not measured

    @classmethod
    def of(cls, settings: object) -> Self:
        """From those attributes that it has, be it a scenario's group, a fleet's device or a link's conditions."""
        return cls(**{name: getattr(settings, name) for name in cls._fields if hasattr(settings, name)})

    @property
    def most_leakage(self) -> float | None:
        """The stricter of `max_leakage` and `keep_input_private`."""
        if not self.keep_input_private:
            return self.max_leakage
        return PRIVATE_SSIM if self.max_leakage is None else min(self.max_leakage, PRIVATE_SSIM)

    def allowed(self, profile: Profile) -> list[SplitOption]:
        return [option for option in split_options(profile) if self.allows(profile, option)]

    def allows(self, profile: Profile, option: SplitOption) -> bool:
        if self.max_accuracy_drop is None and option.codec and not option.codec.lossless:
            return False
        return not any(self.broken_by(profile, option))

    def broken_by(self, profile: Profile, option: SplitOption) -> Iterator[str]:
        """The limits that rule it out, in words. Raises InputError if the profile lacks what one is judged by."""
        yield from self._privacy_broken_by(profile, option)
        is_exact = option.encoding is None or (option.codec and option.codec.lossless)
        if self.max_accuracy_drop is not None and not is_exact:
            if profile.accuracy is None or option.accuracy is None:
                advice = f"profile {profile.model} with --weights and --data"
                raise InputError(f"max_accuracy_drop needs accuracies; {advice}")
            if option.accuracy < profile.accuracy - self.max_accuracy_drop - _ROUNDING:
                yield f"max_accuracy_drop = {self.max_accuracy_drop:g}"
        if self.max_device_mb is not None:
            if option.head_bytes is None:
                raise InputError(f"max_device_mb needs head_bytes at every cut of the profile of {profile.model}")
            if option.head_bytes > self.max_device_mb * 1e6:
                yield f"max_device_mb = {self.max_device_mb:g}"

    def _privacy_broken_by(self, profile: Profile, option: SplitOption) -> Iterator[str]:
        def is_within(most: float) -> bool:
            return option.encoding is None or (option.leakage is not None and option.leakage <= most)

        if self.keep_input_private and (option.sends_input or not is_within(PRIVATE_SSIM)):
            yield "keep_input_private"
        for owner, most in (("", self.max_leakage), ("the bundle's ", profile.max_leakage)):
            if most is not None and not is_within(most):
                yield f"{owner}max_leakage = {most:g}"

    def check_named_cut(self, profile: Profile, cut: str, encoding: str | None) -> SplitOption:
        """Naming a cut and its encoding settles the accuracy, but does not waive privacy. Returns that option."""
        option = listed_option(profile, cut, encoding)
        if not (limit := next(self._privacy_broken_by(profile, option), None)):
            return option
        if option.sends_input:
            cause = "it sends the input"
        elif option.leakage is None:
            cause = f"its leakage is not known. {how_to_measure(cut)}, and pass that profile as --profile"
        else:
            cause = f"the picture comes back from it with an SSIM of {option.leakage:.3g}"
        raise InputError(f"{limit} bars the cut {cut!r} as {encoding}: {cause}")

    def warn_of_barred_cuts(self, profile: Profile) -> None:
        """Where privacy rules out more than a user would expect."""
        if self.most_leakage is None or len(profile.cuts) == 1:
            return
        if all(option.leakage is None for option in split_options(profile)[:-1]):
            cause = f"the profile of {profile.model} has no measured leakage, so a private input stays on the device"
            warnings.warn(f"{cause}. {how_to_measure()}", InputWarning, 3)
            return
        # In a model with several inputs, one that is only read late rules out the cuts before that.
        sent = [cut.inputs_sent for cut in profile.cuts if cut.inputs_sent]
        if not self.keep_input_private or not sent or len(sent[-1]) == len(sent[0]):
            return
        barred = [cut.name for cut in profile.cuts if cut.inputs_sent and set(cut.inputs_sent) <= set(sent[-1])]
        names = " and ".join(map(repr, sent[-1]))
        reason = (
            f"keeping the input private also bars {len(barred):,} cuts of {profile.model}, from {barred[0]!r} to "
            f"{barred[-1]!r}: the server still needs {names} there, and every input counts as private"
        )
        warnings.warn(reason, InputWarning, 3)


def how_to_measure(cut: str = "NAME") -> str:
    return f"Measure it with `splitplan profile MODEL --data DIR --leakage --encoded-cut {cut}`"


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


def encode_s(device: Profile, option: SplitOption) -> float:
    """What its codec takes on the profile's host. 0 for the profile's own encoding."""
    return _codec_s(device, option.codec.encode_ms, option.codec.encode_flops) if option.codec else 0.0


def decode_s(server: Profile, option: SplitOption) -> float:
    """Likewise. The option may be from another host's profile, so only its FLOPs count if this one has no time."""
    if not option.codec:
        return 0.0
    listed = (codec for cut in server.cuts if cut.name == option.cut for codec in cut.encodings)
    time_ms = next((codec.decode_ms for codec in listed if codec.name == option.encoding), None)
    return _codec_s(server, time_ms, option.codec.decode_flops)


def _codec_s(profile: Profile, time_ms: float | None, flops: float) -> float:
    if time_ms is not None:
        return time_ms / 1e3
    return flops / profile.cuts[-1].device_flops * profile.head_times_s()[-1] if profile.has_flops else 0.0
