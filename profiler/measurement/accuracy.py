"""Top-1 against labels, or else the task's metric against the unsplit model, and when neither would mean anything."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import fx, nn

from profiler.calls.example import tensors_in
from profiler.calls.meaning import meaning_of, real_tokens, watched
from profiler.calls.result_keys import BOXES, CLASSES, SPAN, VALUES
from profiler.calls.results import gives_class_numbers
from profiler.halves.splitter import Splitter
from profiler.measurement.batching import Batcher, Function, Samples
from profiler.measurement.metrics import KINDS, Quality, Results, metric_for, score, top_classes

FEWEST_INPUTS = 20
TOP_1 = "top-1"

_BETTER_THAN_CHANCE, _LUCKY_INPUTS = 1.5, 2


def to_scores(splitter: Splitter, batcher: Batcher, nodes: Sequence[fx.Node], cut: str) -> Function:
    """From the tensors that cross `cut` to the model's results."""
    captured = splitter.network.captured
    if not captured.branch:
        return batcher.function(nodes, captured.output_nodes)
    body = splitter.split(cut)[1].body  # only the model's own code takes every branch
    return lambda samples: [tensors_in(body(*(each.clone() for each in sample))) for sample in samples]


def is_near_chance(accuracy: float, classes: int, inputs: int) -> bool:
    return accuracy < min(_BETTER_THAN_CHANCE / classes + _LUCKY_INPUTS / inputs, 0.6)


class Evaluator:
    """Scores results against labels, or against the unsplit model's.

    A label is for a whole sample, however its scores are laid out. Any other `quality` goes before labels.
    """

    def __init__(
        self,
        model: nn.Module,
        splitter: Splitter,
        labels: Sequence[int] | None = None,
        quality: Quality = None,
        *,
        lossy: bool = True,
        batch: int = 1,
    ) -> None:
        network, tensors = splitter.network, tensors_in(splitter.expected)
        self._model, self._example, self._expected, self._rows = model, splitter.example, tensors, batch
        first, nodes = next(iter(tensors), torch.empty(0)), network.captured.output_nodes
        # Any result past a branch may vary in size, but one row alone is a classifier's.
        is_one_row = len(nodes) == 1 and first.shape[:-1] == (1,)
        steady = bool(nodes and first.dim() and (network.part(nodes[0]).static or is_one_row))
        self._meaning = meaning = meaning_of(model, *watched(model, splitter.example), steady)
        self._metric = metric_for(splitter.expected, meaning, quality)
        self._is_ranked = gives_class_numbers(splitter.expected)
        self._scores = tensors[meaning.place].numel() // batch if tensors else 0
        is_one_logit = self._scores == 1 and (meaning.due or meaning.applied or not meaning.is_stated)
        has_classes = self._scores and meaning.kind not in (BOXES, SPAN) and (meaning.kind != VALUES or is_one_logit)
        self._labels = labels if quality == CLASSES or (quality is None and has_classes) else None
        self.can_score = self._labels is not None or (lossy and self._metric is not None)
        self.metric = TOP_1 if self._labels is not None or not self._metric else self._metric.name
        self._own: Any = 0.0
        self._count, self._guessed = 0, set[int]()

    def _guesses(self, results: Results) -> torch.Tensor | None:
        if self._labels is None:
            return self._metric.guesses(results) if self._metric and self._metric.guesses else None
        if self._is_ranked and self._meaning.kind != VALUES:
            return results[0][..., 0]
        scores = results[self._meaning.place].reshape(self._rows, -1).double()
        if self._scores > 1:
            return top_classes(scores)
        return self._meaning.holds(scores).long().masked_fill(scores.isnan(), -1)  # one score is that of class 1

    def _real_tokens(self, results: Results, inputs: Sequence[torch.Tensor] | None) -> torch.Tensor | None:
        if inputs is None or self._labels is not None or not (self._metric and self._metric.by_token):
            return None
        real = real_tokens(self._model, self._example.holding(inputs), results[self._metric.by_token[0]].shape[1])
        return None if real is None else real.flatten()

    def _unpadded(self, results: Results, real: torch.Tensor | None) -> Results:
        if real is None or not self._metric:
            return results
        places = self._metric.by_token
        return [x.flatten(0, 1)[None, real] if place in places else x for place, x in enumerate(results)]

    def try_on_example(self) -> None:
        """So that a metric which cannot be taken is refused before the long work."""
        if self._metric and self._labels is None:
            real = self._real_tokens(self._expected, self._example.tensors)
            self.tally([self._expected], [(self._expected, real)])

    def targets(self, scores: Samples, start: int, inputs: Samples | None = None) -> Sequence[Any]:
        """What counts as right for the inputs from number `start` on, given the unsplit model's `scores`.

        The `inputs` themselves are needed only for their masks.
        """
        reals = [self._real_tokens(found, inputs[at] if inputs else None) for at, found in enumerate(scores)]
        wanted = scores if self._labels is None else self._labels[start : start + len(scores)]
        targets = list(zip(wanted, reals, strict=True))
        self._own, self._count = self._own + self.tally(scores, targets), self._count + len(scores)
        guesses = map(self._guesses, map(self._unpadded, scores, reals))
        self._guessed.update(each for found in guesses if found is not None for each in found.unique().tolist())
        return targets

    def tally(self, scores: Samples, targets: Sequence[Any]) -> np.ndarray:
        """Tallies, to be added up and given to `score`."""
        pairs = zip(scores, targets, strict=True)
        if self._labels is None and self._metric:
            unpadded = ((self._unpadded(found, real), self._unpadded(wanted, real)) for found, (wanted, real) in pairs)
            return np.sum([self._metric.tally(*pair) for pair in unpadded], axis=0)
        right = sum(float(torch.as_tensor(self._guesses(x) == label).double().mean()) for x, (label, _) in pairs)
        return np.array([[right], [len(scores)]])

    def score(self, tallies: np.ndarray) -> float:
        return self._metric.score(tallies) if self._metric and self._labels is None else score(tallies)

    @property
    def accuracy(self) -> float | None:
        return self.score(self._own) if self._count else None

    def objection(self) -> str | None:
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
            return "the model gives every input the same answer, as untrained weights do; other results need --quality"
        classes = len(self._guessed) if self._is_ranked else max(self._scores, 2)
        if self.metric == TOP_1 and is_near_chance(self.accuracy or 0, classes, self._count):
            return f"a top-1 of {self.accuracy:.1%} is about chance, as with untrained weights"
        return None
