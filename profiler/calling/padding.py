"""Which of a result's tokens are real, by the mask among the model's inputs."""

from typing import Any

import torch
from torch import nn

from profiler.calling.caches import MASK_KEYWORD, is_cache
from profiler.calling.example import Example
from splitcore.errors import InputError

_SHOWING = MASK_KEYWORD, "input_mask"  # true for a real token, as in transformers
_HIDING = "src_key_padding_mask", "key_padding_mask", "padding_mask"  # true for padding, as in torch
_DECODER_INPUTS = {"decoder_input_ids", "decoder_inputs_embeds", "tgt"}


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
