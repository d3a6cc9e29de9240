"""What the client needs of a model, whether torch or onnxruntime runs it."""

import time
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Future, wait
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

from splitcore.profile import Profile

T = TypeVar("T")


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


class Halves(Protocol):
    """A model at one cut, with one encoding."""

    encoding: str | None  # in full; None if all runs on the device
    can_finish: bool
    keeps_state: bool  # so each step may run once only

    def prepare(self, args: Sequence[Any], kwargs: Mapping[str, Any]) -> None:
        """Do, outside the answer's time, what such an input needs once."""

    def head(self, args: Sequence[Any], kwargs: Mapping[str, Any]) -> Upload: ...

    def finish(self, upload: Upload, answered: Future[None] | None = None) -> Any:
        """The model's result, computed here. Raises Overtaken soon after `answered` is done."""

    def read(self, upload: Upload, body: bytes) -> Any:
        """The model's result, from the server's answer. Raises InputError if that is damaged."""

    def ended(self, every: bool = False) -> list[int]:
        """Forget the sequences whose caches are no longer in use, or every one, and return their numbers."""

    def forked(self) -> None:
        """This is a child of the process that made these halves."""


class Device(Protocol):
    fingerprint: str
    settings: str
    has_tail: bool

    def example(self) -> tuple[Sequence[Any], Mapping[str, Any]]:
        """A fresh copy of its inputs."""

    def halves(self, cut: str, encoding: str | None) -> Halves: ...

    def options(self) -> Profile:
        """The cuts and encodings that it can run."""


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
