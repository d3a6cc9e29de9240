"""What a server needs of a model. It knows these two classes, and no framework."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

from profiler.halves.lru_cache import LruCache

TailKey = tuple[str, str]  # a cut and an encoding


class Tail(ABC):
    """The server's half at one split option. An InputError from any step fails that request alone."""

    batches = False  # whether `predict` takes several inputs
    keeps_state = False  # between a device's requests, which then run in order, and are never repeated
    most_bytes: int | None = None  # of the tensors in a body of the example's sizes, if that is known
    tensors = 1  # in a body
    image_shape: Sequence[int] | None = None  # if a body holds an image's pixels and nothing else

    @abstractmethod
    def example(self) -> bytes:
        """A request's body, for warming up."""

    @abstractmethod
    def decode(self, body: bytes, resized: bool) -> Any:
        """The input for `predict`. Unless it is `resized`, other sizes than the example's are refused."""

    @abstractmethod
    def predict(self, inputs: Sequence[Any], resized: bool) -> Sequence[Any]:
        """An output for each, which no other input has affected. It returns once all the work is done."""

    @abstractmethod
    def encode(self, output: Any) -> bytes:
        """The answer's body."""

    def forget_example(self, body: bytes) -> None:  # noqa: B027
        """Free the state that answering it has left."""

    @property
    def must_trace(self) -> bool:
        """Whether `trace` is due before an input of other sizes."""
        return False

    def trace(self) -> str | None:
        """Get ready for other sizes, while nothing else computes. Returns why they cannot be taken, if so."""
        return "it has the example's sizes built in"


class Engine(ABC):
    """A model, and what runs it."""

    name: str  # one of splitcore.engines.ENGINES
    fingerprint: str
    settings: str
    first_tails: Sequence[TailKey]  # to make before the first request
    remark: str | None = None  # for the log

    @abstractmethod
    def tail(self, cut: str, encoding: str, states: LruCache[Any]) -> Tail:
        """It is called while other tails compute. `states` bounds the memory that all tails keep for devices."""

    def start_thread(self) -> None:  # noqa: B027
        """Called by each thread before it computes."""

    def time_layers(self) -> dict[str, float]:
        """Each layer's ms, where the layers are known."""
        return {}
