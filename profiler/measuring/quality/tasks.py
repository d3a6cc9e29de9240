"""The measure that fits what a model's result means, or the kind that the user names."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch.utils import _pytree as pytree

from profiler.calling.activations import LOG_SIGMOID, SIGMOID, SOFTMAX
from profiler.calling.caches import is_cache
from profiler.calling.detections import from_queries
from profiler.calling.keys import (
    BOX_KEYS,
    BOXES,
    CLASSES,
    EMBEDDING,
    LABELS,
    MASKS,
    QUERY_KEYS,
    SPAN,
    SPAN_KEYS,
    VALUES,
)
from profiler.calling.meaning import Meaning, class_dim
from profiler.calling.results import gives_class_numbers, named_tensors
from profiler.measuring.quality import measures
from profiler.measuring.quality.measures import Measure, Results
from splitcore.errors import InputError, unknown

Quality = str | Callable[[Any, Any], float] | None

KINDS = CLASSES, LABELS, VALUES, SPAN, BOXES, MASKS, EMBEDDING

_BOX_FORMATS = "xyxy", "xywh", "cxcywh"  # torchvision's names


class _Result:
    """The example's, with the last key that leads to each of its tensors."""

    def __init__(self, expected: Any, meaning: Meaning) -> None:
        named = named_tensors(expected)
        self.expected, self.meaning, self.place = expected, meaning, meaning.place
        self.keys, self.tensors = [key for key, _ in named], [tensor for _, tensor in named]
        self.is_ranked = gives_class_numbers(expected)

    @property
    def main(self) -> torch.Tensor:
        return self.tensors[self.place]

    def places(self, keys: Sequence[str]) -> list[int]:
        """Empty unless it has them all."""
        return [self.keys.index(key) for key in keys] if set(keys) <= set(self.keys) else []

    def by_token(self, measure: Measure) -> Measure:
        return replace(measure, by_token=[self.place]) if self.main.dim() == 3 else measure

    def laid_out(self, results: Results) -> Any:
        remaining = iter(results)
        return pytree.tree_map_only(torch.Tensor, lambda _: next(remaining), self.expected, is_cache)


def measure_for(expected: Any, meaning: Meaning, quality: Quality) -> Measure | None:
    """None if the kind is not known."""
    result = _Result(expected, meaning)
    if callable(quality):
        return measures.users_own(quality, result.laid_out)
    if quality not in (None, *_MEASURES):
        raise unknown("quality", quality, [*_MEASURES, "file.py:function"])
    kind = quality or meaning.kind
    measure = _MEASURES[kind](result) if kind and result.tensors else None
    if quality and measure is None:
        shapes = ", ".join(f"{key} {list(x.shape)}".strip() for key, x in zip(result.keys, result.tensors, strict=True))
        raise InputError(f"the model's result ({shapes}) cannot be read as {quality}; give a function as the quality")
    return measure


def _classes(result: _Result) -> Measure | None:
    if result.is_ranked:
        return measures.agreement(lambda results: results[0][..., 0])
    dim = class_dim(result.main)
    if not (result.main.dim() and result.main.is_floating_point() and result.main.shape[dim] > 1):
        return None
    measure = measures.agreement(lambda results: measures.top_classes(results[result.place], dim))
    return result.by_token(measure) if dim == -1 else measure


def _labels(result: _Result) -> Measure | None:
    def guesses(results: Results) -> torch.Tensor:
        scores = results[result.place].movedim(1, -1) if result.main.dim() > 3 else results[result.place]
        holding = result.meaning.holds(scores)
        return measures.numbered((holding * (results[0] + 1)).sort().values if result.is_ranked else holding, scores)

    if not (result.main.dim() and result.main.is_floating_point()):
        return None
    return result.by_token(measures.agreement(guesses, "label agreement"))


def _values(result: _Result) -> Measure | None:
    places = [place for place, tensor in enumerate(result.tensors) if tensor.is_floating_point()]
    if result.keys[result.place] == "logits":  # and not the hidden states beside them
        places = [result.place]
    by_token = [place for place in places if result.tensors[place].dim() == 3]
    return replace(measures.r_squared(places), by_token=by_token) if places else None


def _span(result: _Result) -> Measure | None:
    places = result.places(SPAN_KEYS) or [0, 1]

    def guesses(results: Results) -> torch.Tensor:
        scores = torch.stack([results[place] for place in places], 1)
        return measures.numbered(scores.argmax(-1), scores.flatten(1))

    shapes = [tensor.shape for place, tensor in enumerate(result.tensors) if place in places]
    if len(shapes) != 2 or shapes[0] != shapes[1] or len(shapes[0]) != 2:
        return None
    return replace(measures.agreement(guesses, "span agreement"), by_token=places)


def _boxes(result: _Result, box_format: str | None = None) -> Measure | None:
    meaning, listed, queries = result.meaning, result.places(BOX_KEYS), result.places(QUERY_KEYS)

    def from_list(results: Results) -> measures.Detections:
        boxes, scores, classes = (results[place] for place in listed)
        return boxes.reshape(-1, 4), scores.flatten(), classes.flatten()

    def from_scores(results: Results) -> measures.Detections:
        logits, boxes = (results[place][0] for place in queries)
        corners, scores, classes = from_queries(meaning.probabilities(logits), boxes, meaning.due == SOFTMAX)
        return boxes if box_format else corners, scores, classes

    if listed:
        return measures.box_f1(from_list, box_format) if result.tensors[listed[0]].shape[-1:] == (4,) else None
    return measures.box_f1(from_scores, box_format or "xyxy") if meaning.kind == BOXES else None


def _masks(result: _Result) -> Measure | None:
    """Of a map [1, classes, height, width]. One channel has two classes, and after a sigmoid each has its own mask."""
    if result.main.dim() != 4 or not result.main.is_floating_point():
        return None
    channels, meaning = result.main.shape[1], result.meaning

    def guesses(results: Results) -> torch.Tensor:
        scores = results[result.place]
        if channels == 1:
            return meaning.holds(scores).long().masked_fill(scores.isnan(), -1)
        if meaning.applied in (SIGMOID, LOG_SIGMOID):
            return torch.where(meaning.holds(scores), torch.arange(channels)[:, None, None], -1)
        return measures.top_classes(scores, 1)

    return measures.mask_iou(guesses, max(channels, 2))


def _embedding(result: _Result) -> Measure | None:
    found, pool = result.main, result.meaning.pool

    def vectors(results: Results) -> torch.Tensor:
        return pool(results[result.place], None) if pool else results[result.place]

    if not (found.is_floating_point() and found.dim() and found.numel() > 1):
        return None
    dim = 1 if found.dim() == 4 else -1  # a map's vectors lie along its channels
    return result.by_token(measures.cosine(vectors, dim))


_MEASURES: dict[str, Callable[[_Result], Measure | None]] = {
    CLASSES: _classes,
    LABELS: _labels,
    VALUES: _values,
    SPAN: _span,
    BOXES: _boxes,
    **{f"{BOXES}-{name}": partial(_boxes, box_format=name) for name in _BOX_FORMATS},
    MASKS: _masks,
    EMBEDDING: _embedding,
}
