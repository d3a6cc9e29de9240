"""Which of a model's outputs each class folder stands for."""

import re
import warnings
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from importlib.util import find_spec

from profiler.inputs.cifar import CLASSES
from splitcore.errors import InputWarning, unknown

ORDERS = ("numeric", "alphabetical")

_WORDNET_ID = re.compile(r"n\d{8}(?!\d)", re.I)
_IMAGENET_SETS = {1000: "imagenet-1k", 11221: "imagenet-21k-miil", 11821: "imagenet-12k", 21841: "imagenet-22k"}


def numbered_by_name(folders: Collection[str], outputs: int, classes: Sequence[str]) -> dict[str, int]:
    """The number of each folder that names one class, in full, by a synonym or by WordNet id. Empty unless most do."""
    classes = classes if len(classes) == outputs else ()
    full, synonyms = defaultdict(set), defaultdict(set)
    for index, name in enumerate(classes):
        full[_letters(name)].add(index)  # it goes first only in its own case: a cardigan is no Cardigan
        for synonym in (name, *name.split(",")):
            synonyms[_plain(synonym)].add(index)
    if any(map(_WORDNET_ID.match, folders)):
        full |= {name: {index} for index, name in enumerate(_wordnet_ids(outputs, synonyms))}
    found = {}
    for folder in folders:
        key = match[0].lower() if (match := _WORDNET_ID.match(folder)) else _letters(folder)
        if len(indices := full.get(key) or synonyms.get(_plain(key), set())) == 1:
            found[folder] = min(indices)
    if 2 * len(found) <= len(folders):
        return {}
    if left_out := sorted(set(folders) - found.keys()):
        unmatched = f"{len(left_out):,} folders name none of the model's classes, or several, such as {left_out[0]!r}"
        warnings.warn(f"{unmatched}; their images are left out", InputWarning, 3)
    return found


def _letters(name: str) -> str:
    return "".join(re.findall(r"[^\W_]+", name))


def _plain(name: str) -> str:
    return _letters(name.casefold())


def _wordnet_ids(outputs: int, synonyms: Mapping[str, set[int]]) -> list[str]:
    """ImageNet's, from timm, unless the model's own names show that its classes are others or in another order."""
    if outputs not in _IMAGENET_SETS or not find_spec("timm"):
        return []
    from timm.data import ImageNetInfo

    info = ImageNetInfo(_IMAGENET_SETS[outputs])
    theirs = [_plain(names.partition(",")[0]) for names in info.label_descriptions()]
    known = [index in synonyms[name] for index, name in enumerate(theirs) if name in synonyms]
    return list(info.label_names()) if 2 * sum(known) >= len(known) else []


def class_names(folders: Collection[str], outputs: int | None = None, order: str | None = None) -> list[str]:
    """The name of each class, by its number. With `outputs`, as many as that if the folders allow it."""
    if order not in (None, *ORDERS):
        raise unknown("class order", order, ORDERS)
    names, alphabetical = set(folders), sorted(folders)
    if len(names) != outputs:  # these names have their numbers even when some are absent
        digits = [str(number) for number in range(outputs or max(10, len(names)))]
        if names <= set(digits):
            return sorted(digits) if order == "alphabetical" else _said(digits, sorted(digits), order, outputs)
        if names <= set(CLASSES) and outputs in (None, len(CLASSES)):
            return list(CLASSES)
    numeric = sorted(names, key=lambda name: [int(x) if x.isdecimal() else x for x in re.split(r"(\d+)", name)])
    counts_from_zero = numeric == [str(number) for number in range(len(names))]
    if order == "numeric" or (order is None and counts_from_zero):
        return _said(numeric, alphabetical, order, outputs)
    return _said(alphabetical, numeric, order, outputs)


def _said(used: list[str], other: list[str], order: str | None, outputs: int | None) -> list[str]:
    if order is None and len(used) == outputs and used != other:
        taken, flag = ORDERS[::-1] if used == sorted(used) else ORDERS
        start = next(index for index, name in enumerate(used) if name != other[index])
        message = f"the class folders are in {taken} order, so class {start} is {used[start]!r}, not {other[start]!r}"
        advice = f"torchvision's ImageFolder sorts alphabetically. For the other order, pass --class-order {flag}"
        warnings.warn(f"{message}. {advice}", InputWarning, 3)
    return used
