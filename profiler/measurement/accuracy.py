"""Top-1 against labels, or else the task's measure against the unsplit model, and when neither would mean anything."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import fx, nn

from profiler.calls.example import tensors_in
from profiler.calls.meaning import Activations, meaning_of, real_tokens, watched
from profiler.calls.result_keys import BOXES, CLASSES, SPAN, VALUES
from profiler.calls.results import gives_class_numbers
from profiler.halves.splitter import Splitter
from profiler.measurement.batching import Batcher, Function, Samples
from profiler.measurement.metrics import KINDS, Quality, Results, measure_for, score, top_classes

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
        network, tensors = splitter.network, tensors_in(splitter.expected)
        self._model, self._example, self._expected = model or nn.Identity(), splitter.example, tensors
        first = next(iter(tensors), torch.empty(0))
        nodes = [each for each in network.captured.outputs if isinstance(each, fx.Node)]
        # Any result past a branch may vary in size, but one row alone is a classifier's.
        steady = (
            nodes and first.dim() and (network.part(nodes[0]).static or (len(nodes) == 1 and first.shape[:-1] == (1,)))
        )
        seen = watched(model, splitter.example) if model else (splitter.expected, Activations())
        self._meaning = meaning = meaning_of(self._model, *seen, bool(steady))
        self._measure = measure_for(splitter.expected, meaning, quality)
        self._is_ranked = gives_class_numbers(splitter.expected)
        self._scores = tensors[meaning.place].numel() // batch if tensors else 0
        is_one_logit = self._scores == 1 and (meaning.due or meaning.applied or not meaning.is_stated)
        has_classes = self._scores and meaning.kind not in (BOXES, SPAN) and (meaning.kind != VALUES or is_one_logit)
        self._labels, self._rows = labels if quality == CLASSES or (quality is None and has_classes) else None, batch
        self.can_score = self._labels is not None or (lossy and self._measure is not None)
        self.metric = TOP_1 if self._labels is not None or not self._measure else self._measure.name
        self._own: Any = 0.0
        self._count, self._guessed = 0, set[int]()

    def _guesses(self, results: Results) -> torch.Tensor | None:
        if self._labels is None:
            return self._measure.guesses(results) if self._measure and self._measure.guesses else None
        if self._is_ranked and self._meaning.kind != VALUES:
            return results[0][..., 0]
        scores = results[self._meaning.place].reshape(self._rows, -1).double()
        if self._scores > 1:
            return top_classes(scores)
        return self._meaning.holds(scores).long().masked_fill(scores.isnan(), -1)  # one score is that of class 1

    def _real_tokens(self, results: Results, inputs: Sequence[torch.Tensor] | None) -> torch.Tensor | None:
        if inputs is None or self._labels is not None or not (self._measure and self._measure.by_token):
            return None
        real = real_tokens(self._model, self._example.holding(inputs), results[self._measure.by_token[0]].shape[1])
        return None if real is None else real.flatten()

    def _unpadded(self, results: Results, real: torch.Tensor | None) -> Results:
        if real is None or not self._measure:
            return results
        places = self._measure.by_token
        return [x.flatten(0, 1)[None, real] if place in places else x for place, x in enumerate(results)]

    def try_on_example(self) -> None:
        """So that a measure which cannot be taken is refused before the long work."""
        if self._measure and self._labels is None:
            real = self._real_tokens(self._expected, self._example.tensors)
            self.right([self._expected], [(self._expected, real)])

    def truth(self, scores: Samples, start: int, inputs: Samples | None = None) -> Sequence[Any]:
        """What counts as right for the inputs from number `start` on, given the unsplit model's `scores`.

        The `inputs` themselves are needed only for their masks.
        """
        reals = [self._real_tokens(found, inputs[at] if inputs else None) for at, found in enumerate(scores)]
        wanted = scores if self._labels is None else self._labels[start : start + len(scores)]
        truth = list(zip(wanted, reals, strict=True))
        self._own, self._count = self._own + self.right(scores, truth), self._count + len(scores)
        guesses = map(self._guesses, map(self._unpadded, scores, reals))
        self._guessed.update(each for found in guesses if found is not None for each in found.unique().tolist())
        return truth

    def right(self, scores: Samples, truth: Sequence[Any]) -> np.ndarray:
        """Tallies, to be added up and given to `score`."""
        pairs = zip(scores, truth, strict=True)
        if self._labels is None and self._measure:
            unpadded = ((self._unpadded(found, real), self._unpadded(wanted, real)) for found, (wanted, real) in pairs)
            return np.sum([self._measure.tally(*pair) for pair in unpadded], axis=0)
        right = sum(float(torch.as_tensor(self._guesses(x) == label).double().mean()) for x, (label, _) in pairs)
        return np.array([[right], [len(scores)]])

    def score(self, tallies: np.ndarray) -> float:
        return self._measure.score(tallies) if self._measure and self._labels is None else score(tallies)

    @property
    def accuracy(self) -> float | None:
        return self.score(self._own) if self._count else None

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
            return "the model gives every input the same answer, as untrained weights do; other results need --quality"
        classes = len(self._guessed) if self._is_ranked else max(self._scores, 2)
        if self.metric == TOP_1 and is_near_chance(self.accuracy or 0, classes, self._count):
            return f"a top-1 of {self.accuracy:.1%} is about chance, as with untrained weights"
        return None
