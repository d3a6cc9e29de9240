"""The metrics of quality against the unsplit model, and the one that fits what a model's result means."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment
from torch.nn import functional
from torch.utils import _pytree as pytree

from profiler.calls.caches import is_cache
from profiler.calls.example import describe_failure
from profiler.calls.meaning import LOG_SIGMOID, SIGMOID, SOFTMAX, Meaning, class_dim
from profiler.calls.result_keys import (
    BOX_KEYS,
    BOXES,
    CLASSES,
    CONFIDENT,
    EMBEDDING,
    LABELS,
    MASKS,
    QUERY_KEYS,
    SPAN,
    SPAN_KEYS,
    VALUES,
)
from profiler.calls.results import check_corners, from_queries, gives_class_numbers, named_tensors
from splitcore.errors import InputError, shorten, unknown

Results = Sequence[torch.Tensor]  # of one input, in the order in which the model returns them
Detections = tuple[torch.Tensor, torch.Tensor, torch.Tensor]  # [boxes, 4], scores and classes
Quality = str | Callable[[Any, Any], float] | None

OVERLAP = 0.5  # the IoU from which two boxes are the same
KINDS = CLASSES, LABELS, VALUES, SPAN, BOXES, MASKS, EMBEDDING

_BOX_FORMATS = "xyxy", "xywh", "cxcywh"  # torchvision's names


def score(tallies: np.ndarray) -> float:
    """The mean over the parts that occur, as over a mask's classes."""
    kept, total = tallies[:, tallies[1] > 0]
    return float(np.clip((kept / total).mean(), 0, 1)) if len(total) else 1.0


@dataclass(frozen=True)
class Metric:
    """Its tallies are added up over the inputs. Most are [2, parts]: what was kept, and what there was to keep."""

    name: str
    tally: Callable[[Results, Results], np.ndarray]  # of the result that was found, and the wanted one
    guesses: Callable[[Results], torch.Tensor] | None = None  # a number for each answer in a result
    score: Callable[[np.ndarray], float] = score
    by_token: Sequence[int] = ()  # the results that are [1, tokens, ...], and must come without their padding


def _share(kept: float, total: float = 1) -> np.ndarray:
    return np.array([[kept], [total]], float)


def top_classes(scores: torch.Tensor, dim: int = -1) -> torch.Tensor:
    """-1 where a score is NaN."""
    return scores.argmax(dim).masked_fill(scores.isnan().any(dim), -1)


def numbered(answers: torch.Tensor, scores: torch.Tensor) -> torch.Tensor:
    """A number for each row of `answers`, the same for equal rows; -1 where one of its `scores` is NaN."""
    numbers = torch.tensor([abs(hash(tuple(row))) for row in answers.reshape(-1, answers.shape[-1]).tolist()])
    return numbers.masked_fill(scores.isnan().any(-1).flatten().cpu(), -1)


def agreement(guesses: Callable[[Results], torch.Tensor], name: str = "agreement") -> Metric:
    """Each token counts."""

    def tally(found: Results, wanted: Results) -> np.ndarray:
        ours = guesses(found)
        return _share(float(((ours == guesses(wanted)) & (ours >= 0)).sum()), ours.numel())

    return Metric(name, tally, guesses)


def r_squared(places: Sequence[int]) -> Metric:
    """1 less the squared error over the variance across inputs. Each column of a row is a part, and so is a map."""

    def columns(results: Results) -> list[torch.Tensor]:
        tensors = [results[place].double() for place in places]
        return [column for x in tensors for column in (x.flatten()[:, None] if x.dim() <= 2 else [x.flatten()])]

    def tally(found: Results, wanted: Results) -> np.ndarray:
        pairs = zip(columns(found), columns(wanted), strict=True)
        return np.array([[float((x - y).square().sum()), len(y), float(y.sum()), float(y @ y)] for x, y in pairs]).T

    def explained(tallies: np.ndarray) -> float:
        error, count, total, squares = tallies
        spread = np.maximum(squares - total**2 / np.maximum(count, 1), np.finfo(float).tiny)
        return float(1 - (np.fmin(error, spread) / spread).mean())  # fmin makes a NaN a total loss

    def guesses(results: Results) -> torch.Tensor:
        sums = torch.stack([column.sum() for column in columns(results)])
        return numbered(sums, sums)

    return Metric("R2", tally, guesses, explained)


def mask_iou(guesses: Callable[[Results], torch.Tensor], classes: int) -> Metric:
    """Of each pixel's class. Where it has several, `guesses` has a class or -1 for each channel."""

    def tally(found: Results, wanted: Results) -> np.ndarray:
        ours, theirs = guesses(found).flatten(), guesses(wanted).flatten()
        both, *each = (x[x >= 0].bincount(minlength=classes) for x in (ours[ours == theirs], ours, theirs))
        return torch.stack([both, each[0] + each[1] - both]).double().numpy()

    return Metric("mask IoU", tally, guesses)


def cosine(vectors: Callable[[Results], torch.Tensor], dim: int) -> Metric:
    """Along `dim`, and on average over any others."""

    def tally(found: Results, wanted: Results) -> np.ndarray:
        cosines = functional.cosine_similarity(vectors(found).double(), vectors(wanted).double(), dim, eps=1e-30)
        return _share(float(cosines.nan_to_num().sum()), cosines.numel())

    return Metric("cosine", tally)


def box_f1(detections: Callable[[Results], Detections], box_format: str | None) -> Metric:
    """Confident boxes pair off with one of their class that they overlap. Lost and new ones count alike.

    With no `box_format` they must prove to be corners.
    """
    from torchvision.ops import box_convert, box_iou

    def confident(results: Results) -> tuple[torch.Tensor, torch.Tensor]:
        boxes, scores, classes = detections(results)
        kept = scores >= CONFIDENT
        return box_convert(boxes[kept].float(), box_format or "xyxy", "xyxy"), classes[kept]

    def tally(found: Results, wanted: Results) -> np.ndarray:
        if box_format is None:
            check_corners(*detections(wanted)[:2], "state their format with --quality boxes-xywh or boxes-cxcywh")
        (our_corners, ours), (their_corners, theirs) = confident(found), confident(wanted)
        overlap = (box_iou(our_corners, their_corners) >= OVERLAP) | (our_corners[:, None] == their_corners).all(-1)
        same = (overlap & (ours[:, None] == theirs)).numpy()
        return _share(2 * same[linear_sum_assignment(same, maximize=True)].sum(), len(ours) + len(theirs))

    return Metric("box F1", tally)


def custom_metric(function: Callable[[Any, Any], Any], laid_out: Callable[[Results], Any]) -> Metric:
    name = getattr(function, "__name__", "").strip("<>_") or "quality"

    def tally(found: Results, wanted: Results) -> np.ndarray:
        try:
            kept = float(function(laid_out(found), laid_out(wanted)))
        except Exception as error:
            raise InputError(f"the quality function {name} failed: {describe_failure(error)}") from error
        if math.isnan(kept) or not -1e-6 <= kept <= 1 + 1e-6:
            raise InputError(f"the quality function {name} should give a number from 0 to 1, not {shorten(kept)}")
        return _share(kept)

    return Metric(name, tally)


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

    def by_token(self, metric: Metric) -> Metric:
        return replace(metric, by_token=[self.place]) if self.main.dim() == 3 else metric

    def laid_out(self, results: Results) -> Any:
        remaining = iter(results)
        return pytree.tree_map_only(torch.Tensor, lambda _: next(remaining), self.expected, is_cache)


def metric_for(expected: Any, meaning: Meaning, quality: Quality) -> Metric | None:
    """None if the kind is not known."""
    result = _Result(expected, meaning)
    if callable(quality):
        return custom_metric(quality, result.laid_out)
    if quality not in (None, *_METRICS):
        raise unknown("quality", quality, [*_METRICS, "file.py:function"])
    kind = quality or meaning.kind
    metric = _METRICS[kind](result) if kind and result.tensors else None
    if quality and metric is None:
        shapes = ", ".join(f"{key} {list(x.shape)}".strip() for key, x in zip(result.keys, result.tensors, strict=True))
        raise InputError(f"the model's result ({shapes}) cannot be read as {quality}; give a function as the quality")
    return metric


def _classes(result: _Result) -> Metric | None:
    if result.is_ranked:
        return agreement(lambda results: results[0][..., 0])
    dim = class_dim(result.main)
    if not (result.main.dim() and result.main.is_floating_point() and result.main.shape[dim] > 1):
        return None
    metric = agreement(lambda results: top_classes(results[result.place], dim))
    return result.by_token(metric) if dim == -1 else metric


def _labels(result: _Result) -> Metric | None:
    def guesses(results: Results) -> torch.Tensor:
        scores = results[result.place].movedim(1, -1) if result.main.dim() > 3 else results[result.place]
        holding = result.meaning.holds(scores)
        return numbered((holding * (results[0] + 1)).sort().values if result.is_ranked else holding, scores)

    if not (result.main.dim() and result.main.is_floating_point()):
        return None
    return result.by_token(agreement(guesses, "label agreement"))


def _values(result: _Result) -> Metric | None:
    places = [place for place, tensor in enumerate(result.tensors) if tensor.is_floating_point()]
    if result.keys[result.place] == "logits":  # and not the hidden states beside them
        places = [result.place]
    by_token = [place for place in places if result.tensors[place].dim() == 3]
    return replace(r_squared(places), by_token=by_token) if places else None


def _span(result: _Result) -> Metric | None:
    places = result.places(SPAN_KEYS) or [0, 1]

    def guesses(results: Results) -> torch.Tensor:
        scores = torch.stack([results[place] for place in places], 1)
        return numbered(scores.argmax(-1), scores.flatten(1))

    shapes = [tensor.shape for place, tensor in enumerate(result.tensors) if place in places]
    if len(shapes) != 2 or shapes[0] != shapes[1] or len(shapes[0]) != 2:
        return None
    return replace(agreement(guesses, "span agreement"), by_token=places)


def _boxes(result: _Result, box_format: str | None = None) -> Metric | None:
    meaning, listed, queries = result.meaning, result.places(BOX_KEYS), result.places(QUERY_KEYS)

    def from_list(results: Results) -> Detections:
        boxes, scores, classes = (results[place] for place in listed)
        return boxes.reshape(-1, 4), scores.flatten(), classes.flatten()

    def from_scores(results: Results) -> Detections:
        logits, boxes = (results[place][0] for place in queries)
        corners, scores, classes = from_queries(meaning.probabilities(logits), boxes, meaning.due == SOFTMAX)
        return boxes if box_format else corners, scores, classes

    if listed:
        return box_f1(from_list, box_format) if result.tensors[listed[0]].shape[-1:] == (4,) else None
    return box_f1(from_scores, box_format or "xyxy") if meaning.kind == BOXES else None


def _masks(result: _Result) -> Metric | None:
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
        return top_classes(scores, 1)

    return mask_iou(guesses, max(channels, 2))


def _embedding(result: _Result) -> Metric | None:
    found, pool = result.main, result.meaning.pool

    def vectors(results: Results) -> torch.Tensor:
        return pool(results[result.place], None) if pool else results[result.place]

    if not (found.is_floating_point() and found.dim() and found.numel() > 1):
        return None
    dim = 1 if found.dim() == 4 else -1  # a map's vectors lie along its channels
    return result.by_token(cosine(vectors, dim))


_METRICS: dict[str, Callable[[_Result], Metric | None]] = {
    CLASSES: _classes,
    LABELS: _labels,
    VALUES: _values,
    SPAN: _span,
    BOXES: _boxes,
    **{f"{BOXES}-{name}": partial(_boxes, box_format=name) for name in _BOX_FORMATS},
    MASKS: _masks,
    EMBEDDING: _embedding,
}
