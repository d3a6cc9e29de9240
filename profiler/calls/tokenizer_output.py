"""Let a tokenizer's output be passed as it is, to halves whose example had only some of its keys. No torch."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

from splitcore.errors import InputError

# What a model takes each to be when it is left out.
_NEUTRAL = {"attention_mask": 1, "token_type_ids": 0, "pixel_mask": 1}


def as_in_example(
    args: Sequence[Any], kwargs: Mapping[str, Any], keywords: Collection[str]
) -> tuple[tuple[Any, ...], dict[str, Any]]:
    """`keywords` are the example's. A lone mapping stands for them, and a mask that hides nothing is dropped."""
    if len(args) == 1 and isinstance(args[0], Mapping) and keywords and not set(keywords) <= kwargs.keys():
        kwargs, args = {**args[0], **kwargs}, ()
    extra = [name for name in kwargs if name in _NEUTRAL and name not in keywords and hasattr(kwargs[name], "shape")]
    for name in extra:
        if not (kwargs[name] == _NEUTRAL[name]).all():
            remedy = f"split with an example that has it, as with --input-shape {name}=SIZES:int64"
            raise InputError(f"this {name} matters, and the halves were split without one; {remedy}")
    return tuple(args), {name: value for name, value in kwargs.items() if name not in extra}
