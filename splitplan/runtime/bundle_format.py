"""What bundle.json holds, and a bundle's files, each used only as the bytes that its checksum vouches for.

So it does not matter whether they are links, and a bundle that is copied over a running one is never mixed with it.
"""

import zlib
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any, TypeVar

from pydantic import Field, model_serializer

from splitcore.errors import InputError
from splitcore.files.records import Count, JsonFile, Name, Number, Positive, Record

MANIFEST, PROFILE, WEIGHTS, EXAMPLE = "bundle.json", "profile.json", "weights.bin", "example.safetensors"
TENSOR = "$tensor"  # in the layout of the result, the key of a dict that stands for a tensor

FileName = Annotated[str, Field(pattern=r"^\w[\w.-]*$")]
T = TypeVar("T")


class BundleInput(Record):
    tensor: Name
    name: Name  # the parameter's, or the keyword
    by_keyword: bool
    shape: tuple[Count, ...]
    dtype: Name


class Crop(Record):
    side: Count
    resized: Count
    interpolation: Name
    keeps_aspect: bool
    border: tuple[Count, ...] | None = None
    crops_down: bool = False
    bgr: bool = False
    one_shape: bool = False
    refusal: str | None = None

    @model_serializer(mode="wrap")
    def _without_unused_keys(self, dump: Any) -> dict[str, Any]:
        """A device with an earlier release refuses keys that it does not know."""
        return {key: value for key, value in dump(self).items() if value or Crop.model_fields[key].is_required()}


class ImageInput(Record):
    """How a picture becomes the first input."""

    mean: tuple[Number, ...]
    std: tuple[Positive, ...]
    framing: Crop | None = None


class OnnxStage(Record):
    """The layers from one of the bundle's cuts to the next."""

    file: FileName
    takes: list[Name]
    gives: list[Name]


class BundleEncoding(Record):
    encoding: Name
    encoder: FileName | None = None  # None if the tensors cross as they are
    packing: FileName | None = None


class BundleCut(Record):
    name: Name
    stages: Count  # that its head runs
    sends: list[Name]
    codings: list[BundleEncoding]  # the default first


class ArrayType(Record):
    shape: tuple[Count | None, ...]  # None where it depends on the data
    dtype: Name


class BundleOutput(ArrayType):
    tensor: Name


class BundleTail(Record):
    """What a server needs for one of a cut's encodings."""

    cut: Name
    encoding: Name
    parts: list[ArrayType]  # once they are unpacked
    most_bytes: Count  # as they are sent
    decoder: FileName | None = None  # None if the tensors cross as they are


class Manifest(JsonFile):
    model: Name
    weights: str | None = None
    fingerprint: Name
    settings: Name
    inputs: list[BundleInput] = Field(min_length=1)
    image: ImageInput | None = None
    outputs: list[BundleOutput]
    classes: Sequence[str] = ()  # the names of the first output's scores
    layout: Any  # the result, in lists and dicts
    has_tail: bool
    keeps_special_values: bool = False  # whether its encoders carry NaN and infinities across
    stages: list[OnnxStage]
    cuts: list[BundleCut] = Field(min_length=1)  # the last is all on the device
    tails: list[BundleTail] | None = None
    batching: list[FileName] = []  # the stages that take a row for each of several requests
    checksums: dict[FileName, Count]


def checksum(path: Path) -> int:
    """CRC-32: it is for damage in copying, and has to be quick on a small device."""
    found = 0
    with path.open("rb") as file:
        while block := file.read(2**20):
            found = zlib.crc32(block, found)
    return found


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
