"""Which of a profile's cuts and encodings are worth using, at some link rate."""

from operator import le
from typing import NamedTuple

from splitcore import crossings
from splitcore.profile import Cut, Encoding, Profile

_PARTS = 5  # of the model's work


class Choice(NamedTuple):
    cut: Cut
    other: Encoding | None  # None is the profile's own encoding

    @property
    def way(self) -> Cut | Encoding:
        return self.other or self.cut


def worth_using(profile: Profile, max_accuracy_drop: float | None, by_accuracy: bool = False) -> list[Choice]:
    """Those for which no other has as little work on the device and as few bytes. The last cut is always among them.

    With `by_accuracy`, the other must be as accurate too, so that any smaller drop can be asked for later.
    """
    choices = [Choice(cut, other) for cut in profile.cuts[:-1] for other in (None, *cut.encodings)]
    choices = [each for each in choices if crossings.keeps_accuracy(profile, each.way, max_accuracy_drop)]

    def counts(choice: Choice) -> tuple[float, ...]:
        cut, other = choice
        work = cut.device_flops + (other.encode_flops if other else 0)
        exact = other.lossless if other else profile.encoding == "float32"
        lost = 0 if exact else 1e-9 + max((profile.accuracy or 0) - (choice.way.accuracy or 0), 0)
        return work, choice.way.upload_bytes, lost * by_accuracy

    kept: list[Choice] = []
    for choice in sorted(choices, key=counts):  # whatever beats it comes before it
        if not any(all(map(le, counts(other), counts(choice))) for other in kept):
            kept.append(choice)
    return [*sorted(kept, key=lambda each: profile.cuts.index(each.cut)), Choice(profile.cuts[-1], None)]


def worth_sharing(profile: Profile) -> list[Cut]:
    """Cuts with a tail that are worth using at some accuracy, and the one that sends least in each fifth of the work.

    Those send more than an earlier cut may, but they take work off a server that many share.
    """
    worthwhile = {choice.cut.name for choice in worth_using(profile, None)}
    if profile.accuracy is not None:
        worthwhile |= {choice.cut.name for choice in worth_using(profile, 1, by_accuracy=True)}
    by_part: dict[int, Cut] = {}
    for cut in sorted(profile.cuts[:-1], key=lambda cut: (cut.upload_bytes, cut.device_flops)):
        by_part.setdefault(_PARTS * cut.device_flops // (profile.cuts[-1].device_flops + 1), cut)
    return [cut for cut in profile.cuts[:-1] if cut.name in worthwhile or cut in by_part.values()]


def worth_using_in_a_crowd(profile: Profile, max_accuracy_drop: float | None) -> list[Choice]:
    """`worth_using`, and the smallest open encoding at each other cut that is worth sharing."""
    *choices, last = worth_using(profile, max_accuracy_drop)
    for cut in worth_sharing(profile):
        there = [Choice(cut, other) for other in (None, *cut.encodings)]
        there = [each for each in there if crossings.keeps_accuracy(profile, each.way, max_accuracy_drop)]
        if there and not any(each.cut is cut for each in choices):
            choices.append(min(there, key=lambda each: each.way.upload_bytes))
    return [*sorted(choices, key=lambda each: profile.cuts.index(each.cut)), last]
