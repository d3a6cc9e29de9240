"""Write several files that belong together: all of them, or none."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from splitcore.errors import InputError


@contextmanager
def staging(folder: Path, stale: set[str], last: str | None = None) -> Iterator[Path]:
    """Yield a scratch folder. If the block succeeds, its files move into `folder`, and other `stale` ones go."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".partial-", dir=folder) as scratch:
            yield Path(scratch)
            files = sorted(Path(scratch).iterdir(), key=lambda file: file.name == last)
            for file in files:  # a full disk may show only now
                with file.open("rb+") as opened:
                    os.fsync(opened.fileno())
            for file in files:
                file.replace(folder / file.name)
        for name in stale - {file.name for file in files}:
            (folder / name).unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"cannot write {folder}: {error.strerror or error}") from None
