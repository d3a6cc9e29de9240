"""transformers' own way to load a checkpoint, for a model that is one of its."""

import re
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import nn


def is_model(model: nn.Module) -> bool:
    library = sys.modules.get("transformers.modeling_utils")
    return library is not None and isinstance(model, library.PreTrainedModel)


def converted(model: Any, state: dict[str, torch.Tensor]) -> dict[str, torch.Tensor] | None:
    """The state under the names that the model has in memory, which need not be those that it saves."""
    with silenced():
        loaded, outcome = type(model).from_pretrained(
            None, config=model.config, state_dict=dict(state), dtype=model.dtype, output_loading_info=True
        )
    extra = {name: state.get(name, torch.zeros(2)) for name in outcome["unexpected_keys"]}
    return None if outcome["missing_keys"] else loaded.state_dict() | extra


def of_another_size(model: Any, skipped: Iterable[str]) -> str | None:
    """The first of a checkpoint's unused keys that belongs inside the model: a further layer's, or an adapter's.

    A head, a pooler or an old buffer may be left out, and the result is still the model's.
    """

    def pattern(key: str) -> str:
        return re.sub(r"\.\d+\.", ".N.", key.removeprefix(f"{model.base_model_prefix}.")).replace(".bias", ".weight")

    own = {pattern(key) for key, _ in model.named_parameters()}
    return next((key for key in skipped if pattern(key) in own or "lora_" in key), None)


@contextmanager
def silenced() -> Iterator[None]:
    from transformers.utils import logging

    level, bars = logging.get_verbosity(), logging.is_progress_bar_enabled()
    logging.set_verbosity(logging.CRITICAL)
    logging.disable_progress_bar()
    try:
        yield
    finally:
        logging.set_verbosity(level)
        if bars:
            logging.enable_progress_bar()
