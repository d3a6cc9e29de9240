"""What bundle.json holds. The model is a chain of stages, from each of the bundle's cuts to the next."""

import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field, model_serializer

from splitcore.files.records import Count, JsonFile, Name, Number, Positive, Record

MANIFEST, PROFILE, WEIGHTS, EXAMPLE = "bundle.json", "profile.json", "weights.bin", "example.safetensors"
TENSOR = "$tensor"  # in the layout of the result, the key of a dict that stands for a tensor

FileName = Annotated[str, Field(pattern=r"^\w[\w.-]*$")]


class Input(Record):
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


class Image(Record):
    """How a picture becomes the first input."""

    mean: tuple[Number, ...]
    std: tuple[Positive, ...]
    framing: Crop | None = None


class Stage(Record):
    file: FileName
    takes: list[Name]
    gives: list[Name]


class Coding(Record):
    encoding: Name
    encoder: FileName | None = None  # None if the tensors cross as they are
    packing: FileName | None = None


class Place(Record):
    """A cut."""

    name: Name
    stages: Count  # that its head runs
    sends: list[Name]
    codings: list[Coding]  # the default first


class Output(Record):
    tensor: Name
    shape: tuple[Count | None, ...]  # None where it depends on the data
    dtype: Name


class Manifest(JsonFile):
    model: Name
    weights: str | None = None
    fingerprint: Name
    settings: Name
    inputs: list[Input] = Field(min_length=1)
    image: Image | None = None
    outputs: list[Output]
    classes: Sequence[str] = ()  # the names of the first output's scores
    layout: Any  # the result, in lists and dicts
    has_tail: bool
    keeps_special_values: bool = False  # whether its encoders carry NaN and infinities across
    stages: list[Stage]
    cuts: list[Place] = Field(min_length=1)  # the last is all on the device
    checksums: dict[FileName, Count]


def checksum(path: Path) -> int:
    """CRC-32: it is for damage in copying, and has to be quick on a small device."""
    found = 0
    with path.open("rb") as file:
        while block := file.read(2**20):
            found = zlib.crc32(block, found)
    return found
