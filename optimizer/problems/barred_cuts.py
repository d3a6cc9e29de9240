"""The limits by which a user rules out cuts."""

import numpy as np

from optimizer.scenarios.groups import Group
from splitcore.errors import InputError
from splitcore.profile import Profile


def allowed_cuts(group: Group, profile: Profile) -> np.ndarray:
    """Which of the profile's cuts the group may use. Raises if a limit cannot be judged or none is left."""
    cuts = profile.cuts
    passes: dict[str, list[bool]] = {}
    if group.keep_input_private:
        exposed = [not cut.device_flops if cut.sends_input is None else cut.sends_input for cut in cuts]
        passes["keep_input_private"] = [not sends for sends in exposed]
    if group.max_accuracy_drop is not None:
        kept = [cut.accuracy for cut in cuts[:-1] if cut.accuracy is not None]
        if profile.accuracy is None or len(kept) < len(cuts) - 1:
            raise InputError(f"max_accuracy_drop needs accuracies; profile {profile.model} with --weights and --data")
        lowest = profile.accuracy - group.max_accuracy_drop - 1e-12
        passes[f"max_accuracy_drop = {group.max_accuracy_drop:g}"] = [value >= lowest for value in kept] + [True]
    if group.max_device_mb is not None:
        sizes = [cut.head_bytes for cut in cuts if cut.head_bytes is not None]
        if len(sizes) < len(cuts):
            raise InputError(f"max_device_mb needs head_bytes at every cut of the profile of {profile.model}")
        passes[f"max_device_mb = {group.max_device_mb:g}"] = [size <= group.max_device_mb * 1e6 for size in sizes]
    allowed = np.ones(len(cuts), bool)
    for passed in passes.values():
        allowed &= passed
    if not allowed.any():
        binding = " and ".join(limit for limit, passed in passes.items() if not all(passed))
        raise InputError(f"no cut of {profile.model} meets {binding}")
    return allowed
