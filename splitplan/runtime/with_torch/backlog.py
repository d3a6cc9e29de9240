"""The steps of a sequence that only the server's tail has seen, for the day the device has to finish alone."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch

from profiler.splitting.halves import Tail
from profiler.splitting.kept_caches import Recent, held_bytes
from profiler.splitting.sequences import Step

Payload = Sequence[torch.Tensor]


class _Steps(NamedTuple):
    served: list[tuple[Step, Payload]]  # none once the sequence has moved to the device
    size_bytes: int


class Backlog:
    """A step of None is an input of a model without a cache."""

    def __init__(self, tail: Tail) -> None:
        self._tail = tail
        self._unseen: Recent[_Steps] = Recent()

    def is_local(self, step: Step | None) -> bool:
        """The server has missed a step of such a sequence, so it cannot take it back."""
        steps = step and self._unseen.get(step.source)
        return bool(steps and not steps.served)

    def served(self, step: Step | None, payload: Payload) -> None:
        if step:
            earlier, data = self._before(step), step.data_in(payload)
            steps = _Steps([*earlier.served, (step, data)], earlier.size_bytes + held_bytes(data))
            self._unseen.keep(step.sequence, steps, steps.size_bytes)

    def finish(self, step: Step | None, payload: Payload) -> Any:
        """Run the tail here, after filling its cache."""
        if step is None:
            return self._tail(*payload)
        missed = self._before(step).served
        self._unseen.keep(step.sequence, _Steps([], 0))
        if not missed:
            return self._tail(*payload)
        # All as steps of this one sequence: its parent may still be the server's.
        for each, data in (*missed, (step, step.data_in(payload))):
            result = self._tail(*data, *each._replace(sequence=step.sequence, parent=0).parts)
        return result

    def forget(self, sequence: int) -> None:
        self._unseen.drop(sequence)

    def _before(self, step: Step) -> _Steps:
        steps = self._unseen.get(step.source) or _Steps([], 0)
        return (
            steps._replace(served=[each for each in steps.served if each[0].past < step.past]) if step.parent else steps
        )
