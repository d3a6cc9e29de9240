"""The steps of a sequence that only the server's tail has seen, for the day the device has to finish alone."""

from collections.abc import Sequence
from typing import Any

import torch

from profiler.splitting.halves import Tail
from profiler.splitting.sequences import Recent, Step

Payload = Sequence[torch.Tensor]


class Backlog:
    """A step of None is an input of a model without a cache."""

    def __init__(self, tail: Tail) -> None:
        self._tail = tail
        self._unseen: Recent[list[Payload] | None] = Recent()  # None once a sequence has moved to the device

    def is_local(self, step: Step | None) -> bool:
        """The server has missed a step of such a sequence, so it cannot take it back."""
        return step is not None and self._unseen.get(step.sequence, []) is None

    def served(self, step: Step | None, payload: Payload) -> None:
        if step:
            self._unseen.keep(step.sequence, [*(self._unseen.get(step.sequence) or []), payload])

    def finish(self, step: Step | None, payload: Payload) -> Any:
        """Run the tail here, after filling its cache."""
        if step:
            for earlier in self._unseen.get(step.sequence) or []:
                self._tail(*earlier)
            self._unseen.keep(step.sequence, None)
        return self._tail(*payload)
