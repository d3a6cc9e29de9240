"""Top-1 against labels, or else the task's measure against the unsplit model, and when neither would mean anything."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import fx, nn

from profiler.calling.example import tensors_in
from profiler.measuring.batching import Batcher, Function, Samples
from profiler.measuring.quality.measures import score, top_classes
from profiler.measuring.quality.tasks import KINDS, Quality, measure_for
from profiler.splitting.halves import Splitter

FEWEST_INPUTS = 20
TOP_1 = "top-1"

_BETTER_THAN_CHANCE, _LUCKY_INPUTS = 1.5, 2


def to_scores(splitter: Splitter, batcher: Batcher, nodes: Sequence[fx.Node], cut: str) -> Function:
    """From the tensors that cross `cut` to the model's results."""
    captured = splitter.network.captured
    if not captured.branch:
        return batcher.function(nodes, [node for node in captured.outputs if isinstance(node, fx.Node)])
    body = splitter.split(cut)[1].body  # only the model's own code takes every branch
    return lambda samples: [tensors_in(body(*(each.clone() for each in sample))) for sample in samples]


def is_near_chance(accuracy: float, classes: int, inputs: int) -> bool:
    return accuracy < min(_BETTER_THAN_CHANCE / classes + _LUCKY_INPUTS / inputs, 0.6)


class Judge:
    """A label is for a whole sample, however its scores are laid out. Any other `quality` goes before labels."""

    def __init__(
        self,
        splitter: Splitter,
        labels: Sequence[int] | None,
        lossy: bool,
        batch: int = 1,
        model: nn.Module | None = None,
        quality: Quality = None,
    ) -> None:
        network, first = splitter.network, next(iter(tensors_in(splitter.expected)), torch.empty(0))
        nodes = [each for each in network.captured.outputs if isinstance(each, fx.Node)]
        # Any result past a branch may vary in size, but one row alone is a classifier's.
        steady = (
            nodes and first.dim() and (network.part(nodes[0]).static or (len(nodes) == 1 and first.shape[:-1] == (1,)))
        )
        self._measure = measure_for(model or nn.Identity(), splitter.expected, quality, bool(steady))
        self._labels, self._rows = labels if quality in (None, "classes") and first.numel() else None, batch
        self.can_score = self._labels is not None or (lossy and self._measure is not None)
        self.metric = TOP_1 if self._labels is not None or not self._measure else self._measure.name
        ranked = self._measure and self._measure.guesses and not first.is_floating_point()
        self._classes = 0 if ranked else first.numel() // batch
        self._own: Any = 0.0
        self._count, self._guessed = 0, set[int]()

    def _guesses(self, results: Sequence[torch.Tensor]) -> torch.Tensor | None:
        if self._labels is not None and self._classes:
            return top_classes(results[0].reshape(self._rows, -1).double())
        return self._measure.guesses(results) if self._measure and self._measure.guesses else None

    def truth(self, scores: Samples, start: int) -> Sequence[Any]:
        """What counts as right for the inputs from number `start` on, given the unsplit model's `scores`."""
        truth = scores if self._labels is None else self._labels[start : start + len(scores)]
        self._own, self._count = self._own + self.right(scores, truth), self._count + len(scores)
        guesses = [found for found in map(self._guesses, scores) if found is not None]
        self._guessed.update(each for found in guesses for each in found.unique().tolist())
        return truth

    def right(self, scores: Samples, truth: Sequence[Any]) -> np.ndarray:
        """Tallies, to be added up and given to `score`."""
        pairs = zip(scores, truth, strict=True)
        if self._labels is None and self._measure:
            return np.sum([self._measure.tally(found, wanted) for found, wanted in pairs], axis=0)
        right = sum(float(torch.as_tensor(self._guesses(found) == label).double().mean()) for found, label in pairs)
        return np.array([[right], [len(scores)]])

    @property
    def accuracy(self) -> float | None:
        return score(self._own) if self._count else None

    def verdict(self) -> str | None:
        """Why the figures of lossy encodings would mislead, now that all inputs have been seen."""
        if not self.can_score:
            return (
                f"the kind of the model's result is not known; name it with --quality: {', '.join(KINDS)} or a function"
            )
        if self._count < FEWEST_INPUTS:
            return f"a loss cannot be measured on fewer than {FEWEST_INPUTS} inputs"
        if self._own[1].sum() < FEWEST_INPUTS:
            return "the model finds hardly anything in these inputs, as with untrained weights"
        if len(self._guessed) == 1:
            return "the model gives every input the same class, as untrained weights do; other results need --quality"
        if self.metric == TOP_1 and is_near_chance(
            self.accuracy or 0, self._classes or len(self._guessed), self._count
        ):
            return f"a top-1 of {self.accuracy:.1%} is about chance, as with untrained weights"
        return None
