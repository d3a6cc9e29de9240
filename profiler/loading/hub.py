"""The Hugging Face hub, from which we only download, and the JSON files in a model's folder."""

import json
import os
import sys
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

from splitcore.errors import InputError

_NO_TELEMETRY = "HF_HUB_DISABLE_TELEMETRY"


def only_download() -> None:
    """Unless the user's environment says otherwise, send no telemetry, and have nothing converted on the hub.

    For a repository with no safetensors, transformers would start a bot that opens a pull request there.
    """
    os.environ.setdefault("DISABLE_SAFETENSORS_CONVERSION", "1")
    if _NO_TELEMETRY not in os.environ:
        os.environ[_NO_TELEMETRY] = "1"
        if constants := sys.modules.get("huggingface_hub.constants"):  # it read the environment when it was imported
            setattr(constants, _NO_TELEMETRY, True)


def fetch_any(name: str, files: Iterable[str]) -> None:
    """Into the cache, those of these files that the repository has."""
    from huggingface_hub import errors, hf_hub_download

    for file in files:
        with suppress(errors.EntryNotFoundError):
            hf_hub_download(name, file)


def read_json(path: Path, kind: type = dict) -> Any:
    """An empty one if there is no such file."""
    try:
        return kind(json.loads(path.read_bytes())) if path.exists() else kind()
    except (OSError, ValueError, TypeError) as error:
        raise InputError(f"cannot read {path.name}: {error}") from None
