"""What kind of result a model gives, and so which measure fits it. It goes by names, since a shape says too little."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import nn
from torch.utils import _pytree as pytree

from profiler.calling.caches import is_cache
from profiler.calling.detections import BOX_KEYS, QUERY_KEYS, from_queries, has_background
from profiler.calling.results import POOLED_KEYS, gives_class_numbers, named_tensors
from profiler.measuring.quality import measures
from profiler.measuring.quality.measures import Measure, Results
from splitcore.errors import InputError, unknown

Quality = str | Callable[[Any, Any], float] | None

KINDS = "classes", "boxes", "masks", "embedding"


class _Result:
    """The example's, with the last key that leads to each of its tensors."""

    def __init__(self, model: nn.Module, expected: Any) -> None:
        named = named_tensors(expected)
        self.model, self.expected = model, expected
        self.keys, self.tensors = [key for key, _ in named], [tensor for _, tensor in named]

    def place(self, *keys: str) -> int | None:
        return next((self.keys.index(key) for key in keys if key in self.keys), None)

    def has(self, keys: Sequence[str]) -> bool:
        return set(keys) <= set(self.keys)

    def laid_out(self, results: Results) -> Any:
        remaining = iter(results)
        return pytree.tree_map_only(torch.Tensor, lambda _: next(remaining), self.expected, is_cache)


def measure_for(model: nn.Module, expected: Any, quality: Quality, steady: bool) -> Measure | None:
    """None if the kind is not known. `steady` says that the first result has the same shape for every input."""
    result = _Result(model, expected)
    if callable(quality):
        return measures.users_own(quality, result.laid_out)
    if quality not in (None, *KINDS):
        raise unknown("quality", quality, [*KINDS, "file.py:function"])
    kind = quality or (_kind_of(result, steady) if result.tensors else None)
    measure = _MEASURES[kind](result) if kind and result.tensors else None
    if quality and measure is None:
        shapes = ", ".join(f"{key} {list(x.shape)}".strip() for key, x in zip(result.keys, result.tensors, strict=True))
        raise InputError(f"the model's result ({shapes}) cannot be read as {quality}; give a function as the quality")
    return measure


def _kind_of(result: _Result, steady: bool) -> str | None:
    first, key = result.tensors[0], result.keys[0]
    if result.has(BOX_KEYS) or result.has(QUERY_KEYS):
        return "boxes"
    if gives_class_numbers(result.expected):
        return "classes"
    if not (steady and first.is_floating_point() and first.dim()):
        return None
    if first.dim() == 4 and (key == "out" or type(result.expected).__name__ == "SemanticSegmenterOutput"):
        return "masks"
    if key in ("logits", "start_logits") and first.dim() <= 3:
        return "classes"
    if result.place(*POOLED_KEYS, "last_hidden_state") is not None or getattr(result.model, "num_classes", None) == 0:
        return "embedding"
    if first.dim() > 2 and any(size > 1 for size in first.shape[2:]):
        return None
    is_unit_vector = first.numel() > 1 and first.min() < 0 and abs(float(first.float().norm()) - 1) < 1e-3
    return "embedding" if is_unit_vector else "classes"


def _classes(result: _Result) -> Measure | None:
    first = result.tensors[0]
    if gives_class_numbers(result.expected):
        return measures.agreement(lambda results: results[0][..., 0])
    dim = 1 if first.dim() > 3 or (first.dim() == 3 and first.shape[2] == 1) else -1
    if not (first.dim() and first.is_floating_point() and first.shape[dim] > 1):
        return None
    return measures.agreement(lambda results: measures.top_classes(results[0], dim))


def _boxes(result: _Result) -> Measure | None:
    if result.has(BOX_KEYS):
        places = [result.keys.index(key) for key in BOX_KEYS]
        return measures.box_f1(partial(_listed, places))
    if result.has(QUERY_KEYS):
        scores, boxes = (result.keys.index(key) for key in QUERY_KEYS)
        background = has_background(result.model, result.tensors[scores])
        return measures.box_f1(lambda results: from_queries(results[scores][0], results[boxes][0], background))
    return None


def _listed(places: Sequence[int], results: Results) -> measures.Detections:
    corners, scores, classes = (results[place] for place in places)
    return corners.reshape(-1, 4), scores.flatten(), classes.flatten()


def _masks(result: _Result) -> Measure | None:
    first = result.tensors[0]
    return measures.mask_iou(0, first.shape[1]) if first.dim() == 4 and first.is_floating_point() else None


def _embedding(result: _Result) -> Measure | None:
    place = result.place(*POOLED_KEYS, "last_hidden_state") or 0
    found = result.tensors[place]
    if not (found.is_floating_point() and found.dim() and found.numel() > 1):
        return None
    return measures.cosine(place, 1 if found.dim() == 4 else -1)  # a map's vectors lie along its channels


_MEASURES = {"classes": _classes, "boxes": _boxes, "masks": _masks, "embedding": _embedding}
