"""The limits by which a user rules out cuts and encodings."""

import warnings

import numpy as np

from optimizer.scenarios.groups import Group
from splitcore.crossings import keeps_accuracy, sends_input, why_privacy_bars
from splitcore.errors import InputError, InputWarning
from splitcore.profile import Cut, Encoding, Profile


def allowed_cuts(group: Group, profile: Profile) -> np.ndarray:
    """Which of the profile's cuts the group may use with their own encoding."""
    return allowed_ways(group, profile)[: len(profile.cuts)]


def allowed_ways(group: Group, profile: Profile) -> np.ndarray:
    """The cuts, then their other encodings. Raises if a limit cannot be judged or nothing is left."""
    ways: list[tuple[Cut, Cut | Encoding]] = [(cut, cut) for cut in profile.cuts]
    ways += [(cut, way) for cut in profile.cuts for way in cut.encodings]
    drop = group.max_accuracy_drop
    passes: dict[str, list[bool]] = {}
    if group.keep_input_private:
        passes["keep_input_private"] = [not sends_input(profile, cut) for cut, _ in ways]
        if reason := why_privacy_bars(profile):
            warnings.warn(reason, InputWarning, 2)
    accurate = [keeps_accuracy(profile, way, drop) for _, way in ways]
    if drop is not None:
        passes[f"max_accuracy_drop = {drop:g}"] = accurate
    if group.max_device_mb is not None:
        sizes = [cut.head_bytes for cut, _ in ways if cut.head_bytes is not None]
        if len(sizes) < len(ways):
            raise InputError(f"max_device_mb needs head_bytes at every cut of the profile of {profile.model}")
        passes[f"max_device_mb = {group.max_device_mb:g}"] = [size <= group.max_device_mb * 1e6 for size in sizes]
    allowed = np.all([accurate, *passes.values()], axis=0)
    if not allowed.any():
        binding = " and ".join(limit for limit, passed in passes.items() if not all(passed))
        raise InputError(f"no cut of {profile.model} meets {binding}")
    return np.asarray(allowed)
