"""What each source of models hands to `load_model`, and untrained weights that are the same on every processor."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode

from profiler.calls.example import Example
from profiler.encodings.normalization import Normalization
from profiler.inputs.pictures import Framing
from profiler.inputs.shapes import InputShape
from splitcore.errors import InputError
from splitcore.profile import UNTRAINED

_aten = torch.ops.aten

PRETRAINED = "pretrained"


@dataclass(frozen=True)
class LoadedModel:
    name: str
    model: nn.Module
    weights: str = UNTRAINED  # where they came from
    example: Example | None = None  # its own, if it has one
    shapes: Sequence[InputShape] = (InputShape((3, 32, 32)),)  # or else its inputs' usual shapes
    remark: str | None = None  # on those shapes, for a user who gives none
    normalization: Normalization | None = None
    framing: Framing | None = None
    classes: Sequence[str] = ()  # its outputs' names
    lacking: Sequence[str] = ()  # weights that its checkpoint does not have


class PortableRandom(TorchDispatchMode):
    """torch's random floats depend on the vector instructions that make them.

    Here NumPy makes them in float64, from a whole number that torch draws, and rounding hides any last bit.
    """

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, op = kwargs or {}, func.overloadpacket
        if op in (_aten.normal_, _aten.uniform_):
            tensor = args[0]
            first, second = args[1] if len(args) > 1 else 0.0, args[2] if len(args) > 2 else 1.0
        elif op in (_aten.randn, _aten.rand):
            tensor, first, second = func(*args, **kwargs), 0.0, 1.0
        elif op is _aten.erfinv_:  # for a truncated normal
            return args[0].copy_(args[0].double().erfinv())
        else:
            return func(*args, **kwargs)
        random = np.random.default_rng(int(torch.randint(2**62, ())))
        draw = random.normal if op in (_aten.normal_, _aten.randn) else random.uniform
        return tensor.copy_(torch.from_numpy(draw(first, second, tuple(tensor.shape))))


@contextmanager
def downloading(failure: str) -> Iterator[None]:
    """Around a library's own fetching, which can fail in any way. The hub names its offline switch in the cause."""
    try:
        yield
    except Exception as error:
        is_offline = "HF_HUB_OFFLINE" in str(error.__cause__)
        cause = (
            "it is not in the cache, and HF_HUB_OFFLINE is set" if is_offline else " ".join(str(error).split())[:300]
        )
        raise InputError(f"{failure}: {cause}") from error


def own_size_remark(name: str, shape: Sequence[int]) -> str | None:
    """For a picture or a clip that is taken at the model's own size."""
    if tuple(shape) == (3, 224, 224):
        return None
    return f"{name} gets its own input size, {'x'.join(map(str, shape))}; --input-shape sets another"
