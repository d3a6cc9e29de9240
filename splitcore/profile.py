"""The profile's schema. The optimizer needs `model`, `result_bytes` and three keys a cut; the rest is optional."""

import os
import re
import zlib
from collections import Counter
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Self

from pydantic import Field, model_validator

from splitcore.errors import InputError, located, unknown
from splitcore.files.records import Count, JsonFile, Name, NonNegative, Number, OpenRecord, Positive
from splitcore.files.text import plain_suffix
from splitcore.layer_table import TABLE_SUFFIXES, read_layer_table

PROFILE_FOLDER = Path("data/profiles")
UNTRAINED = "untrained"  # as `weights`

MINIMUM_CUT = "min:"  # how the names of those begin that are no prefix of the layers

_LONGEST_STEM = 120

Share = Annotated[NonNegative, Field(le=1)]


class Leakage(OpenRecord):
    """How well the picture was rebuilt from what is sent: means over pictures that the decoder did not learn from."""

    ssim: Annotated[Number, Field(ge=-1, le=1)]
    psnr_db: Number | None = None


class Attack(OpenRecord):
    """How the leakages were measured."""

    mean_picture: Leakage  # what guessing scores, with nothing sent
    training_pictures: Count
    test_pictures: Count
    minutes: Positive  # the budget of each decoder


class Encoding(OpenRecord):
    """A further encoding of a cut's tensors. Sizes and times are per sample."""

    name: Name
    upload_bytes: NonNegative  # the mean over real inputs, side information included
    upload_bytes_p95: NonNegative | None = None  # of a video's frames, those that are no key frames
    key_frame_bytes: NonNegative = 0  # their mean
    key_frame_share: Share = 0  # of the frames
    encode_flops: NonNegative = 0  # on the device
    decode_flops: NonNegative = 0  # on the server
    encode_ms: NonNegative | None = None  # on the profile's host
    decode_ms: NonNegative | None = None
    accuracy: Share | None = None  # measured as the profile's own is
    lossless: bool = False
    leakage: Leakage | None = None


class Skipping(OpenRecord):
    """What `--skip-unchanged` does to the profile's clip, at one threshold."""

    threshold: Share
    skipped_share: Share
    accuracy: Share  # of the unsplit model, over all frames
    encodings: dict[Name, list[Encoding]] = {}  # by cut, the lossy ones behind the gate. Bytes are of the frames sent


class Batches(OpenRecord):
    """A tail's time on the profile's host, from the requests' bodies to the answers', by the size of the batch."""

    sizes: list[Count]  # rising from 1; only that if the tail cannot be batched
    time_ms: list[Positive]  # the mean, for the whole batch
    spread: Annotated[NonNegative, Field(le=2)] = 0  # how far a time is from that on average, as a share
    handling_ms: NonNegative = 0  # what reading and answering a request takes from the batch that runs meanwhile

    @model_validator(mode="after")
    def _check_sizes(self) -> Self:
        if self.sizes[:1] != [1] or self.sizes != sorted(set(self.sizes)) or len(self.sizes) != len(self.time_ms):
            raise InputError("sizes should rise from 1, and time_ms have a time for each")
        return self


class Cut(OpenRecord):
    """One division of the model into head and tail. Sizes are per sample."""

    name: Name
    device_flops: Count = 0  # a profile with times may leave them out
    upload_bytes: Count
    after: list[Name] | None = None  # the head is these layers and all that they depend on
    device_time_ms: NonNegative | None = None  # the head, on the profile's host
    encode_ms: NonNegative | None = None  # its own encoding, with the checks and copies of a request
    decode_ms: NonNegative | None = None
    head_bytes: Count | None = None  # the head's weights
    sends_input: bool | None = None  # the raw input crosses; if unstated, see `split_option.sends_input`
    varies: bool = False  # its FLOPs or bytes depend on the data, as after a filter of boxes, and are one input's
    inputs_sent: list[Name] | None = None  # which, of a model that has several
    accuracy: Share | None = None  # top-1, with the tensors encoded at this cut
    leakage: Leakage | None = None  # in its own encoding
    encodings: list[Encoding] = []
    batches: Batches | None = None  # in its own encoding


class Layer(OpenRecord):
    """A main op with the normalisation, activation and reshapes that follow it."""

    name: Name
    op: str | None = None
    inputs: list[Name] = []
    macs: Count = 0
    flops: Count = 0
    output_shape: list[Count] = []
    output_bytes: Count = 0
    time_ms: NonNegative | None = None  # the median
    time_iqr_ms: NonNegative | None = None
    server_ms: NonNegative | None = None  # after a rest, on the host's engine, unless that is torch
    fvcore_macs: Count | None = None


class Flow(OpenRecord):
    """A tensor in the layer graph, and what it costs to send once."""

    source: Name | None  # None: an input of the model
    readers: list[Name]
    returned: bool = False  # part of the model's result, which the tail assembles
    upload_bytes: Count


class Host(OpenRecord):
    processor: str | None = None
    system: str | None = None
    torch: str | None = None
    device: str | None = None
    threads: Count | None = None
    engine: str | None = None  # that `serve` takes here, and on which `server_ms` and `batches` were timed


class Input(OpenRecord):
    source: str
    shapes: list[list[Count]] = []
    dtypes: list[str] = []
    image: bool = False  # it crosses a cut as uint8
    resize: str | None = None  # how photos were fitted to it, if not by the model's library
    frame_rate_hz: Positive | None = None  # of a clip, as it was measured


class Timing(OpenRecord):
    """The whole model in one call, beside the sum of its layers."""

    model_ms: NonNegative
    model_iqr_ms: NonNegative
    layer_sum_ms: NonNegative
    passes: Count
    rested_ms: NonNegative | None = None  # the layers' sum after a pause, which is how a server meets a lone request
    waking_ms: NonNegative | None = None  # how much longer sending and receiving a request take after a pause


class CrossCheck(OpenRecord):
    """fvcore's count of the same model."""

    total: Count | None  # None if fvcore could not trace it
    macs: Count | None  # the part of `total` that is convolutions and matrix products
    by_operator: dict[str, Count] = {}
    explanation: str


class Profile(JsonFile):
    """What one model costs at each cut, for one sample.

    Attributes:
        cuts: Each has a `name`, `device_flops` and `upload_bytes`. The last is all on the device.
        result_bytes: The size of the model's output.
        macs: The multiply-accumulates of convolutions, matrix products, attention and recurrent cells.
        flops: Twice `macs`, plus all other arithmetic.
        layers: Each layer's counts, `output_bytes` and `time_ms`.
    """

    model: Name
    result_bytes: Count
    macs: Count | None = None
    flops: Count | None = None
    parameters: Count | None = None
    encoding: str = "float32"
    origin: str | None = None  # the model's file or folder, which tells it from others of its name
    weights: str | None = None
    returns: str | None = None  # what the model was changed to return
    fingerprint: str | None = None  # of the weights on which the accuracies and leakages were measured
    accuracy: Share | None = None  # top-1 of the unsplit model
    accuracy_images: Count | None = None
    accuracy_metric: Name = "top-1"  # any other is against the unsplit model: agreement, box F1, mask IoU, cosine, ...
    attack: Attack | None = None
    max_leakage: Share | None = None  # of a bundle that was exported under this limit, and holds nothing above it
    skipping: list[Skipping] = []
    input: Input | None = None
    host: Host | None = None
    timing: Timing | None = None
    fvcore: CrossCheck | None = None
    uncounted_ops: dict[str, Count] = {}  # the calls of ops with no formula, which the FLOPs leave out
    data_dependent_branch: str | None = None
    cuts: list[Cut] = Field(min_length=1)
    layers: list[Layer] = []
    flows: list[Flow] = []

    @model_validator(mode="after")
    def _check_cuts(self) -> Self:
        last = self.cuts[-1]
        if last.upload_bytes:
            raise InputError(f"the last cut, {last.name!r}, is all on the device, so its upload_bytes must be 0")
        if last.encodings:
            raise InputError(f"the last cut, {last.name!r}, is all on the device, so it can have no encodings")
        timed = last.device_time_ms and all(cut.device_time_ms is not None for cut in self.cuts)
        if not last.device_flops and not self.layers and not timed:
            needs = "its device_flops must be above 0, or every cut needs a device_time_ms"
            raise InputError(f"the last cut, {last.name!r}, is the whole model, so {needs}")
        for cut in self.cuts:
            if last.device_flops and "device_flops" not in cut.model_fields_set:
                raise InputError(f"cut {cut.name!r}: device_flops is required, since the last cut has them")
            if cut.device_flops > last.device_flops:
                raise InputError(f"cut {cut.name!r} has more device_flops than the last cut, which is the whole model")
            if last.device_time_ms is not None and (cut.device_time_ms or 0) > last.device_time_ms:
                raise InputError(f"cut {cut.name!r} has more device_time_ms than the last cut, the whole model")
        if self.flops not in (None, last.device_flops):
            raise InputError(f"flops is {self.flops}, but the last cut has {last.device_flops}; are cuts missing?")
        return self

    @model_validator(mode="after")
    def _check_names(self) -> Self:
        lists = {"cuts": [cut.name for cut in self.cuts], "layers": [layer.name for layer in self.layers]}
        for cut in self.cuts:
            lists[f"the encodings of cut {cut.name!r}"] = [
                self.encoding,
                *(encoding.name for encoding in cut.encodings),
            ]
        for key, names in lists.items():
            for name, uses in Counter(names).items():
                if uses > 1:
                    raise InputError(f"{key}: duplicate name {name!r}")
        named = [name for flow in self.flows for name in (flow.source, *flow.readers) if name]
        named += [name for cut in self.cuts for name in cut.after or [] if self.flows]
        if missing := set(named) - {layer.name for layer in self.layers}:
            raise InputError(f"flows or cuts name the layer {min(missing)!r}, which is not in layers")
        return self

    @property
    def has_flops(self) -> bool:
        """False for a profile of measured times alone."""
        return self.cuts[-1].device_flops > 0

    @classmethod
    def load(cls, path: str | Path) -> Self:
        """Read one from a file of this or any earlier release, or from a table of layers.

        Args:
            path: A JSON file; or a CSV or TSV table with each layer's name, time and bytes.

        Returns:
            All that the file holds.

        Raises:
            InputError: The file is missing or wrong, or has a newer format.
        """
        if plain_suffix(path) not in TABLE_SUFFIXES:
            return super().load(path)
        keys = read_layer_table(Path(path))
        with located(path):
            return cls.parse(keys)

    def cut_index(self, name: str) -> int:
        """Find a cut.

        Args:
            name: The cut's name.

        Returns:
            Its index in `cuts`, as a `Decision` holds it.
        """
        names = [cut.name for cut in self.cuts]
        if name not in names:
            raise unknown(f"cut of {self.model}:", name, names)
        return names.index(name)

    def head_times_s(self) -> list[float]:
        """Read the measured times.

        Returns:
            The time of each cut's head on the profile's host, in s.

        Raises:
            InputError: The profile has no times.
        """
        times_s = [cut.device_time_ms / 1e3 for cut in self.cuts if cut.device_time_ms is not None]
        if len(times_s) < len(self.cuts) or not times_s[-1]:
            raise InputError(f"the profile of {self.model} has no measured times; profile it without --no-timing")
        return times_s

    def __repr__(self) -> str:
        return f"Profile(model={self.model!r}, flops={self.cuts[-1].device_flops:,}, cuts={len(self.cuts)})"

    __str__ = __repr__


def file_stem(model: str) -> str:
    """A model's name as a file name on any system."""
    return re.sub(r"[^\w.+-]+", "-", model).strip("-.") or "model"


def origin_of(model: str) -> str | None:
    """MODEL with its path as seen from the current folder; None if it is only a name."""
    prefix = "hf:" if model.startswith("hf:") else ""
    location, is_factory, factory = model.removeprefix(prefix).rpartition(".py:")
    path = Path(f"{location}.py" if is_factory else model.removeprefix(prefix))
    with suppress(RuntimeError):  # no such user
        path = path.expanduser()
    if not _exists(path) and (prefix or len(path.parts) < 2):
        return None
    with suppress(ValueError):  # on another drive
        path = Path(os.path.relpath(path))
    return prefix + path.as_posix() + (f":{factory}" if is_factory else "")


def default_path(model: str, origin: str | None = None, folder: Path = PROFILE_FOLDER) -> Path:
    """The first model of a name has that name's file. One from elsewhere gets a mark of its `origin` added."""
    origin = origin or origin_of(model)
    if not model.startswith("hf:"):
        model = Path(model).name
    elif origin:
        model = f"hf:{Path(origin.removeprefix('hf:')).resolve().name}"
    plain = folder / f"{file_stem(model)}.json"
    if origin is None:
        return plain
    marked, owner = plain.with_stem(f"{plain.stem}-{_mark(origin)}"), None
    with suppress(InputError):
        owner = Profile.load(plain).origin
    return marked if _exists(marked) or owner not in (None, origin) else plain


def result_stem(model: str, origin: str | None, cut: str) -> str:
    """For the default name of what is made at a cut. Models of one name in different folders get different ones."""
    stem = file_stem(f"{model}-{cut}")[:_LONGEST_STEM]
    return f"{stem}-{_mark(origin)}" if origin and "/" in origin else stem


def _exists(path: Path) -> bool:
    return os.path.exists(path)  # noqa: PTH110  # Path.exists raises for a name that is too long


def _mark(origin: str) -> str:
    return f"{zlib.crc32(os.fsencode(origin)):08x}"


def check_same_model(first: Profile, second: Profile) -> None:
    """Raise unless two profiles, perhaps from different machines, describe the same cuts."""
    counted = first.has_flops and second.has_flops  # a table of times is named after its file, not its model
    varying = {cut.name for each in (first, second) for cut in each.cuts if cut.varies}
    one, other = (
        [
            cut.name if cut.name in varying else (cut.name, counted and cut.device_flops, cut.upload_bytes)
            for cut in each.cuts
            if not (varying and cut.name.startswith(MINIMUM_CUT))  # which are minimal then depends on the data too
        ]
        for each in (first, second)
    )
    if first.model != second.model and (counted or one != other):
        raise InputError(f"the profiles are of different models: {first.model} and {second.model}")
    if one != other:
        raise InputError(f"the two profiles of {first.model} differ in their cuts; use one input shape and encoding")
    if counted and first.cuts[-1].name not in varying and first.result_bytes != second.result_bytes:
        raise InputError(f"the two profiles of {first.model} differ in their results; use one --returns")


def with_same_cuts(server: Profile, device: Profile) -> Profile:
    """The server's profile with a cut for each of the device's. Raises unless the two are of one model.

    A bundle's profile has only some of the cuts. For a minimum cut that the server lacks, the one before it stands in.
    """
    names, by_name = {cut.name for cut in device.cuts}, {cut.name: cut for cut in server.cuts}
    if not device.layers and device.has_flops and server.cuts[-1].name in names:
        server = server.model_copy(update={"cuts": [cut for cut in server.cuts if cut.name in names]})
    check_same_model(device, server)
    cuts: list[Cut] = []
    for cut in device.cuts:
        cuts.append(by_name.get(cut.name) or (cuts or server.cuts[:1])[-1].model_copy(update={"name": cut.name}))
    return server.model_copy(update={"cuts": cuts})
