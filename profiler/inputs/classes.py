"""Which of a model's outputs each class folder stands for."""

import re
import warnings
from collections.abc import Collection

from profiler.inputs.cifar import CLASSES
from splitcore.errors import InputWarning, unknown

ORDERS = ("numeric", "alphabetical")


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
