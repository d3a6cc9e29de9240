"""What a call of the client gives, or raises."""

from dataclasses import dataclass
from typing import Any

from splitcore.errors import InputError

OUTRUN = "the device was faster than the server"  # as a fallback's reason, this is no failure
REFUSED = "the server was too busy to answer in time"  # nor are these
OVERDUE = "the deadline passed"
STALE = "the frame had waited too long for the device"
NO_FAILURES = OUTRUN, REFUSED, OVERDUE, STALE


class NoAnswer(InputError):
    """The server gave no answer, and the bundle has no tail with which the device could."""


@dataclass(frozen=True)
class Answer:
    """One inference: the model's output, and where its time went."""

    output: Any  # what the model returns; None if it was dropped
    device_ms: float
    transfer_ms: float  # the request's time less the server's computing; after a failure, the time lost
    server_ms: float
    sent_bytes: int
    fallback: str | None  # why the device finished alone, or dropped it
    cut: str = ""
    encoding: str | None = None  # None at the last cut
    queue_ms: float = 0  # the part of `transfer_ms` that it waited at the server
    started_s: float = 0  # since the client was made, which is also the time in its trace
    waited_ms: float = 0  # in a stream, for the device
    dropped: bool = False

    @property
    def latency_ms(self) -> float:
        return self.waited_ms + self.device_ms + self.transfer_ms + self.server_ms
