"""A run's state on disk, so that an interruption loses little."""

import io
import math
import time
from pathlib import Path
from typing import Any

import torch

from splitcore.errors import InputError
from splitcore.files.atomic import replacing

_INTERVAL_S = 30.0


class Checkpoint:
    """One file, which only a run with the same `settings` may take up. With no path, nothing is kept."""

    def __init__(self, path: Path | None, settings: dict[str, Any]) -> None:
        self._path, self._settings = path, settings
        self._saved_at_s = -math.inf  # the first step saves, so that a path that cannot be written is found at once

    def load(self) -> dict[str, Any] | None:
        if self._path is None or not self._path.exists():
            return None
        try:
            saved = torch.load(self._path, map_location="cpu", weights_only=True)
            settings, state = dict(saved["settings"]), dict(saved["state"])
        except Exception as error:  # a damaged file fails in any number of ways
            raise InputError(f"{self._path}: the checkpoint is damaged; delete it to start again") from error
        if changed := [key for key, value in self._settings.items() if settings.get(key) != value]:
            raise InputError(
                f"{self._path} holds an unfinished run that differs in its {' and '.join(changed)}; "
                "repeat that run to finish it, or delete the file to start again"
            )
        return state

    @property
    def due(self) -> bool:
        return time.monotonic() - self._saved_at_s >= _INTERVAL_S

    def save(self, state: dict[str, Any]) -> None:
        if self._path is not None:
            # In memory first, since torch's own writer reports a full disk as a fault of its own.
            torch.save({"settings": self._settings, "state": state}, data := io.BytesIO())
            with replacing(self._path) as scratch:
                scratch.write_bytes(data.getbuffer())
        self._saved_at_s = time.monotonic()
