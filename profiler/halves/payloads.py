"""What a head hands to its tail: the encoded parts of each tensor at the cut, in order, and perhaps a few numbers.

The codecs and packers for a cut are built here, from a row of `profiler.codec_registry`.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch

from profiler.bottlenecks.bottleneck import Bottleneck, LearnedCodec, fingerprints
from profiler.calls.example import dtype_name
from profiler.codec_registry import Cast, Learned, Picture, Quantiser, VideoCoding, find_codec
from profiler.encodings import codecs as torch_codecs
from profiler.encodings.codecs import Codec, Part
from profiler.encodings.packers import MOST_SIDE_PX, LevelPacker, PicturePacker
from profiler.encodings.packing import Bitstream, Packer, Packing
from profiler.encodings.ranges import OutOfRange
from profiler.graph.network import TracedNetwork, find_head
from splitcore.errors import InputError


@dataclass(frozen=True)
class CutCodec:
    """One encoding at one cut: a codec for each tensor, in torch, and then perhaps a packer, on its arrays."""

    name: str
    codecs: list[Codec]
    packing: Packing | None = None

    @property
    def lossless(self) -> bool:
        return find_codec(self.name).lossless

    def send(self, tensors: Sequence[torch.Tensor]) -> tuple[torch.Tensor, ...]:
        return packed(self.packing, encode(self.codecs, tensors))

    def can_send(self, tensors: Sequence[torch.Tensor]) -> bool:
        try:
            self.send(tensors)
        except OutOfRange:
            return False
        return True

    def receive(self, payload: Sequence[torch.Tensor]) -> list[torch.Tensor]:
        return decode(self.codecs, unpacked(self.packing, payload))


class CodecTable:
    """The encodings of one model: the built-in ones, and its bottlenecks."""

    def __init__(self, network: TracedNetwork, bottlenecks: Sequence[Bottleneck] = ()) -> None:
        self._network, self.bottlenecks = network, list({each.names[0]: each for each in bottlenecks}.values())
        ours = list(fingerprints(network)) if bottlenecks else []
        for described in (each.description for each in self.bottlenecks):
            if described.fingerprint not in ours:
                raise InputError(
                    f"the bottleneck at {described.cut!r} was learned for another model ({described.model}, "
                    f"fingerprint {described.fingerprint}); ours has {ours[0]}. "
                    "Give the same MODEL, --weights and --normalization"
                )

    def learned_at(self, cut: str) -> dict[str, tuple[Bottleneck, int]]:
        head = find_head(self._network, cut)
        here = [each for each in self.bottlenecks if find_head(self._network, each.description.cut) == head]
        return {name: (each, size) for each in here for size, name in enumerate(each.names)}

    def at(self, cut: str, name: str, plain: Sequence[Codec]) -> CutCodec:
        """`plain` says how the cut's tensors cross in float32."""
        if cut_codec := self.if_applicable(cut, name, plain):
            return cut_codec
        if isinstance(row := find_codec(name), Learned):
            known = [f"{each.names[0]} to {each.names[-1]} at {each.description.cut!r}" for each in self.bottlenecks]
            given = f"only {', '.join(known)}" if known else "pass its file with --bottleneck"
            raise InputError(f"there is no bottleneck {name} at the cut {cut!r}; {given}")
        if isinstance(row, VideoCoding):
            raise InputError(f"{name} keeps a state between frames, which halves cannot; name it to `run` or a Client")
        needs = "floating-point activations" if isinstance(row, Quantiser) else "an image of one or three channels"
        raise InputError(f"{name} codes {needs}, and the cut {cut!r} sends no such tensor")

    def if_applicable(self, cut: str, name: str, plain: Sequence[Codec]) -> CutCodec | None:
        row = find_codec(name)
        if isinstance(row, Cast):
            return CutCodec(name, [replace(codec, encoding=name) for codec in plain])
        if isinstance(row, Quantiser):
            return _with_packers(name, [_quantised(row, codec) for codec in plain])
        if isinstance(row, Picture):
            return _with_packers(name, [_as_picture(name, codec) for codec in plain])
        if isinstance(row, VideoCoding):
            return None
        known = self.learned_at(cut)
        if len(found := [full for full in known if name in (full, full.rpartition("-")[0])]) > 1:
            raise InputError(f"{name} is ambiguous at the cut {cut!r}: say {' or '.join(found)}")
        return _with_packers(found[0], list(_learned(*known[found[0]], plain))) if found else None


def _quantised(row: Quantiser, codec: Codec) -> tuple[Codec, Packer | None]:
    tensor = codec.tensor
    is_float = tensor.dtype.is_floating_point or tensor.dtype.is_complex
    if codec.image or not (is_float and tensor.shape and tensor.size_bytes):
        return codec, None
    return getattr(torch_codecs, row.codec)(tensor, bits=row.bits, clip_at=row.clip_at), LevelPacker(row.bits)


def _as_picture(name: str, codec: Codec) -> tuple[Codec, Packer | None]:
    shape, (kind, _, quality) = codec.tensor.shape, name.partition("-")
    if not (codec.image and shape[1] in (1, 3) and max(shape[2:]) <= MOST_SIDE_PX):
        return codec, None
    return codec, PicturePacker(kind, None if quality == "lossless" else int(quality))


def _learned(bottleneck: Bottleneck, size: int, plain: Sequence[Codec]) -> Iterator[tuple[Codec, Packer | None]]:
    shapes = bottleneck.description.shapes
    misfit = InputError(
        f"the bottleneck was learned for tensors of {[list(shape) for shape in shapes]}, "
        f"but this example sends {[list(codec.tensor.shape) for codec in plain]}; give the same --input-shape"
    )
    if [len(shape) for shape in shapes] != [len(codec.tensor.shape) for codec in plain]:
        raise misfit
    for place, (codec, shape) in enumerate(zip(plain, shapes, strict=True)):
        if coder := bottleneck.coders.get(place):
            fixed = 2 if coder.design.channel_dim == -1 and len(shape) == 3 else 1  # a sequence may have any length
            if codec.tensor.shape[fixed:] != shape[fixed:]:
                raise misfit
            yield LearnedCodec(codec.tensor, coder=coder, size=size), bottleneck.packers[place][size]
        else:
            yield codec, None


def _with_packers(name: str, stages: Sequence[tuple[Codec, Packer | None]]) -> CutCodec | None:
    """None if the encoding applies to none of the tensors."""
    streams = [Bitstream(packer, codec.parts[0].shape, name) if packer else None for codec, packer in stages]
    return CutCodec(name, [codec for codec, _ in stages], Packing(streams)) if any(streams) else None


def lone_image(codecs: Sequence[Codec] | None) -> tuple[int, ...] | None:
    """Its shape, if an image is all that crosses."""
    return codecs[0].tensor.shape if codecs and len(codecs) == 1 and codecs[0].image else None


def encode(codecs: Sequence[Codec], tensors: Sequence[torch.Tensor]) -> tuple[torch.Tensor, ...]:
    return tuple(part for codec, tensor in zip(codecs, tensors, strict=True) for part in codec.encode(tensor))


def decode(codecs: Sequence[Codec], payload: Sequence[torch.Tensor]) -> list[torch.Tensor]:
    remaining = iter(payload)
    return [codec.decode(remaining).to(codec.tensor.dtype) for codec in codecs]  # pixels come back as float32


def packed(packing: Packing | None, parts: Sequence[torch.Tensor]) -> tuple[torch.Tensor, ...]:
    if packing is None:
        return tuple(parts)
    return tuple(map(torch.as_tensor, packing.pack([part.detach().cpu() for part in parts])))


def unpacked(
    packing: Packing | None, payload: Sequence[torch.Tensor], same_sizes: bool = False
) -> tuple[torch.Tensor, ...]:
    if packing and same_sizes:
        packing.check_same_sizes(payload)
    return tuple(map(torch.as_tensor, packing.unpack(payload)) if packing else payload)


def wire_parts(packing: Packing | None, parts: Sequence[Part]) -> list[Part]:
    """What is sent in place of `parts`. A stream's size is its upper bound."""
    remaining, sent = iter(parts), []
    for stream in packing.streams if packing else ():
        taken = [next(remaining) for _ in range(stream.packer.arrays if stream else 1)]
        sent += [Part((stream.most_bytes,), torch.uint8, static=False)] if stream else taken
    return [*sent, *remaining]


def numbers(*values: int) -> torch.Tensor:
    """Numbers travel as the shape of an empty tensor. That adds no data, and tracers and ONNX take them for sizes."""
    return torch.zeros(0, *values, dtype=torch.uint8)


def numbers_part(count: int) -> Part:
    return Part((0,) * (1 + count), torch.uint8, static=False)


def mismatch(taker: str, tensors: Sequence[Any], parts: Sequence[Part], sizes: bool = True) -> str | None:
    if len(tensors) != len(parts):
        return f"{taker} takes {len(parts)} tensors, not {len(tensors)}"
    for tensor, part in zip(tensors, parts, strict=True):
        if not isinstance(tensor, torch.Tensor):
            return f"{taker} takes tensors, not {type(tensor).__name__}"
        fits = tuple(tensor.shape) == part.shape if part.static and sizes else tensor.dim() == len(part.shape)
        if not fits or tensor.dtype != part.dtype:
            wanted, found = (f"{dtype_name(each.dtype)} {list(each.shape)}" for each in (part, tensor))
            return f"{taker} takes {wanted}, as in the example it was split with, not {found}"
    return None


def check_tensors(taker: str, tensors: Sequence[Any], parts: Sequence[Part]) -> None:
    """A graph has its example's sizes built in, so other sizes could give a wrong answer without failing."""
    if fault := mismatch(taker, tensors, parts):
        raise InputError(fault)
