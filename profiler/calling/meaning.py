"""What a model's result means, by what the model says of itself. `--returns` and quality both ask here."""

import re
from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import nn

from profiler.calling import pooling
from profiler.calling.activations import LOG_SIGMOID, LOG_SOFTMAX, SIGMOID, SOFTMAX, Activations, has_values
from profiler.calling.example import Example
from profiler.calling.keys import (
    BOX_KEYS,
    BOXES,
    CLASSES,
    CONFIDENT,
    EMBEDDING,
    LABELS,
    MASKS,
    POOLED_KEYS,
    QUERY_KEYS,
    SPAN,
    SPAN_KEYS,
    STATES_KEY,
    VALUES,
)
from profiler.calling.model_state import evaluating
from profiler.calling.results import gives_class_numbers, named_tensors


@dataclass(frozen=True)
class Meaning:
    kind: str | None = None  # None if it is not known
    place: int = 0  # of the scores or the embedding, among the result's tensors
    applied: str | None = None  # the activation that the scores end in
    due: str | None = None  # the one that the model's library puts on them
    is_stated: bool = True  # or else the kind is taken from the shape alone
    pool: pooling.Pooling | None = None  # what makes the embedding, where the model leaves that to its library

    def probabilities(self, scores: torch.Tensor) -> torch.Tensor:
        """The scores as the model's library would report them."""
        if self.applied in (LOG_SOFTMAX, LOG_SIGMOID):
            return scores.softmax(-1) if self.applied == LOG_SOFTMAX else scores.exp()
        if self.applied or not self.due:
            return scores
        return scores.softmax(-1) if self.due == SOFTMAX else scores.sigmoid()

    def holds(self, scores: torch.Tensor) -> torch.Tensor:
        """Where a label that stands by itself is likelier than not."""
        return replace(self, due=SIGMOID).probabilities(scores) > CONFIDENT


def watched(model: nn.Module, example: Example, with_hooks: bool = True) -> tuple[Any, Activations]:
    """The model's result, and what its tensors end in."""
    # In a trace the weights are stand-ins, which need no restoring.
    with nullcontext() if torch.compiler.is_compiling() else evaluating(model), Activations() as activations:
        return example.run(model if with_hooks else model.forward), activations


def meaning_of(model: nn.Module, result: Any, activations: Activations, steady: bool = True) -> Meaning:
    """`steady` says that the first tensor has the same shape for every input."""
    named = named_tensors(result)
    keys = [key for key, _ in named]
    if not named:
        return Meaning()
    if set(BOX_KEYS) <= set(keys):
        return Meaning(BOXES)
    is_ranked = gives_class_numbers(result)
    place = next((keys.index(key) for key in (("scores",) if is_ranked else ("logits",)) if key in keys), 0)
    key, scores = named[place]
    known = Meaning(None, place, activations.of(scores))
    if set(QUERY_KEYS) <= set(keys):
        is_of_four = named[keys.index("pred_boxes")][1].shape[-1] == 4
        return replace(known, kind=BOXES, due=_query_activation(model, scores, known.applied)) if is_of_four else known
    if is_ranked:  # the best classes of such a model, with their scores
        return replace(known, kind=_of_scores(model, known, None).kind if key == "scores" else CLASSES)
    if set(SPAN_KEYS) <= set(keys):
        return replace(known, kind=SPAN)
    if not (steady and scores.is_floating_point() and scores.dim()):
        return known
    if scores.dim() == 4 and (key == "out" or type(result).__name__ == "SemanticSegmenterOutput"):
        return replace(known, kind=MASKS)
    if key == "logits" and scores.dim() <= 3:
        return _of_scores(model, known, scores.shape[class_dim(scores)])
    return _of_embedding(model, keys) or _of_plain(model, known, [tensor for _, tensor in named])


def class_dim(scores: torch.Tensor) -> int:
    """A convolution's classes come second, and a token's last."""
    return 1 if scores.dim() > 3 or (scores.dim() == 3 and scores.shape[2] == 1) else -1


def _of_embedding(model: nn.Module, keys: list[str]) -> Meaning | None:
    if STATES_KEY in keys and (pool := getattr(model, pooling.ATTRIBUTE, None)):
        return Meaning(EMBEDDING, keys.index(STATES_KEY), pool=pool)
    if places := [keys.index(key) for key in (*POOLED_KEYS, STATES_KEY) if key in keys]:
        return Meaning(EMBEDDING, places[0])
    return Meaning(EMBEDDING) if getattr(model, "num_classes", None) == 0 else None


def _of_plain(model: nn.Module, known: Meaning, tensors: list[torch.Tensor]) -> Meaning:
    """Of tensors with no telling name. Several may be several heads, which the first does not speak for."""
    first = tensors[0]
    if any(size > 1 for size in first.shape[2:]):
        return known
    rows = torch.atleast_2d(first).flatten(1).float()
    if has_values(rows) and rows.shape[1] > 1 and rows.min() < 0 and (rows.norm(dim=1) - 1).abs().max() < 1e-3:
        return Meaning(EMBEDDING)
    found = _of_scores(model, known, rows.shape[1])
    return replace(found, kind=None) if any(each.is_floating_point() for each in tensors[1:]) else found


def _of_scores(model: nn.Module, known: Meaning, width: int | None) -> Meaning:
    """Its last op goes first, and then its config, which is read as transformers' pipelines read it."""
    config = _config(model)
    config = config if config and width in (None, config.num_labels) else None
    problem, width = config and config.problem_type, config.num_labels if config else width
    if width == 1:
        is_raw = problem == "regression" or not config or _is_raw_cross_encoder(config)
        return replace(known, kind=VALUES, due=None if is_raw else SIGMOID, is_stated=bool(config))
    if known.applied:
        return replace(known, kind=LABELS if known.applied in (SIGMOID, LOG_SIGMOID) else CLASSES)
    if problem == "regression":
        return replace(known, kind=VALUES)
    if problem == "multi_label_classification":
        return replace(known, kind=LABELS, due=SIGMOID)
    return replace(known, kind=CLASSES, due=SOFTMAX, is_stated=bool(config))


def _config(model: nn.Module) -> Any:
    """That of a transformers model with a head, also inside a user's wrapper."""
    with_heads = (module for module in model.modules() if re.search("For[A-Z]", type(module).__name__))
    configs = (getattr(module, "config", None) for module in (model, *with_heads))
    return next((config for config in configs if hasattr(config, "problem_type")), None)


def _is_raw_cross_encoder(config: Any) -> bool:
    """sentence-transformers notes a reranker's activation in its config, under either key."""
    stated = (getattr(config, "sentence_transformers", None) or {}).get("activation_fn")
    return str(stated or getattr(config, "sbert_ce_default_activation_function", "")).endswith("Identity")


def _query_activation(model: nn.Module, logits: torch.Tensor, applied: str | None) -> str:
    """DETR's last class is "no object", under a softmax. Later ones, and those that match texts, have a sigmoid."""
    if applied:
        return SOFTMAX if applied in (SOFTMAX, LOG_SOFTMAX) else SIGMOID
    config = _config(model)
    if config is None:
        return SOFTMAX
    return SOFTMAX if logits.shape[-1] == config.num_labels + 1 and not hasattr(config, "text_config") else SIGMOID
