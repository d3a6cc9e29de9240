"""Boxes from a detector that scores a fixed number of queries, as DETR and its followers do."""

import torch
from torch import nn

QUERY_KEYS = "logits", "pred_boxes"
BOX_KEYS = "boxes", "scores", "labels"  # as torchvision's detectors give them


def has_background(model: nn.Module, logits: torch.Tensor) -> bool:
    """DETR's last class is "no object", under a softmax. Later ones have no such class, and a sigmoid for each."""
    labels = getattr(getattr(model, "config", None), "num_labels", None)
    return labels is None or logits.shape[-1] == labels + 1


def from_queries(
    logits: torch.Tensor, boxes: torch.Tensor, background: bool
) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
    """Each query's corners as shares of the picture, its score and its class. `boxes` are centres and sizes."""
    scores, classes = (logits.softmax(-1)[..., :-1] if background else logits.sigmoid()).max(-1)
    centres, sizes = boxes[..., :2], boxes[..., 2:]
    return torch.cat([centres - sizes / 2, centres + sizes / 2], -1), scores, classes
