"""A detector's boxes, as a list or as the scores of a fixed number of queries, which DETR and its followers give."""

import torch

from profiler.calling.keys import CONFIDENT
from splitcore.errors import InputError


def from_queries(
    probabilities: torch.Tensor, boxes: torch.Tensor, background: bool
) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
    """Each query's corners as shares of the picture, its score and its class. `boxes` are centres and sizes.

    With `background`, the last class is "no object".
    """
    scores, classes = (probabilities[..., :-1] if background else probabilities).max(-1)
    centres, sizes = boxes[..., :2], boxes[..., 2:]
    return torch.cat([centres - sizes / 2, centres + sizes / 2], -1), scores, classes


def check_corners(boxes: torch.Tensor, scores: torch.Tensor, remedy: str) -> None:
    """A list does not state its format, but a width or a height in place of a corner soon shows."""
    confident = boxes.reshape(-1, 4)[scores.flatten() >= CONFIDENT]
    if (confident[:, 2:] < confident[:, :2]).any():
        raise InputError(f"the model's boxes are not corners (x1, y1, x2, y2), as some end before they start; {remedy}")
