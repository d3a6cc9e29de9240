"""Make a model return only what its user needs, so that less comes back from the server."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import nn

from profiler.calling.caches import MASK_KEYWORD, is_cache
from profiler.calling.detections import BOX_KEYS, QUERY_KEYS, from_queries, has_background
from profiler.calling.example import tensors_in
from profiler.calling.results import POOLED_KEYS
from splitcore.errors import InputError, unknown

Returns = str | Callable[[Any], Any]

KINDS = "top-N", "next-token", "pooled", "boxes"

_CACHE_KEY = "past_key_values"


def returning(model: nn.Module, returns: Returns) -> nn.Module:
    """Change what a model returns, in place. Its layers keep their names, and its bottlenecks still fit.

    Args:
        model: Any module.
        returns: "top-5", or another number, for `classes` and their `scores`; "next-token" for the likeliest `token`;
            "pooled" for one `embedding`; "boxes" for `boxes`, `scores` and `labels`; or a function of the result, in
            torch ops. With a name, a cache in the result stays beside those keys.

    Returns:
        The model.
    """
    hook: _Own | _Named
    if callable(returns):
        hook = _Own(returns)
    elif top := re.fullmatch(r"top-([1-9]\d{0,5})", returns):
        hook = _Named(partial(_top, int(top[1])))
    elif returns in _NAMED:
        hook = _Named(_NAMED[returns])
    else:
        raise unknown("thing to return:", returns, [*KINDS, "file.py:function"])
    model.register_forward_hook(hook, with_kwargs=True)
    return model


@dataclass(frozen=True)
class _Own:
    """These are classes, since a model's hooks are pickled with it."""

    function: Callable[[Any], Any]

    def __call__(self, model: nn.Module, args: Any, kwargs: Any, result: Any) -> Any:
        if not tensors_in(reduced := self.function(result)):
            raise InputError(f"the function for --returns must give tensors, not {type(reduced).__name__}")
        return reduced


@dataclass(frozen=True)
class _Named:
    reduced: Callable[[Any, nn.Module, Mapping[str, Any]], Any]

    def __call__(self, model: nn.Module, args: Any, kwargs: Any, result: Any) -> Any:
        caches = {key: x for key, x in result.items() if is_cache(x)} if isinstance(result, Mapping) else {}
        if is_cache(usual := getattr(result, _CACHE_KEY, None)) and len(caches) == 1:  # its key differs by release
            caches = {_CACHE_KEY: usual}
        reduced = self.reduced(result, model, kwargs)
        return reduced | caches if caches else reduced


def _scores(result: Any, dims: int, what: str) -> torch.Tensor:
    scores = result["logits"] if isinstance(result, Mapping) and "logits" in result else result
    if isinstance(scores, Mapping) or not tensors_in(scores) or (first := tensors_in(scores)[0]).dim() != dims:
        raise InputError(f"--returns {what}")
    return first


def _top(count: int, result: Any, *_: Any) -> dict[str, torch.Tensor]:
    scores = _scores(result, 2, "top-N needs a model that gives one row of scores for each input")
    best = scores.softmax(-1).topk(min(count, scores.shape[-1]))
    return {"classes": best.indices, "scores": best.values}


def _next_token(result: Any, *_: Any) -> dict[str, torch.Tensor]:
    return {"token": _scores(result, 3, "next-token needs a model that gives scores for each token")[:, -1:].argmax(-1)}


def _pooled(result: Any, model: nn.Module, kwargs: Mapping[str, Any]) -> dict[str, torch.Tensor]:
    """The model's own pooled vector; or else the mean of its tokens that no mask hides, or of its map."""
    named = result if isinstance(result, Mapping) else {"last_hidden_state": result}
    values = next((named[key] for key in (*POOLED_KEYS, "last_hidden_state") if key in named), None)
    if not isinstance(values, torch.Tensor) or values.dim() < 2:
        raise InputError("--returns pooled needs a model that gives hidden states, as one with no head does")
    if values is result and values.shape[2:].numel() == 1 and getattr(model, "num_classes", None) != 0:
        instead = "If that is an embedding already, give --quality embedding instead"
        raise InputError(
            f"--returns pooled needs hidden states, but the model gives one row, as a classifier does. {instead}"
        )
    if values.dim() != 3:
        return {"embedding": values.flatten(2).mean(2) if values.dim() > 3 else values}
    mask = kwargs.get(MASK_KEYWORD)
    if mask is None or mask.shape != values.shape[:2]:
        return {"embedding": values.mean(1)}
    return {"embedding": (values * mask[..., None]).sum(1) / mask.sum(1, keepdim=True).clamp(min=1)}


def _boxes(result: Any, model: nn.Module, _: Any) -> Any:
    if isinstance(result, Mapping) and set(QUERY_KEYS) <= result.keys():
        logits, boxes = (result[key] for key in QUERY_KEYS)
        return dict(zip(BOX_KEYS, from_queries(logits, boxes, has_background(model, logits)), strict=True))
    if isinstance(result, list) and all(isinstance(x, Mapping) and set(BOX_KEYS) <= x.keys() for x in result):
        return [{key: each[key] for key in BOX_KEYS} for each in result]
    raise InputError("--returns boxes needs a detector of torchvision's, or one that gives logits and pred_boxes")


_NAMED: dict[str, Callable[..., Any]] = {"next-token": _next_token, "pooled": _pooled, "boxes": _boxes}
