"""Measure each cut's encodings on real inputs: their bytes, their quality, and what they cost each end."""

import statistics
import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import fx, nn

from profiler.bottlenecks.bottleneck import LearnedCodec, fingerprint
from profiler.calls.example import fixed_batch
from profiler.calls.samples import mark_of
from profiler.codec_table import LEVELS, LOSSLESS, PICTURES, Scheme, check_name, packed, unpacked
from profiler.encodings.codecs import ENCODINGS
from profiler.encodings.ranges import OutOfRange
from profiler.graph.layers import Cost, tally
from profiler.graph.network import crossing_nodes, find_head
from profiler.halves.splitter import Splitter
from profiler.measurement.accuracy import Judge, to_scores
from profiler.measurement.batching import Batcher, Function, Samples
from profiler.measurement.metrics import Quality
from profiler.measurement.timing import time_model
from splitcore.errors import InputError, InputWarning
from splitcore.profile import Cut, Encoding, Profile
from splitcore.progress import Progress

_ROUNDS = 3

ALL = "all"

_MARKED_VALUES, _BLANK_VALUES = 4096, 3  # one for each channel
_NO_INPUTS = "a loss can only be measured on real inputs, with trained weights"


def arithmetic(scheme: Scheme, tensors: Sequence[torch.Tensor]) -> tuple[Cost, Cost]:
    """The counts of a bottleneck's encoders and decoders. Other codecs have none."""
    encoding, decoding = Cost(), Cost()
    for codec, tensor in zip(scheme.codecs, tensors, strict=True):
        if isinstance(codec, LearnedCodec):
            parts, cost = tally(codec.encode, tensor)
            encoding, decoding = encoding + cost, decoding + tally(codec.decode, iter(parts))[1]
    return encoding, decoding


def coding_costs(scheme: Scheme, samples: Samples, flops_per_ms: float) -> dict[str, float]:
    """Median times, one sample at a time. Work that has no count is charged as the model's would be for that time.

    Turning an image into pixels and back is left out, as it is for the raw input: a camera gives pixels.
    """
    encode_ms = decode_ms = 0.0
    parts: list[list[torch.Tensor]] = [[] for _ in samples]
    for codec, tensors in zip(scheme.codecs, zip(*samples, strict=True), strict=True):
        encoded, there_ms = _timed(codec.encode, tensors)
        _, back_ms = _timed(lambda each, codec=codec: codec.decode(iter(each)), encoded)  # type: ignore[misc]
        parts = [[*before, *more] for before, more in zip(parts, encoded, strict=True)]
        if not codec.image and codec.parts != [codec.tensor]:
            encode_ms, decode_ms = encode_ms + there_ms, decode_ms + back_ms
    counted = [cost.flops for cost in arithmetic(scheme, samples[0])]
    flops = counted if any(counted) else [encode_ms * flops_per_ms, decode_ms * flops_per_ms]
    pack_ms = unpack_ms = 0.0
    if scheme.packing:
        payloads, pack_ms = _timed(lambda each: packed(scheme.packing, each), parts)
        _, unpack_ms = _timed(lambda each: unpacked(scheme.packing, each), payloads)
    return {
        "encode_ms": round(encode_ms + pack_ms, 4),
        "decode_ms": round(decode_ms + unpack_ms, 4),
        "encode_flops": round(flops[0] + pack_ms * flops_per_ms),
        "decode_flops": round(flops[1] + unpack_ms * flops_per_ms),
    }


def _timed(function: Callable[[Any], Any], arguments: Sequence[Any]) -> tuple[list[Any], float]:
    results, times_ms = [function(each) for each in arguments], []  # also the warm-up
    for each in [*arguments] * _ROUNDS:
        began_s = time.perf_counter()
        function(each)
        times_ms.append((time.perf_counter() - began_s) * 1e3)
    return results, statistics.median(times_ms)


@dataclass(frozen=True)
class Wanted:
    names: Sequence[str]  # may hold ALL
    cuts: Sequence[str] | None  # None is every cut
    lossy: bool  # whether there are real inputs to measure a loss on
    quality: Quality = None


@dataclass(eq=False)
class _Trial:
    scheme: Scheme
    costs: dict[str, float] = field(default_factory=dict)
    sent_bytes: list[int] = field(default_factory=list)
    right: Any = 0  # the judge's tallies


@dataclass
class _Place:
    cut: Cut
    nodes: list[fx.Node]
    own: _Trial  # the profile's encoding
    others: list[_Trial]
    rest: Function  # from the crossing tensors to the scores


@torch.no_grad()
def add_encodings(
    result: Profile,
    model: nn.Module,
    splitter: Splitter,
    inputs: Samples,
    labels: Sequence[int] | None,
    wanted: Wanted,
    progress: Progress,
) -> None:
    """Fill in `encodings`, and every accuracy. Call inside `evaluating(model)`."""
    network, batcher = splitter.network, Batcher(model, splitter.network)
    judge = Judge(splitter, labels, wanted.lossy, fixed_batch(model, splitter.example), model, wanted.quality)
    places = _places(result, splitter, batcher, wanted, lossy=wanted.lossy and judge.can_score)
    nodes = list(dict.fromkeys(node for place in places for node in place.nodes))
    scores = to_scores(splitter, batcher, network.captured.inputs, "input") if judge.can_score else None
    heads = batcher.function(network.captured.inputs, nodes)
    flops_per_ms = _flops_per_ms(result, model, splitter) if any(place.others for place in places) else 0
    for start in range(0, len(inputs), batcher.size):
        progress("Measuring, inputs", start, len(inputs))
        batch = [inputs[index] for index in range(start, min(start + batcher.size, len(inputs)))]
        if wanted.lossy:
            _check_unseen(batch, splitter)
        values = [dict(zip(nodes, sample, strict=True)) for sample in heads(batch)]
        truth = judge.truth(scores(batch), start, batch) if scores else []
        for place in places:
            crossing = [[sample[node] for node in place.nodes] for sample in values]
            for trial in list(place.others):
                try:
                    trial.costs = trial.costs or coding_costs(trial.scheme, crossing, flops_per_ms)
                    _send(trial, place, crossing, judge, truth)
                except OutOfRange as error:
                    place.others.remove(trial)
                    warnings.warn(f"{trial.scheme.name} is not offered at {place.cut.name}: {error}", InputWarning, 3)
            if scores and not place.own.scheme.lossless:
                _send(place.own, place, crossing, judge, truth)
    asked_for_lossy = bool(splitter.schemes.bottlenecks or {*wanted.names} - {*LOSSLESS})
    _record(result, places, judge, len(inputs), wanted, asked_for_lossy)
    result.fingerprint = None if result.accuracy is None else fingerprint(network)


def _send(trial: _Trial, place: _Place, crossing: Samples, judge: Judge, truth: Sequence[Any]) -> None:
    payloads = [trial.scheme.send(sample) for sample in crossing]
    trial.sent_bytes += [sum(tensor.nbytes for tensor in payload) for payload in payloads]
    if not trial.scheme.lossless:
        trial.right += judge.right(place.rest([trial.scheme.receive(each) for each in payloads]), truth)


def _check_unseen(batch: Samples, splitter: Splitter) -> None:
    """A bottleneck keeps a mark of the start of its first training input. Blank borders have the same mark."""
    marks = {each.description.first_input for each in splitter.schemes.bottlenecks}
    for sample in batch if marks else ():
        if mark_of(sample) in marks and len(sample[0].flatten()[:_MARKED_VALUES].unique()) > _BLANK_VALUES:
            raise InputError("a bottleneck was learned on these very inputs, which flatter it; measure it on others")


def _flops_per_ms(result: Profile, model: nn.Module, splitter: Splitter) -> float:
    """How fast this host's processor, on which the codecs run, runs the model."""
    if result.timing and result.host and result.host.device == "cpu":
        return result.cuts[-1].device_flops / result.timing.model_ms
    return result.cuts[-1].device_flops / float(time_model(model, splitter.example, torch.device("cpu")).median * 1e3)


def _places(result: Profile, splitter: Splitter, batcher: Batcher, wanted: Wanted, lossy: bool) -> list[_Place]:
    network, schemes, places = splitter.network, splitter.schemes, []
    for name in set(wanted.names) - {ALL}:
        check_name(name)
    offered = {find_head(network, cut.name): cut for cut in result.cuts[:-1]}
    learned = [each.description.cut for each in schemes.bottlenecks]
    if missing := [name for name in [*(wanted.cuts or ()), *learned] if find_head(network, name) not in offered]:
        raise InputError(f"{missing[0]!r} is not one of the profile's cuts that send something")
    chosen = offered.keys() if wanted.cuts is None else {find_head(network, name) for name in wanted.cuts}
    names = [each for name in wanted.names for each in ((*ENCODINGS, *LEVELS, *PICTURES) if name == ALL else [name])]
    unused = dict.fromkeys(name for name in wanted.names if name not in (ALL, result.encoding))
    for head, cut in offered.items():
        nodes = crossing_nodes(network, head)
        plain = [network.codec(node, "float32") for node in nodes]
        own, others = schemes.at(cut.name, result.encoding, plain), dict[str, _Trial]()
        for name in [*(names if head in chosen else ()), *schemes.learned_at(cut.name)]:
            scheme = schemes.if_applicable(cut.name, name, plain)
            if scheme and (scheme.packing or [c.parts for c in scheme.codecs] != [c.parts for c in own.codecs]):
                unused.pop(name, None)
                others |= {scheme.name: _Trial(scheme)} if lossy or scheme.lossless else {}
        if others or not own.lossless:
            places.append(
                _Place(cut, nodes, _Trial(own), [*others.values()], to_scores(splitter, batcher, nodes, cut.name))
            )
    if unused:
        raise InputError(f"the encoding {next(iter(unused))} applies at none of these cuts")
    return places


def _record(
    result: Profile, places: list[_Place], judge: Judge, count: int, wanted: Wanted, asked_for_lossy: bool
) -> None:
    if judge.accuracy is not None:
        result.accuracy, result.accuracy_images, result.accuracy_metric = judge.accuracy, count, judge.metric
        for cut in result.cuts:
            cut.accuracy = result.accuracy
    objection, beaten = judge.verdict() if wanted.lossy else _NO_INPUTS, []
    for place in places:
        if judge.accuracy is not None and not place.own.scheme.lossless:
            place.cut.accuracy = judge.score(place.own.right)
        ways = [_entry(trial, judge) for trial in place.others if trial.scheme.lossless or not objection]
        own = Encoding(name=result.encoding, upload_bytes=place.cut.upload_bytes, accuracy=place.cut.accuracy)
        own.lossless = place.own.scheme.lossless
        place.cut.encodings = unbeaten(ways, own, result.accuracy)
        beaten += [way.name for way in ways if way not in place.cut.encodings]
    if objection and asked_for_lossy:
        warnings.warn(f"nothing lossy is offered: {objection}", InputWarning, 4)
    if gone := sorted({*beaten} & {*wanted.names} - {way.name for cut in result.cuts for way in cut.encodings}):
        warnings.warn(f"left out, since another is as good on all counts: {', '.join(gone)}", InputWarning, 4)


def _entry(trial: _Trial, judge: Judge) -> Encoding:
    return Encoding(
        name=trial.scheme.name,
        upload_bytes=float(np.mean(trial.sent_bytes)),
        upload_bytes_p95=round(float(np.percentile(trial.sent_bytes, 95)), 2),
        accuracy=judge.accuracy if trial.scheme.lossless else judge.score(trial.right),
        lossless=trial.scheme.lossless,
        **trial.costs,
    )


def unbeaten(ways: Sequence[Encoding], own: Encoding, whole: float | None) -> list[Encoding]:
    """Largest first. An accuracy above the `whole` model's is luck, and counts for nothing."""

    def counts(way: Encoding) -> tuple[float, ...]:
        accuracy = min(way.accuracy or 0, whole or 0)
        return way.upload_bytes, way.encode_flops, way.decode_flops, -accuracy, not way.lossless

    kept = [own]
    for way in sorted(ways, key=counts):  # whatever beats it comes before it
        if not any(all(np.less_equal(counts(other), counts(way))) for other in kept):
            kept.append(way)
    return kept[:0:-1]
