"""A split option is a cut with an encoding. Every planner, the client and the exporter choose among these.

`split_options` lists a profile's, and `OptionLimits` says which of them a user may take.
"""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

from splitcore.errors import InputError, InputWarning
from splitcore.files.records import canonical_key
from splitcore.profile import Cut, Encoding, Profile

OptionKey = tuple[str, str | None]  # a cut and an encoding

OVERDUE_GRACE_S = 2.0  # for which a video's frame is still sent after its deadline, to keep its stream whole
PRIVATE_SSIM = 0.5  # the most that `keep_input_private` lets out

_INPUT_NAMES = {"input", "inputs", "image", "img", "frame", "photo", "pixels", "audio", "data", "raw"}
_ROUNDING = 1e-12
_SAME_RATE = 1.25  # frame rates within this ratio give about the same frames
_CHANGED_BY_SKIPPING = {"upload_bytes", "upload_bytes_p95", "key_frame_bytes", "key_frame_share", "accuracy"}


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

    # Of a video. The bytes above are the mean over the frames that are sent.
    key_frame_bytes: float = 0
    key_frame_share: float = 0  # of those
    skipped_share: float = 0  # of all frames

    @property
    def other_frame_bytes(self) -> float:
        """The mean of those that are no key frames."""
        share = self.key_frame_share
        return max(self.upload_bytes - share * self.key_frame_bytes, 0) / (1 - share) if share < 1 else 0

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
                key_frame_bytes=codec.key_frame_bytes if codec else 0,
                key_frame_share=codec.key_frame_share if codec else 0,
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


def is_key_frame(number: Any, share: Any, phase: Any) -> Any:
    """They come at even intervals. `phase` is from 0 to 1, and all may be arrays."""
    return (phase + share * number) % 1 < share


def with_skipping(profile: Profile, threshold: float, max_accuracy_drop: float | None) -> tuple[Profile, float]:
    """The profile as it was measured behind the gate of `--skip-unchanged`, and the share of frames that is skipped."""
    found = next((each for each in profile.skipping if each.threshold == threshold), None)
    remedy = f"profile it on a clip with --skip-unchanged {threshold:g}"
    if found is None or profile.accuracy is None:
        raise InputError(f"what {profile.model} loses by skipping at {threshold:g} is not known; {remedy}")
    lost = max(profile.accuracy - found.accuracy, 0)
    if max_accuracy_drop is not None and lost > max_accuracy_drop + _ROUNDING:
        loss = f"skipping at {threshold:g} alone loses {lost:.3f} of {profile.accuracy_metric}"
        raise InputError(f"{loss}, which is more than max_accuracy_drop = {max_accuracy_drop:g}")
    if not found.encodings and any(not each.lossless for cut in profile.cuts for each in cut.encodings):
        warnings.warn(f"lossy encodings are left out, since none was measured with skipping; {remedy}", InputWarning, 3)
    skipping = profile.model_copy(deep=True)
    for cut in skipping.cuts:
        gated = {x.name: x.model_dump(include=_CHANGED_BY_SKIPPING) for x in found.encodings.get(cut.name, ())}
        cut.accuracy = cut.accuracy and max(cut.accuracy - lost, 0)
        cut.encodings = [
            each.model_copy(update=gated.get(each.name, {"accuracy": found.accuracy}))
            for each in cut.encodings
            if each.lossless or each.name in gated
        ]
    return skipping, found.skipped_share


def warn_of_other_frame_rate(profile: Profile, frame_rate_hz: float | None, options: Sequence[SplitOption]) -> None:
    """The further apart frames are, the more they differ."""
    measured_hz = profile.input.frame_rate_hz if profile.input else None
    is_video = any(option.key_frame_share or option.skipped_share for option in options)
    if is_video and measured_hz and frame_rate_hz and not 1 / _SAME_RATE <= frame_rate_hz / measured_hz <= _SAME_RATE:
        cause = f"the video of {profile.model} was measured at {measured_hz:.3g} frames a second"
        remedy = f"Profile a clip with --frame-rate-hz {frame_rate_hz:g}"
        warnings.warn(f"{cause}, and its sizes will differ at {frame_rate_hz:g}. {remedy}", InputWarning, 3)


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
