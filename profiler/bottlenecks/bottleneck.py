"""A learned bottleneck: its file, its tie to one model, and the codecs that run it."""

import hashlib
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from pydantic import Field
from torch import nn

from profiler.bottlenecks.autoencoder import Autoencoder, Design, Format1Autoencoder, as_map, from_map, rounded
from profiler.codec_registry import LEARNED
from profiler.encodings import tensor_files
from profiler.encodings.codecs import Codec, Part
from profiler.encodings.entropy_coding import MOST_SYMBOL, OVERFLOW, TablePacker
from profiler.encodings.ranges import check_finite
from profiler.graph.network import TracedNetwork
from splitcore.errors import InputError, located
from splitcore.files import atomic
from splitcore.files.records import Count, Name, NonNegative, Record

_KIND = "bottleneck of `splitplan compress`"


class Size(Record):
    """What one size gave on the training inputs that were held out."""

    upload_bytes: NonNegative
    error: NonNegative  # the results' mean squared error over their variance
    agreement: NonNegative | None = None  # with the unsplit model, by the description's `measure`


class Description(tensor_files.Described):
    model: str
    fingerprint: str
    cut: Name
    shapes: list[tuple[Count, ...]]  # of the tensors that cross
    designs: list[Design | None]  # for each of them; None crosses as it is
    sizes: list[Size] = Field(min_length=1)
    held_out: Count = 0
    first_input: str = ""  # a digest of the training data
    encoder_macs: Count = 0
    model_macs: Count = 0
    steps: Count = 0
    trained_s: NonNegative = 0
    measure: str = "agreement"
    measured_on: Count = 0  # so many inputs
    unseen: bool = False  # they were given apart; held-out ones may be known to the model


class Bottleneck:
    """What `compress` learns: one encoder and decoder for a cut of one model, in several sizes.

    Attributes:
        names: The sizes' names as encodings, largest first. They end in a hash of the weights.
        description: The `model`, its `fingerprint`, the `cut`, and the held-out figures of the `sizes`.
    """

    def __init__(self, description: Description, arrays: Mapping[str, np.ndarray]) -> None:
        self.description, self._arrays = description, dict(arrays)
        digest, sizes = tensor_files.digest(arrays)[:6], range(len(description.sizes))
        self.names = [f"{LEARNED}-{size + 1}-{digest}" for size in sizes]
        self.coders: dict[int, Autoencoder] = {}  # by the tensor's place among those that cross
        self.packers: dict[int, list[TablePacker]] = {}
        if len(description.shapes) != len(description.designs) or not any(description.designs):
            raise InputError("it is damaged: its designs do not fit its shapes")
        kind = Format1Autoencoder if description.format == 1 else Autoencoder
        for place, design in enumerate(description.designs):
            if design:
                self.coders[place] = _autoencoder(kind, design, tensor_files.under(arrays, f"{place}.weights"))
                self.packers[place] = [
                    TablePacker(tensor_files.under(arrays, f"{place}.tables.{size}")) for size in sizes
                ]

    def save(self, path: str | Path) -> None:
        """Write it as safetensors, whole or not at all.

        Args:
            path: The file.
        """
        with atomic.replacing(path) as scratch:
            scratch.write_bytes(tensor_files.to_bytes(_KIND, self.description, self._arrays))

    @classmethod
    def load(cls, path: str | Path) -> "Bottleneck":
        """Read what `save` or `splitplan compress` wrote.

        Args:
            path: The file.

        Returns:
            The bottleneck.

        Raises:
            InputError: The file is missing, damaged or of another kind.
        """
        with located(path):
            return cls(*tensor_files.read(Path(path), _KIND, Description))


def _autoencoder(kind: type[Autoencoder], design: Design, weights: Mapping[str, np.ndarray]) -> Autoencoder:
    with torch.device("meta"):  # takes no memory and no random numbers until the weights are seen to fit
        coder = kind(design)
    try:
        coder.load_state_dict({name: torch.tensor(array).float() for name, array in weights.items()}, assign=True)
    except RuntimeError:
        raise InputError("it is damaged: its weights do not fit its design") from None
    return coder.eval().requires_grad_(False)


def fingerprint(network: TracedNetwork) -> str:
    """A hash of the model's weights, layer names and image normalisation. It outlasts a change of torch version."""
    return next(fingerprints(network))


def fingerprints(network: TracedNetwork) -> Iterator[str]:
    """Its own, and then those that it had before `returning` added layers, which have no MACs, at its end."""
    weights = {each for each in network.captured.constants.values() if isinstance(each, nn.Parameter)}
    digests = sorted(
        hashlib.sha256(each.detach().cpu().reshape(-1).view(torch.uint8).numpy().data).digest() for each in weights
    )
    image = network.image and (network.image.mean, network.image.std)
    for count in range(len(network.layers), 0, -1):
        yield hashlib.sha256(repr((image, list(network.groups)[:count])).encode() + b"".join(digests)).hexdigest()[:32]
        if network.layers[count - 1].macs:
            return


@dataclass(frozen=True, kw_only=True)
class LearnedCodec(Codec):
    """A tensor as the rounded code of one size of an autoencoder. Its batch size and a sequence's length may vary."""

    coder: Autoencoder
    size: int

    @property
    def parts(self) -> list[Part]:
        design = self.coder.design
        grid = (math.ceil(size / step) for size, step in zip(self._grid(self.tensor.shape), design.patch, strict=True))
        return [Part((self.tensor.shape[0], 1 + design.latents, *grid), torch.int16)]

    def free_in_parts(self, dims: list[int]) -> list[list[int]]:
        return [[0] * (0 in dims) + [3] * (self._is_sequence and 1 in dims)]

    def encode(self, tensor: torch.Tensor) -> list[torch.Tensor]:
        if not torch.compiler.is_exporting():
            if not self._is_sequence and tensor.shape[1:] != self.tensor.shape[1:]:
                raise InputError(f"the bottleneck was learned for {list(self.tensor.shape)}, not {list(tensor.shape)}")
            check_finite(bool(tensor.sum(dtype=torch.float64).isfinite()))
        code = self.coder.encode(as_map(tensor.detach().float(), self.coder.design.channel_dim), self.size)
        symbols = rounded(code, OVERFLOW)
        # MOST_SYMBOL digests a value that cannot be held, which the packer refuses, so a true one moves a step out.
        symbols = torch.where(symbols.abs() == MOST_SYMBOL, symbols + symbols.sign(), symbols)
        return [torch.where(symbols.abs() < OVERFLOW, symbols, MOST_SYMBOL).to(torch.int16).contiguous()]

    def decode(self, payload: Iterator[torch.Tensor]) -> torch.Tensor:
        symbols = next(payload)
        shape = [symbols.shape[0], *self.tensor.shape[1:]]
        if self._is_sequence:
            shape[1] = symbols.shape[3]
        height, width = (1, shape[1]) if self._is_sequence else self._grid(self.tensor.shape)
        wanted = (1, symbols.shape[3]) if self._is_sequence else self.parts[0].shape[2:]
        if not torch.compiler.is_exporting() and symbols.shape[2:] != wanted:
            raise InputError(f"the bottleneck was learned for a code of {list(wanted)}, not {list(symbols.shape[2:])}")
        values = self.coder.decode(symbols.float(), self.size, height, width)
        return from_map(values, shape, self.coder.design.channel_dim).to(self.tensor.dtype).contiguous()

    @property
    def _is_sequence(self) -> bool:
        return len(self.tensor.shape) == 3 and self.coder.design.channel_dim == -1

    def _grid(self, shape: Sequence[int]) -> tuple[int, int]:
        inner = shape[2:] if self.coder.design.channel_dim == 1 else shape[1:-1]
        return math.prod(inner[:-1]), math.prod(inner[-1:])
