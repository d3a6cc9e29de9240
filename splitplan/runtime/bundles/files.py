"""A bundle's files, each used only as the bytes that its checksum vouches for.

So it does not matter whether they are links, and a bundle that is copied over a running one is never mixed with it.
"""

import zlib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TypeVar

from splitcore.errors import InputError
from splitplan.runtime.bundles.schema import WEIGHTS, checksum

T = TypeVar("T")


class Files:
    """All but the weights are small, and are held from the start."""

    def __init__(self, folder: Path, checksums: Mapping[str, int]) -> None:
        self.folder, self._checksums, self._held = folder, checksums, dict[str, bytes]()
        for name, wanted in checksums.items():
            try:
                if name != WEIGHTS:
                    self._held[name] = self._from_disk(name)
                elif checksum(folder / name) != wanted:
                    raise OSError
            except (OSError, InputError):
                raise InputError(f"{folder / name} is missing or damaged; copy the whole bundle again") from None

    def read(self, name: str) -> bytes:
        return self._held[name] if name in self._held else self._from_disk(name)

    def loaded(self, name: str, load: Callable[[Path], T]) -> T:
        """For a reader that takes a path. Call it at the start: it fails once the file has been replaced."""
        try:
            return load(self.folder / name)
        finally:
            self._from_disk(name)

    def _from_disk(self, name: str) -> bytes:
        path = self.folder / name
        if name not in self._checksums:
            raise InputError(f"{path} has no checksum; export the bundle again")
        if not path.is_file() or zlib.crc32(data := path.read_bytes()) != self._checksums[name]:
            raise InputError(f"{path} has changed since the bundle was opened; open it again")
        return data
