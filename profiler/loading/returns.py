"""Make a model return only what its user needs, so that less comes back from the server."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import nn

from profiler.calls.caches import is_cache
from profiler.calls.example import Example, tensors_in
from profiler.calls.meaning import (
    SIGMOID,
    SOFTMAX,
    Activations,
    Meaning,
    Pooling,
    has_values,
    last_real,
    meaning_of,
    real_tokens,
    watched,
)
from profiler.calls.result_keys import BOX_KEYS, BOXES, CLASSES, EMBEDDING, LABELS, QUERY_KEYS, VALUES
from profiler.calls.results import check_corners, from_queries
from profiler.loading import hugging_face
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
            torch ops. With a name, a cache in the result stays beside those keys. The scores' activation and the
            pooling are those that the model states, and padding is left out.

    Returns:
        The model.
    """
    hook: _FunctionHook | _NamedHook
    if callable(returns):
        hook = _FunctionHook(returns)
    elif top := re.fullmatch(r"top-([1-9]\d{0,5})", returns):
        hook = _NamedHook(partial(_top, int(top[1])))
    elif returns in _NAMED:
        hook = _NamedHook(_NAMED[returns])
    else:
        raise unknown("thing to return:", returns, [*KINDS, "file.py:function"])
    if returns == "pooled":
        hugging_face.add_stated_pooling(model)
    if isinstance(hook, _NamedHook):
        model.register_forward_pre_hook(hook.before, with_kwargs=True)
    model.register_forward_hook(hook, with_kwargs=True)
    return model


@dataclass(frozen=True)
class _FunctionHook:
    """These are classes, since a model's hooks are pickled with it."""

    function: Callable[[Any], Any]

    def __call__(self, model: nn.Module, args: Any, kwargs: Any, result: Any) -> Any:
        if not tensors_in(reduced := self.function(result)):
            raise InputError(f"the function for --returns must give tensors, not {type(reduced).__name__}")
        return reduced


@dataclass
class _NamedHook:
    """It learns what the result means before the model's first call, since a trace has no values to look at."""

    reduced: Callable[[Any, Meaning, nn.Module, Example], Any]
    meaning: Meaning | None = None

    def before(self, model: nn.Module, args: Any, kwargs: Any) -> None:
        if self.meaning is None:
            result, activations = watched(model, Example(args, kwargs), with_hooks=False)
            for each in _listed(result):
                if has_values(each["boxes"]):
                    check_corners(each["boxes"], each["scores"], "give --returns a function that converts them")
            self.meaning = meaning_of(model, result, activations)

    def __call__(self, model: nn.Module, args: Any, kwargs: Any, result: Any) -> Any:
        caches = {key: x for key, x in result.items() if is_cache(x)} if isinstance(result, Mapping) else {}
        if len(caches) == 1 and is_cache(usual := getattr(result, _CACHE_KEY, None)):  # its key differs by release
            caches = {_CACHE_KEY: usual}
        meaning = self.meaning or meaning_of(model, result, Activations())
        reduced = self.reduced(result, meaning, model, Example(args, kwargs))
        return reduced | caches if caches else reduced


def _main(result: Any, meaning: Meaning) -> torch.Tensor:
    tensors = tensors_in(result)
    return tensors[meaning.place] if tensors else torch.empty(0)


def _top(count: int, result: Any, meaning: Meaning, *_: Any) -> dict[str, torch.Tensor]:
    scores = _main(result, meaning)
    is_first_of_several = meaning.kind is None and not isinstance(result, Mapping)
    are_scores = (meaning.kind in (CLASSES, LABELS, VALUES) or is_first_of_several) and scores.is_floating_point()
    if not are_scores or scores.dim() != 2:
        raise InputError("--returns top-N needs a model that gives one row of scores for each input")
    if scores.shape[1] == 1 and not meaning.is_stated:
        raise InputError("--returns top-N has nothing to rank, since the model gives one score; leave it out")
    count = min(count, scores.shape[1])
    if meaning.due == SIGMOID and not meaning.applied:  # ranked first, since it rounds several large scores to 1
        best = scores.topk(count)
        return {"classes": best.indices, "scores": best.values.sigmoid()}
    best = meaning.probabilities(scores).topk(count)
    return {"classes": best.indices, "scores": best.values}


def _next_token(result: Any, meaning: Meaning, model: Any, call: Example) -> dict[str, torch.Tensor]:
    scores = _main(result, meaning)
    is_named = not isinstance(result, Mapping) or "logits" in result
    generates = model.can_generate() if hasattr(model, "can_generate") else meaning.kind in (CLASSES, None)
    if scores.dim() != 3 or not (is_named and generates):
        raise InputError("--returns next-token needs a model that generates text, with scores for each token")
    return {"token": last_real(scores, real_tokens(model, call, scores.shape[1])).argmax(-1)}


def _pooled(result: Any, meaning: Meaning, model: nn.Module, call: Example) -> dict[str, torch.Tensor]:
    """As its folder states; or else its own pooled vector, or the mean of its real tokens or of its map."""
    values = _main(result, meaning)
    if meaning.kind != EMBEDDING and values is result and values.dim() > 1 and values.shape[2:].numel() == 1:
        instead = "If that is an embedding already, give --quality embedding instead"
        raise InputError(
            f"--returns pooled needs hidden states, but the model gives one row, as a classifier does. {instead}"
        )
    if values.dim() < 2 or not (meaning.kind == EMBEDDING or values is result):
        raise InputError("--returns pooled needs a model that gives hidden states, as one with no head does")
    if values.dim() != 3:
        return {"embedding": values.flatten(2).mean(2) if values.dim() > 3 else values}
    return {"embedding": (meaning.pool or Pooling())(values, real_tokens(model, call, values.shape[1]))}


def _boxes(result: Any, meaning: Meaning, *_: Any) -> Any:
    if listed := _listed(result):
        kept = [{key: each[key] for key in BOX_KEYS} for each in listed]
        return kept[0] if isinstance(result, Mapping) else kept
    if meaning.kind == BOXES and isinstance(result, Mapping) and set(QUERY_KEYS) <= result.keys():
        logits, boxes = (result[key] for key in QUERY_KEYS)
        found = from_queries(meaning.probabilities(logits), boxes, background=meaning.due == SOFTMAX)
        return dict(zip(BOX_KEYS, found, strict=True))
    raise InputError("--returns boxes needs a detector that gives boxes, scores and labels, or logits and pred_boxes")


def _listed(result: Any) -> list[Mapping[str, torch.Tensor]]:
    """The boxes of each picture, as torchvision's detectors list them; nothing for any other result."""
    listed = result if isinstance(result, list) else [result]
    return listed if all(isinstance(each, Mapping) and set(BOX_KEYS) <= each.keys() for each in listed) else []


_NAMED: dict[str, Callable[..., Any]] = {"next-token": _next_token, "pooled": _pooled, "boxes": _boxes}
