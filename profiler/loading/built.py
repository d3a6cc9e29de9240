"""What each source of models hands to `load_model`."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

from torch import nn

from profiler.calling.example import Example
from profiler.encodings.normalization import Normalization
from profiler.inputs.pictures import Framing
from profiler.inputs.shapes import InputShape
from splitcore.errors import InputError
from splitcore.profile import UNTRAINED as UNTRAINED

PRETRAINED = "pretrained"


@dataclass(frozen=True)
class Built:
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


def shape_flag(shape: Sequence[int]) -> str:
    return f"--input-shape {','.join(map(str, shape))}"


def own_size_remark(name: str, shape: Sequence[int]) -> str | None:
    """For a picture or a clip that is taken at the model's own size."""
    if tuple(shape) == (3, 224, 224):
        return None
    return f"{name} gets its own input size, {'x'.join(map(str, shape))}; --input-shape sets another"
