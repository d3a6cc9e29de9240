"""What a model's result means, by what the model says of itself: its last op, its config and its mask."""

import re
from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import nn
from torch.nn import functional
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.weak import WeakTensorKeyDictionary

from profiler.calls.caches import MASK_KEYWORD, is_cache
from profiler.calls.example import Example, evaluating, tensors_in
from profiler.calls.result_keys import (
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
from profiler.calls.results import gives_class_numbers, named_tensors
from splitcore.errors import InputError

SOFTMAX, SIGMOID, LOG_SOFTMAX, LOG_SIGMOID = "softmax", "sigmoid", "log_softmax", "log_sigmoid"

_ACTIVATIONS = {
    "softmax": SOFTMAX,
    "safe_softmax": SOFTMAX,
    "log_softmax": LOG_SOFTMAX,
    "sigmoid": SIGMOID,
    "hardsigmoid": SIGMOID,
    "log_sigmoid": LOG_SIGMOID,
    "log_sigmoid_forward": LOG_SIGMOID,
}
_LOGARITHMS = {SOFTMAX: LOG_SOFTMAX, SIGMOID: LOG_SIGMOID}
_EXPONENTIALS = {logarithm: plain for plain, logarithm in _LOGARITHMS.items()}

# These move, choose or average values, as an ensemble or a mean over frames does.
_PRESERVING = {
    *("alias", "clone", "contiguous", "detach", "to", "to_copy", "expand", "flatten", "reshape", "unsafe_view", "view"),
    *("permute", "squeeze", "t", "transpose", "unsqueeze", "cat", "stack", "split", "unbind", "select", "slice"),
    *("gather", "index", "index_select", "amax", "max", "maximum", "sort", "topk", "clamp", "clamp_min"),
    *("add", "div", "mean", "mul", "sum", "upsample_bilinear2d", "upsample_nearest2d"),
}
_ROUNDING = 1e-5

_SHOWING = MASK_KEYWORD, "input_mask"  # true for a real token, as in transformers
_HIDING = "src_key_padding_mask", "key_padding_mask", "padding_mask"  # true for padding, as in torch
_DECODER_INPUTS = {"decoder_input_ids", "decoder_inputs_embeds", "tgt"}

MODES = "cls", "max", "mean", "mean_sqrt_len_tokens", "weightedmean", "lasttoken"
ATTRIBUTE = "sentence_pooling"  # of a model whose folder states one


def has_values(tensor: torch.Tensor) -> bool:
    return not (tensor.is_meta or torch.compiler.is_compiling())


class Activations(TorchDispatchMode):
    """Run the model inside it, and then ask about a result."""

    def __init__(self) -> None:
        super().__init__()
        self._last = WeakTensorKeyDictionary()

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        activation = self._after(func.overloadpacket.__name__.strip("_"), args)
        for tensor in tensors_in(result):
            self._last[tensor] = activation
        return result

    def _after(self, op: str, args: Any) -> str | None:
        sources = {self._last.get(x) for x in tensors_in(args) if x.is_floating_point() and x.dim()}
        before = sources.pop() if len(sources) == 1 else None
        if op in ("log", "exp"):
            return (_LOGARITHMS if op == "log" else _EXPONENTIALS).get(before or "")
        return before if op in _PRESERVING else _ACTIVATIONS.get(op)

    def of(self, scores: torch.Tensor) -> str | None:
        """The activation that the scores end in. A softmax that is written out shows by its sums."""
        activation = self._last.get(scores) if scores.is_floating_point() else None
        if not (scores.is_floating_point() and has_values(scores)):
            return activation
        if scores.lt(0).any() or (activation == SIGMOID and scores.gt(1).any()):
            return activation if activation in _EXPONENTIALS else None
        has_rows = scores.dim() and scores.shape[-1] > 1 and scores.numel()
        return activation or (SOFTMAX if has_rows and (scores.sum(-1) - 1).abs().max() < _ROUNDING else None)


def real_tokens(model: nn.Module, call: Example, tokens: int) -> torch.Tensor | None:
    """Booleans [batch, tokens] for a result of so many tokens; None if no mask is for those."""
    named = dict(zip(call.names(model), call.tensors, strict=True))
    masks = {name: tensor for name, tensor in named.items() if "mask" in name and tensor.dim() == 2}
    is_decoded = bool(_DECODER_INPUTS & named.keys())  # the other masks are then the encoder's
    showing, hiding = (("decoder_attention_mask",), ("tgt_key_padding_mask",)) if is_decoded else (_SHOWING, _HIDING)
    name = next((name for name in (*showing, *hiding) if name in masks), None)
    if name is None:
        unclear = [name for name, mask in masks.items() if mask.shape == (call.tensors[0].shape[0], tokens)]
        if unclear and not is_decoded:
            remedy = f"name it {MASK_KEYWORD} if 1 is a real token, or padding_mask if 1 is padding"
            raise InputError(f"the model's input {unclear[0]!r} does not say which tokens are padding; {remedy}")
        return None
    real = masks[name].bool() if name in showing else masks[name] == 0
    speech: Any = getattr(model, "_get_feature_vector_attention_mask", None)
    if speech and not is_decoded:  # its mask is over samples, and its results are frames
        return speech(tokens, real.long())
    if any(map(is_cache, call.leaves)):  # the mask covers the past too
        return real.narrow(1, real.shape[1] - tokens, tokens)
    return real if real.shape[1] == tokens else None


def last_real(values: torch.Tensor, real: torch.Tensor | None) -> torch.Tensor:
    """Of [batch, tokens, width], each row's last real token, on whichever side the padding is: [batch, 1, width]."""
    if real is None:
        return values[:, -1:]
    last = (real * torch.arange(real.shape[1], device=real.device)).amax(1)
    return values.gather(1, last[:, None, None].expand(-1, 1, values.shape[2]))


@dataclass(frozen=True)
class Dense:
    """Its tensors are no weights of the model, whose counts and fingerprint stay the same unless it is pooled."""

    weight: torch.Tensor
    bias: torch.Tensor | None
    activation: nn.Module

    def __call__(self, vectors: torch.Tensor) -> torch.Tensor:
        bias = None if self.bias is None else self.bias.to(vectors)
        return self.activation.forward(functional.linear(vectors, self.weight.to(vectors), bias))


@dataclass(frozen=True)
class Normalize:
    def __call__(self, vectors: torch.Tensor) -> torch.Tensor:
        return functional.normalize(vectors, dim=-1)


@dataclass(frozen=True)
class Pooling:
    modes: tuple[str, ...] = ("mean",)  # their vectors are joined
    steps: tuple[Dense | Normalize, ...] = ()
    obstacle: str | None = None  # why what the folder states cannot be followed

    def __call__(self, states: torch.Tensor, real: torch.Tensor | None) -> torch.Tensor:
        """From [batch, tokens, width], and the tokens that are no padding."""
        if self.obstacle:
            raise InputError(f"its sentence-transformers pooling cannot be followed: {self.obstacle}; give a function")
        parts = [_pooled(mode, states, real) for mode in self.modes]
        vectors = torch.cat(parts, -1) if len(parts) > 1 else parts[0]
        for step in self.steps:
            vectors = step(vectors)
        return vectors


def _pooled(mode: str, states: torch.Tensor, real: torch.Tensor | None) -> torch.Tensor:
    if mode == "lasttoken":
        return last_real(states, real)[:, 0]
    if real is None:
        if mode == "mean":
            return states.mean(1)
        real = torch.arange(states.shape[1], device=states.device)[None] >= 0
    if mode == "max":
        return states.masked_fill(~real[..., None], torch.finfo(states.dtype).min).amax(1)
    positions = real.long().cumsum(1) * real  # from 1 at the first real token
    weights = {"cls": positions == 1, "weightedmean": positions}.get(mode, real)
    total, count = (states * weights[..., None]).sum(1), weights.sum(1, keepdim=True).clamp(min=1)
    return total / (count.sqrt().to(total.dtype) if mode == "mean_sqrt_len_tokens" else count)


@dataclass(frozen=True)
class Meaning:
    kind: str | None = None  # None if it is not known
    place: int = 0  # of the scores or the embedding, among the result's tensors
    applied: str | None = None  # the activation that the scores end in
    due: str | None = None  # the one that the model's library puts on them
    is_stated: bool = True  # or else the kind is taken from the shape alone
    pool: Pooling | None = None  # what makes the embedding, where the model leaves that to its library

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
    if STATES_KEY in keys and (pool := getattr(model, ATTRIBUTE, None)):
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
