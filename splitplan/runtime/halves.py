"""What the client needs of a model, whether torch or onnxruntime runs it."""

import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Future, wait
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from profiler.inputs.pictures import Framing
from splitcore.profile import Profile

T = TypeVar("T")
Call = tuple[Sequence[Any], Mapping[str, Any]]  # a model's positional and keyword inputs


class Overtaken(Exception):
    """The server answered while the device was still finishing."""


@dataclass(frozen=True)
class Upload:
    """One input, after the head."""

    body: bytes
    sent_bytes: int  # of the tensors in it
    state: Any  # what the halves need to go on
    other_sizes: bool = False
    stays: bool = False  # on the device, whatever the server's health
    is_key: bool = False  # a video's key frame, whose size says nothing of the others'


class Halves(ABC):
    """A model at one split option."""

    encoding: str | None  # in full; None if all runs on the device
    can_finish: bool
    keeps_state = False  # if it does, each step may run once only
    repeatable = True  # whether its head may run again on the same input

    @abstractmethod
    def head(self, args: Sequence[Any], kwargs: Mapping[str, Any]) -> Upload: ...

    @abstractmethod
    def finish(self, upload: Upload, answered: Future[None] | None = None) -> Any:
        """The model's result, computed here. Raises Overtaken soon after `answered` is done."""

    @abstractmethod
    def read(self, upload: Upload, body: bytes) -> Any:
        """The model's result, from the server's answer. Raises InputError if that is damaged."""

    def prepare(self, args: Sequence[Any], kwargs: Mapping[str, Any]) -> None:  # noqa: B027  # most have nothing to do
        """Do, outside the answer's time, what such an input needs once."""

    def ended(self, every: bool = False) -> list[int]:
        """Forget the sequences whose caches are no longer in use, or every one, and return their numbers."""
        return []

    def forked(self) -> None:  # noqa: B027
        """This is a child of the process that made these halves."""


class ImageInput(NamedTuple):
    """A model's first input."""

    shape: Sequence[int]  # of one picture, as [channels, height, width]
    std: Sequence[float]
    is_alone: bool
    framing: Framing | None
    is_placed: bool = True  # whether `framing` tells where a picture ends up. A library may have ways of its own


class Backend(Protocol):
    """A model as torch or onnxruntime runs it on the device."""

    fingerprint: str
    settings: str
    has_tail: bool

    def example(self) -> Call:
        """A fresh copy of its inputs."""

    def halves(self, cut: str, encoding: str | None) -> Halves:
        """No encoding means its default."""

    def image_at(self, cut: str) -> Sequence[int] | None:
        """The image's shape, if that is all that this cut sends."""

    def image_input(self) -> ImageInput | None:
        """None unless the first input is an image."""

    def with_pixels(self, pixels: np.ndarray) -> Call:
        """The call for an image that is the only input, from uint8 [channels, height, width]."""

    def profile(self) -> Profile:
        """The cuts and encodings that it can run."""

    def listed_as(self, cut: str) -> str:
        """The profile's name for a cut that `halves` takes. One that it does not list keeps its own."""


def slowed(work: Callable[[], T], slowdown: float, repeatable: bool, answered: Future[None] | None = None) -> T:
    """Take as long as a device that is so many times slower.

    The work is done again and again. Sleeping would let the core go cold, and multiply the cost of waking it.
    """
    repeats = int(slowdown) if repeatable else 1
    for _ in range(repeats):
        began_s = time.perf_counter()
        result = work()
    if (rest_s := (slowdown - repeats) * (time.perf_counter() - began_s)) > 0:
        if answered is None:
            time.sleep(rest_s)
        elif wait([answered], rest_s).done:
            raise Overtaken
    return result
