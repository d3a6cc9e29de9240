"""A detector's boxes, in the pixels of the picture that it was shown. No torch."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from profiler.calls.result_keys import BOX_KEYS, CONFIDENT
from profiler.inputs.pictures import Placement
from splitcore.errors import InputError

_MOST_SHARE = 2  # a box may reach beyond the picture. No detector's boxes all lie within so many pixels of its corner


@dataclass(frozen=True)
class Detections:
    """What a detector found in one picture.

    Attributes:
        boxes: [boxes, 4], as left, top, right and bottom in the picture's own pixels.
        scores: [boxes].
        labels: [boxes], the numbers of their classes.
    """

    boxes: np.ndarray
    scores: np.ndarray
    labels: np.ndarray


def detections_in(output: Any) -> Detections | None:
    """As the model gave them, or None if it is no detector. Rows that score 0 only fill up a fixed number."""
    found = output[0] if type(output) in (list, tuple) and output else output
    found = found._asdict() if hasattr(found, "_asdict") else found
    if not (isinstance(found, Mapping) and found.keys() >= set(BOX_KEYS)):
        return None
    boxes, scores, labels = (np.array(found[key].tolist(), float) for key in BOX_KEYS)
    if scores.ndim > 1:  # a built-in batch repeats one picture
        boxes, scores, labels = boxes[0], scores[0], labels[0]
    if not boxes.size == 4 * scores.size == 4 * labels.size:
        raise InputError("the model's boxes do not have four numbers, a score and a label each")
    kept = (scores > 0) & np.isfinite(boxes := boxes.reshape(-1, 4)).all(axis=1)
    return Detections(boxes[kept], scores[kept], labels[kept].astype(int))


def in_own_pixels(
    found: Detections, input_size: tuple[int, int], placement: Placement, size: tuple[int, int]
) -> Detections:
    """From the input's pixels or, as DETR gives them, from shares of its width and height."""
    corners = found.boxes.reshape(-1, 2, 2)
    if (corners[:, 1] < corners[:, 0])[found.scores >= CONFIDENT].any():
        advice = "give --returns a function that converts them"
        raise InputError(f"the model's boxes are not corners (x1, y1, x2, y2), as some end before they start; {advice}")
    if (np.abs(corners) <= _MOST_SHARE).all():
        corners = corners * input_size
    own = (corners - placement[:2]) * np.divide(size, placement[2:])
    return Detections(own.reshape(-1, 4), found.scores, found.labels)
