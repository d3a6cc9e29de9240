"""The measures. Each holds one input's result against the unsplit model's, and 1 means that nothing was lost."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment
from torch.nn import functional

from profiler.calling.detections import check_corners
from profiler.calling.failures import describe_failure
from profiler.calling.keys import CONFIDENT
from splitcore.errors import InputError, shorten

Results = Sequence[torch.Tensor]  # of one input, in the order in which the model returns them
Detections = tuple[torch.Tensor, torch.Tensor, torch.Tensor]  # [boxes, 4], scores and classes

OVERLAP = 0.5  # the IoU from which two boxes are the same


def score(tallies: np.ndarray) -> float:
    """The mean over the parts that occur, as over a mask's classes."""
    kept, total = tallies[:, tallies[1] > 0]
    return float(np.clip((kept / total).mean(), 0, 1)) if len(total) else 1.0


@dataclass(frozen=True)
class Measure:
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


def agreement(guesses: Callable[[Results], torch.Tensor], name: str = "agreement") -> Measure:
    """Each token counts."""

    def tally(found: Results, wanted: Results) -> np.ndarray:
        ours = guesses(found)
        return _share(float(((ours == guesses(wanted)) & (ours >= 0)).sum()), ours.numel())

    return Measure(name, tally, guesses)


def r_squared(places: Sequence[int]) -> Measure:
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

    return Measure("R2", tally, guesses, explained)


def mask_iou(guesses: Callable[[Results], torch.Tensor], classes: int) -> Measure:
    """Of each pixel's class. Where it has several, `guesses` has a class or -1 for each channel."""

    def tally(found: Results, wanted: Results) -> np.ndarray:
        ours, theirs = guesses(found).flatten(), guesses(wanted).flatten()
        both, *each = (x[x >= 0].bincount(minlength=classes) for x in (ours[ours == theirs], ours, theirs))
        return torch.stack([both, each[0] + each[1] - both]).double().numpy()

    return Measure("mask IoU", tally, guesses)


def cosine(vectors: Callable[[Results], torch.Tensor], dim: int) -> Measure:
    """Along `dim`, and on average over any others."""

    def tally(found: Results, wanted: Results) -> np.ndarray:
        cosines = functional.cosine_similarity(vectors(found).double(), vectors(wanted).double(), dim, eps=1e-30)
        return _share(float(cosines.nan_to_num().sum()), cosines.numel())

    return Measure("cosine", tally)


def box_f1(detections: Callable[[Results], Detections], box_format: str | None) -> Measure:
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

    return Measure("box F1", tally)


def users_own(function: Callable[[Any, Any], Any], laid_out: Callable[[Results], Any]) -> Measure:
    name = getattr(function, "__name__", "").strip("<>_") or "quality"

    def tally(found: Results, wanted: Results) -> np.ndarray:
        try:
            kept = float(function(laid_out(found), laid_out(wanted)))
        except Exception as error:
            raise InputError(f"the quality function {name} failed: {describe_failure(error)}") from error
        if math.isnan(kept) or not -1e-6 <= kept <= 1 + 1e-6:
            raise InputError(f"the quality function {name} should give a number from 0 to 1, not {shorten(kept)}")
        return _share(kept)

    return Measure(name, tally)
