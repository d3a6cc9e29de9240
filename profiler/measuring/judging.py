"""Top-1 against labels, or else against the unsplit model, and when neither would mean anything."""

from collections.abc import Sequence
from typing import Literal

import torch
from torch import fx

from profiler.calling.example import tensors_in
from profiler.measuring.batching import Batcher, Function, Samples
from profiler.splitting.halves import Splitter

FEWEST_INPUTS = 20

_BETTER_THAN_CHANCE = 1.5


def to_scores(splitter: Splitter, batcher: Batcher, nodes: Sequence[fx.Node], cut: str) -> Function:
    """From the tensors that cross `cut` to the model's first result."""
    captured = splitter.network.captured
    if not captured.branch:
        return batcher.function(nodes, [node for node in captured.outputs if isinstance(node, fx.Node)][:1])
    body = splitter.split(cut)[1].body  # only the model's own code takes every branch
    return lambda samples: [tensors_in(body(*(each.clone() for each in sample)))[:1] for sample in samples]


class Judge:
    """The classes are along a result's last dimension, or along a map's channels. Each token or pixel counts."""

    def __init__(self, splitter: Splitter, labels: Sequence[int] | None, lossy: bool, batch: int = 1) -> None:
        first = next(iter(tensors_in(splitter.expected)), torch.empty(0))
        self._rows, self._labels = None if labels is None else batch, labels
        first = self._by_class(first)
        self._dim = 1 if first.dim() > 3 else -1
        self._classes = first.shape[self._dim] if first.dim() else 0
        network = splitter.network
        nodes = [each for each in network.captured.outputs if isinstance(each, fx.Node)]
        # A detector's boxes vary in number. So may any result past a branch, but one row alone is a classifier's.
        steady = first.dim() and (network.part(nodes[0]).static or (len(nodes) == 1 and first.shape[:-1] == (1,)))
        gives_scores = bool(steady) and first.is_floating_point() and self._classes > 1
        self.can_score = (gives_scores and lossy) or (labels is not None and self._classes > 0)
        self.metric: Literal["top-1", "agreement"] = "agreement" if self._labels is None else "top-1"
        self._right, self._count, self._guessed = 0.0, 0, set[int]()

    def _by_class(self, scores: torch.Tensor) -> torch.Tensor:
        """A label is for a whole sample, however its scores are laid out."""
        return scores.reshape(self._rows, -1) if self._rows else scores

    def truth(self, scores: Samples, start: int) -> list[torch.Tensor]:
        """What counts as right for the inputs from number `start` on, given the unsplit model's `scores`."""
        guesses = [self._by_class(sample[0]).argmax(self._dim) for sample in scores]
        truth = guesses if self._labels is None else [*map(torch.tensor, self._labels[start : start + len(scores)])]
        self._right, self._count = self._right + self.right(scores, truth), self._count + len(scores)
        self._guessed.update(each for guess in guesses for each in guess.unique().tolist())
        return truth

    def right(self, scores: Samples, truth: Sequence[torch.Tensor]) -> float:
        pairs = zip((self._by_class(x) for (x,) in scores), truth, strict=True)
        return sum(float(((x.argmax(self._dim) == y) & ~x.isnan().any(self._dim)).double().mean()) for x, y in pairs)

    @property
    def accuracy(self) -> float | None:
        return self._right / self._count if self._count else None

    def verdict(self) -> str | None:
        """Why the figures of lossy encodings would mislead, now that all inputs have been seen."""
        if not self.can_score:
            return "the model's first result is not class scores, so the loss cannot be measured"
        if self._count < FEWEST_INPUTS:
            return f"a loss cannot be measured on fewer than {FEWEST_INPUTS} inputs"
        if len(self._guessed) < 2:
            return "the model gives every input the same class, as untrained weights do"
        if self._right / self._count < min(_BETTER_THAN_CHANCE / self._classes, 0.6):
            return f"a top-1 of {self.accuracy:.1%} is about chance, as with untrained weights"
        return None
