"""From an encoding's name to how each tensor crosses a cut."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import torch

from profiler.bottlenecks.bottleneck import LEARNED, Bottleneck, LearnedCodec, fingerprints
from profiler.encodings.codecs import ENCODINGS, Codec, LevelCodec, Part
from profiler.encodings.packers import MOST_SIDE_PX, LevelPacker, PicturePacker
from profiler.encodings.packing import TRAILER_BYTES, Packer, Packing, Stream
from profiler.encodings.ranges import OutOfRange
from profiler.graph.network import Network, find_head
from splitcore.errors import InputError, unknown

PICTURES = (
    "webp-lossless",
    "webp-95",
    "webp-90",
    "webp-80",
    "jpeg-95",
    "jpeg-85",
    "avif-80",
    "avif-60",
)
LEVELS = {"int8-zstd": LevelPacker(8), "int4-zstd": LevelPacker(4), "int2-zstd": LevelPacker(2)}
LOSSLESS = ("float32", "webp-lossless")

_PICTURE = re.compile(r"(jpeg|webp|avif)-(100|[1-9]\d?)|webp-lossless")
_LEARNED = re.compile(rf"{LEARNED}-\d+(-[0-9a-f]+)?")


def check_name(name: str) -> None:
    if not (name in (*ENCODINGS, *LEVELS) or _PICTURE.fullmatch(str(name)) or _LEARNED.fullmatch(str(name))):
        raise unknown(
            "encoding",
            name,
            [*ENCODINGS, *LEVELS, *PICTURES, "jpeg-QUALITY", "webp-QUALITY", "avif-QUALITY", "learned-1"],
        )


@dataclass(frozen=True)
class Scheme:
    """One encoding at one cut: a codec for each tensor, in torch, and then perhaps a packer, on its arrays."""

    name: str
    codecs: list[Codec]
    packing: Packing | None = None

    @property
    def lossless(self) -> bool:
        return self.name in LOSSLESS

    def send(self, tensors: Sequence[torch.Tensor]) -> tuple[torch.Tensor, ...]:
        pairs = zip(self.codecs, tensors, strict=True)
        return packed(self.packing, [part for codec, tensor in pairs for part in codec.encode(tensor)])

    def can_send(self, tensors: Sequence[torch.Tensor]) -> bool:
        try:
            self.send(tensors)
        except OutOfRange:
            return False
        return True

    def receive(self, payload: Sequence[torch.Tensor]) -> list[torch.Tensor]:
        remaining = iter(unpacked(self.packing, payload))
        return [codec.decode(remaining).to(codec.tensor.dtype) for codec in self.codecs]


def packed(packing: Packing | None, parts: Sequence[torch.Tensor]) -> tuple[torch.Tensor, ...]:
    if packing is None:
        return tuple(parts)
    return tuple(map(torch.as_tensor, packing.pack([part.detach().cpu() for part in parts])))


def unpacked(
    packing: Packing | None, payload: Sequence[torch.Tensor], same_sizes: bool = False
) -> tuple[torch.Tensor, ...]:
    """With `same_sizes`, a stream that would unpack to more than the example's is refused before it does."""
    for stream, tensor in zip(packing.streams if packing and same_sizes else (), payload, strict=False):
        if stream and tensor.dim() == 1 and len(tensor) >= TRAILER_BYTES and tensor[-TRAILER_BYTES]:
            raise InputError(f"the {stream.encoding} stream is damaged, or has other sizes than the example's")
    return tuple(map(torch.as_tensor, packing.unpack(payload)) if packing else payload)


def wire_parts(packing: Packing | None, parts: Sequence[Part]) -> list[Part]:
    """What is sent in place of `parts`. A stream's size is its upper bound."""
    remaining, sent = iter(parts), []
    for stream in packing.streams if packing else ():
        taken = [next(remaining) for _ in range(stream.packer.arrays if stream else 1)]
        sent += [Part((stream.most_bytes,), torch.uint8, static=False)] if stream else taken
    return [*sent, *remaining]


class Schemes:
    """The encodings of one model: the built-in ones, and its bottlenecks."""

    def __init__(self, network: Network, bottlenecks: Sequence[Bottleneck] = ()) -> None:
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

    def at(self, cut: str, name: str, plain: Sequence[Codec]) -> Scheme:
        """`plain` says how the cut's tensors cross in float32."""
        if scheme := self.if_applicable(cut, name, plain):
            return scheme
        if name.startswith(LEARNED):
            known = [f"{each.names[0]} to {each.names[-1]} at {each.description.cut!r}" for each in self.bottlenecks]
            given = f"only {', '.join(known)}" if known else "pass its file with --bottleneck"
            raise InputError(f"there is no bottleneck {name} at the cut {cut!r}; {given}")
        needs = "floating-point activations" if name in LEVELS else "an image of one or three channels"
        raise InputError(f"{name} codes {needs}, and the cut {cut!r} sends no such tensor")

    def if_applicable(self, cut: str, name: str, plain: Sequence[Codec]) -> Scheme | None:
        check_name(name)
        if name in ENCODINGS:
            return Scheme(name, [replace(codec, encoding=name) for codec in plain])
        if not name.startswith(LEARNED):
            return _scheme(name, [_coded(name, codec) for codec in plain])
        known = self.learned_at(cut)
        if len(found := [full for full in known if name in (full, full.rpartition("-")[0])]) > 1:
            raise InputError(f"{name} is ambiguous at the cut {cut!r}: say {' or '.join(found)}")
        return _scheme(found[0], list(_learned(*known[found[0]], plain))) if found else None


def _coded(name: str, codec: Codec) -> tuple[Codec, Packer | None]:
    shape, dtype = codec.tensor.shape, codec.tensor.dtype
    if match := _PICTURE.fullmatch(name):
        if codec.image and shape[1] in (1, 3) and max(shape[2:]) <= MOST_SIDE_PX:
            return codec, PicturePacker(cast(Any, match[1] or "webp"), int(match[2]) if match[2] else None)
    elif not codec.image and (dtype.is_floating_point or dtype.is_complex) and len(shape) and codec.tensor.size_bytes:
        return LevelCodec(codec.tensor, bits=LEVELS[name].bits), LEVELS[name]
    return codec, None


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


def _scheme(name: str, ways: Sequence[tuple[Codec, Packer | None]]) -> Scheme | None:
    streams = [Stream(packer, codec.parts[0].shape, name) if packer else None for codec, packer in ways]
    return Scheme(name, [codec for codec, _ in ways], Packing(streams)) if any(streams) else None
