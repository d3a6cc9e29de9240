"""Which of a model's outputs each class folder stands for."""

import re
import warnings
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from importlib.util import find_spec

from profiler.inputs.cifar import CLASSES
from splitcore.errors import InputError, InputWarning, unknown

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
    numbers = {str(index): {index} for index in range(outputs)}
    if are_names(classes) and numbers.keys() >= set(folders) and numbers.keys().isdisjoint(classes):
        full |= numbers  # it was not trained on folders with these names, so no sorting of them matters
    if any(map(_WORDNET_ID.match, folders)):
        full |= {name: {index} for index, name in enumerate(_wordnet_ids(outputs, synonyms))}
    found = {}
    for folder in folders:
        key = match[0].lower() if (match := _WORDNET_ID.match(folder)) else _letters(folder)
        if len(indices := full.get(key) or synonyms.get(_plain(key), set())) == 1:
            found[folder] = min(indices)
    if 2 * len(found) <= len(folders):
        if len(folders) == outputs and are_names(classes):
            _refuse_other_names(sorted(set(folders) - found.keys()), classes)
        return {}
    if left_out := sorted(set(folders) - found.keys()):
        unmatched = f"{len(left_out):,} folders name none of the model's classes, or several, such as {left_out[0]!r}"
        warnings.warn(f"{unmatched}; their images are left out", InputWarning, 3)
    return found


def are_names(classes: Sequence[str]) -> bool:
    """transformers calls classes that were given no names LABEL_0, LABEL_1 and so on."""
    return any(name not in (f"LABEL_{index}", str(index)) for index, name in enumerate(classes))


def _refuse_other_names(folders: Sequence[str], classes: Sequence[str]) -> None:
    """Numbers and WordNet ids have an order of their own."""
    if other := next((name for name in folders if not (name.isdecimal() or _WORDNET_ID.match(name))), None):
        fault = f"the folder {other!r} names none of the model's classes, such as {classes[0]!r}"
        raise InputError(
            f"{fault}. Name the folders as those, or state their order: --class-order {' or '.join(ORDERS)}"
        )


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
    names = set(folders)
    if len(names) != outputs:  # these names have their numbers even when some are absent
        digits = [str(number) for number in range(outputs or max(10, len(names)))]
        if names <= set(digits):
            return _in_order(digits, names, outputs, order)
        if names <= set(CLASSES) and outputs in (None, len(CLASSES)):
            return list(CLASSES)
    return _in_order(names, names, outputs, order)


def _in_order(names: Collection[str], present: set[str], outputs: int | None, order: str | None) -> list[str]:
    alphabetical = sorted(names)
    numeric = sorted(alphabetical, key=lambda name: [int(x) if x.isdecimal() else x for x in re.split(r"(\d+)", name)])
    moved = [name for name, other in zip(numeric, alphabetical, strict=True) if name != other and name in present]
    if order is None and len(names) == outputs and moved:
        places = f"{numeric.index(moved[0])} in numeric order, and {alphabetical.index(moved[0])} in alphabetical order"
        advice = "State --class-order numeric, or alphabetical, which is how torchvision's ImageFolder sorts"
        raise InputError(f"the folder {moved[0]!r} is class {places}. {advice}")
    return alphabetical if order == "alphabetical" else numeric
