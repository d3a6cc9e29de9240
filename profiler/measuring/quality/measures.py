"""The measures. Each holds one input's result against the unsplit model's, and 1 means that nothing was lost."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment
from torch.nn import functional

from profiler.calling.failures import describe_failure
from splitcore.errors import InputError, shorten

Results = Sequence[torch.Tensor]  # of one input, in the order in which the model returns them
Detections = tuple[torch.Tensor, torch.Tensor, torch.Tensor]  # corners [boxes, 4], scores and classes

CONFIDENT, OVERLAP = 0.5, 0.5  # the score from which a box counts, and the IoU from which two are the same


@dataclass(frozen=True)
class Measure:
    """Its tallies are added up over the inputs: [2, parts], what was kept and what there was to keep."""

    name: str
    tally: Callable[[Results, Results], np.ndarray]  # of the result that was found, and the wanted one
    guesses: Callable[[Results], torch.Tensor] | None = None  # the classes in a result, where it has any


def score(tallies: np.ndarray) -> float:
    """The mean over the parts that occur, as over a mask's classes."""
    kept, total = tallies[:, tallies[1] > 0]
    return float(np.clip((kept / total).mean(), 0, 1)) if len(total) else 1.0


def _share(kept: float, total: float = 1) -> np.ndarray:
    return np.array([[kept], [total]], float)


def top_classes(scores: torch.Tensor, dim: int = -1) -> torch.Tensor:
    """-1 where a score is NaN."""
    return scores.argmax(dim).masked_fill(scores.isnan().any(dim), -1)


def agreement(guesses: Callable[[Results], torch.Tensor]) -> Measure:
    """Each token counts."""

    def tally(found: Results, wanted: Results) -> np.ndarray:
        ours = guesses(found)
        return _share(float(((ours == guesses(wanted)) & (ours >= 0)).double().mean()))

    return Measure("agreement", tally, guesses)


def mask_iou(place: int, channels: int) -> Measure:
    """Of a map [1, classes, height, width]. One with a single channel has two classes, below 0 and above."""
    classes = max(channels, 2)

    def guesses(results: Results) -> torch.Tensor:
        scores = results[place]
        return top_classes(scores if channels > 1 else torch.cat([torch.zeros_like(scores), scores], 1), 1)

    def tally(found: Results, wanted: Results) -> np.ndarray:
        ours, theirs = guesses(found).flatten(), guesses(wanted).flatten()
        both, *each = (x[x >= 0].bincount(minlength=classes) for x in (ours[ours == theirs], ours, theirs))
        return torch.stack([both, each[0] + each[1] - both]).double().numpy()

    return Measure("mask IoU", tally, guesses)


def cosine(place: int, dim: int) -> Measure:
    """Along `dim`, and on average over any others."""

    def tally(found: Results, wanted: Results) -> np.ndarray:
        cosines = functional.cosine_similarity(found[place].double(), wanted[place].double(), dim, eps=1e-30)
        return _share(float(cosines.nan_to_num().mean()))

    return Measure("cosine", tally)


def box_f1(detections: Callable[[Results], Detections]) -> Measure:
    """Confident boxes pair off with one of their class that they overlap. Lost and new ones count alike."""
    from torchvision.ops import box_iou

    def confident(results: Results) -> tuple[torch.Tensor, torch.Tensor]:
        corners, scores, classes = detections(results)
        return corners[scores >= CONFIDENT].float(), classes[scores >= CONFIDENT]

    def tally(found: Results, wanted: Results) -> np.ndarray:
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
