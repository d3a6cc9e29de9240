"""Which of a profile's split options are worth having ready: those that are best at some link rate or server load."""

from operator import le

from splitcore.profile import Cut, Profile
from splitcore.split_option import OptionLimits, SplitOption

_PARTS = 5  # of the model's work
_UNMEASURED = 2  # worse than any SSIM


def pareto_options(profile: Profile, limits: OptionLimits, by_accuracy: bool = False) -> list[SplitOption]:
    """The allowed ones for which no other has as little work on the device and as few bytes, then all on the device.

    With `by_accuracy`, the other must be as accurate and leak as little, so that stricter limits can be set later.
    Nor does video then replace a picture, since a device may lack its encoder.
    """

    def costs(option: SplitOption) -> tuple[float, ...]:
        work = option.head_flops + (option.codec.encode_flops if option.codec else 0)
        exact = option.codec.lossless if option.codec else profile.encoding == "float32"
        lost = 0 if exact else 1e-9 + max((profile.accuracy or 0) - (option.accuracy or 0), 0)
        leaked = _UNMEASURED if option.leakage is None else option.leakage
        return (
            work,
            option.upload_bytes,
            lost * by_accuracy,
            leaked * by_accuracy,
            by_accuracy and option.key_frame_share > 0,
        )

    *offloading, on_device = limits.allowed(profile)
    kept: list[SplitOption] = []
    for option in sorted(offloading, key=costs):  # whatever beats it comes before it
        if not any(all(map(le, costs(other), costs(option))) for other in kept):
            kept.append(option)
    return [*sorted(kept, key=lambda option: profile.cut_index(option.cut)), on_device]


def shared_server_cuts(profile: Profile) -> list[Cut]:
    """Offloading cuts that are Pareto-optimal at some accuracy, and the one that sends least in each fifth of the work.

    Those send more than an earlier cut may, but they take work off a server that many share.
    """
    optimal = {option.cut for option in pareto_options(profile, OptionLimits())}
    any_loss = OptionLimits(None if profile.accuracy is None else 1)
    optimal |= {option.cut for option in pareto_options(profile, any_loss, by_accuracy=True)}
    by_part: dict[int, Cut] = {}
    for cut in sorted(profile.cuts[:-1], key=lambda cut: (cut.upload_bytes, cut.device_flops)):
        by_part.setdefault(_PARTS * cut.device_flops // (profile.cuts[-1].device_flops + 1), cut)
    return [cut for cut in profile.cuts[:-1] if cut.name in optimal or cut in by_part.values()]


def shared_server_options(profile: Profile, limits: OptionLimits) -> list[SplitOption]:
    """`pareto_options`, and the smallest allowed encoding at each other one of `shared_server_cuts`."""
    allowed, options = limits.allowed(profile), pareto_options(profile, limits)
    for cut in {cut.name for cut in shared_server_cuts(profile)} - {option.cut for option in options}:
        if there := [option for option in allowed if option.cut == cut]:
            options.append(min(there, key=lambda option: option.upload_bytes))
    return sorted(options, key=lambda option: profile.cut_index(option.cut))
