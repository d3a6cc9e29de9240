"""Measure each cut's encodings on real inputs: their bytes, their quality, and what they cost each end."""

import statistics
import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import fx, nn

from profiler.bottlenecks.bottleneck import LearnedCodec, fingerprint
from profiler.calls.example import fixed_batch
from profiler.calls.samples import DIGESTED_VALUES, sample_digest
from profiler.codec_registry import VIDEO_ENCODINGS, default_encodings, find_codec, rate_factor_of
from profiler.encodings import h264
from profiler.encodings.codecs import Codec
from profiler.encodings.ranges import OutOfRange
from profiler.graph.layers import Cost, tally
from profiler.graph.network import crossing_nodes, find_head
from profiler.halves.payloads import CutCodec, lone_image, packed, unpacked
from profiler.halves.splitter import Splitter
from profiler.measurement.accuracy import Evaluator, to_scores
from profiler.measurement.batching import Batcher, Function, Samples
from profiler.measurement.metrics import Quality
from profiler.measurement.timing import time_model
from profiler.measurement.video import THRESHOLDS, Skipper, VideoCodec
from splitcore.errors import InputError, InputWarning
from splitcore.profile import Cut, Encoding, Profile, Skipping
from splitcore.progress import Progress

ALL = "all"

_ROUNDS = 3
_BLANK_VALUES = 3  # one for each channel
_NO_INPUTS = "a loss can only be measured on real inputs, with trained weights"


@dataclass(frozen=True)
class EncodingRequest:
    names: Sequence[str]  # may hold ALL
    cuts: Sequence[str] | None  # None is every cut
    lossy: bool  # whether there are real inputs to measure a loss on
    quality: Quality = None
    frame_rate_hz: float | None = None  # set if the inputs are a clip's frames
    skip_unchanged: float | None = None  # the threshold at which the lossy encodings are measured again
    video_encoder: str = h264.X264


@dataclass(eq=False)
class _Measurement:
    """One encoding at one cut, and what has been measured of it so far."""

    codec: CutCodec | VideoCodec
    costs: dict[str, Any] = field(default_factory=dict)
    sent_bytes: list[int] = field(default_factory=list)
    tallies: Any = 0
    skipping: "_Measurement | None" = None  # the same, behind the gate


@dataclass
class _SplitPoint:
    cut: Cut
    nodes: list[fx.Node]
    own: _Measurement  # the profile's encoding
    others: list[_Measurement]
    tail: Function  # from the tensors at the cut to the scores


@torch.no_grad()
def add_encodings(
    result: Profile,
    model: nn.Module,
    splitter: Splitter,
    inputs: Samples,
    labels: Sequence[int] | None,
    request: EncodingRequest,
    progress: Progress,
) -> None:
    """Fill in `encodings`, and every accuracy. Call inside `evaluating(model)`."""
    network, batcher = splitter.network, Batcher(splitter.network)
    built_in_batch = fixed_batch(model, splitter.example)
    evaluator = Evaluator(model, splitter, labels, request.quality, lossy=request.lossy, batch=built_in_batch)
    points = _split_points(result, splitter, batcher, request, lossy=request.lossy and evaluator.can_score)
    nodes = list(dict.fromkeys(node for point in points for node in point.nodes))
    scores = to_scores(splitter, batcher, network.captured.inputs, "input") if evaluator.can_score else None
    heads = batcher.function(network.captured.inputs, nodes)
    flops_per_ms = _flops_per_ms(result, model, splitter) if any(point.others for point in points) else 0
    skippers = _skippers(splitter, request) if scores else []
    for start in range(0, len(inputs), batcher.size):
        progress("Measuring, inputs", start, len(inputs))
        batch = [inputs[index] for index in range(start, min(start + batcher.size, len(inputs)))]
        if request.lossy:
            _check_unseen(batch, splitter)
        values = [dict(zip(nodes, sample, strict=True)) for sample in heads(batch)]
        whole = scores(batch) if scores else []
        targets = evaluator.targets(whole, start, batch) if scores else []
        for skipper in skippers:
            skipper.look_at(batch)
            skipper.tallies += evaluator.tally(skipper.answers(None, whole, list), targets)
        for point in points:
            crossing = [[sample[node] for node in point.nodes] for sample in values]
            for measured in list(point.others):
                try:
                    if isinstance(measured.codec, CutCodec):
                        measured.costs = measured.costs or coding_costs(measured.codec, crossing, flops_per_ms)
                    _send(measured, point, crossing, evaluator, targets)
                    if gated := measured.skipping:
                        answers = skippers[0].answers(gated, crossing, partial(_answers, gated, point))
                        gated.tallies += evaluator.tally(answers, targets)
                except OutOfRange as error:
                    point.others.remove(measured)
                    message = f"{measured.codec.name} is not offered at {point.cut.name}: {error}"
                    warnings.warn(message, InputWarning, 3)
            if scores and not point.own.codec.lossless:
                _send(point.own, point, crossing, evaluator, targets)
    names_lossy = any(name == ALL or not find_codec(name).lossless for name in request.names)
    asked_for_lossy = names_lossy or bool(splitter.codec_table.bottlenecks)
    for each in (x for point in points for measured in point.others for x in (measured, measured.skipping) if x):
        each.costs = each.codec.facts(flops_per_ms) if isinstance(each.codec, VideoCodec) else each.costs
    _record(result, points, evaluator, len(inputs), request, asked_for_lossy or request.skip_unchanged is not None)
    if skippers and not evaluator.objection():
        result.skipping = [_as_skipping(skipper, len(inputs), points, evaluator) for skipper in skippers]
    result.fingerprint = None if result.accuracy is None else fingerprint(network)


def _send(
    measured: _Measurement, point: _SplitPoint, crossing: Samples, evaluator: Evaluator, targets: Sequence[Any]
) -> None:
    if answers := _answers(measured, point, crossing):
        measured.tallies += evaluator.tally(answers, targets)


def _answers(measured: _Measurement, point: _SplitPoint, crossing: Samples) -> Samples:
    """It notes the bytes. A lossless encoding needs no answers."""
    payloads = [measured.codec.send(sample) for sample in crossing]
    measured.sent_bytes += [sum(tensor.nbytes for tensor in payload) for payload in payloads]
    return [] if measured.codec.lossless else point.tail([measured.codec.receive(each) for each in payloads])


def _skippers(splitter: Splitter, request: EncodingRequest) -> list[Skipper]:
    image, asked = splitter.network.image, request.skip_unchanged
    if not (request.frame_rate_hz and image and len(splitter.example.tensors) == 1):
        return []
    return [Skipper(threshold, image.std) for threshold in (THRESHOLDS if asked is None else [asked])]


def _as_skipping(skipper: Skipper, count: int, points: Sequence[_SplitPoint], evaluator: Evaluator) -> Skipping:
    gated = {x.cut.name: [_as_encoding(each.skipping, evaluator) for each in x.others if each.skipping] for x in points}
    return Skipping(
        threshold=skipper.threshold,
        skipped_share=skipper.skipped / count,
        accuracy=evaluator.score(skipper.tallies),
        encodings={cut: encodings for cut, encodings in gated.items() if encodings},
    )


def _check_unseen(batch: Samples, splitter: Splitter) -> None:
    """A bottleneck keeps a digest of the start of its first training input. Blank borders have the same digest."""
    digests = {each.description.first_input for each in splitter.codec_table.bottlenecks}
    for sample in batch if digests else ():
        if sample_digest(sample) in digests and len(sample[0].flatten()[:DIGESTED_VALUES].unique()) > _BLANK_VALUES:
            raise InputError("a bottleneck was learned on these very inputs, which flatter it; measure it on others")


def _flops_per_ms(result: Profile, model: nn.Module, splitter: Splitter) -> float:
    """How fast this host's processor, on which the codecs run, runs the model."""
    if result.timing and result.host and result.host.device == "cpu":
        return result.cuts[-1].device_flops / result.timing.model_ms
    return result.cuts[-1].device_flops / float(time_model(model, splitter.example, torch.device("cpu")).median * 1e3)


def _split_points(
    result: Profile, splitter: Splitter, batcher: Batcher, request: EncodingRequest, lossy: bool
) -> list[_SplitPoint]:
    network, table, points = splitter.network, splitter.codec_table, []
    for name in set(request.names) - {ALL}:
        find_codec(name)
    offered = {find_head(network, cut.name): cut for cut in result.cuts[:-1]}
    learned = [each.description.cut for each in table.bottlenecks]
    if missing := [name for name in [*(request.cuts or ()), *learned] if find_head(network, name) not in offered]:
        raise InputError(f"{missing[0]!r} is not one of the profile's cuts that send something")
    chosen = offered.keys() if request.cuts is None else {find_head(network, name) for name in request.cuts}
    usual = [*default_encodings(), *VIDEO_ENCODINGS * (request.frame_rate_hz is not None)]
    names = [each for name in request.names for each in (usual if name == ALL else [name])]
    unused = dict.fromkeys(name for name in request.names if name not in (ALL, result.encoding))
    for head, cut in offered.items():
        nodes = crossing_nodes(network, head)
        plain = network.plain_codecs(nodes)
        own, others = table.at(cut.name, result.encoding, plain), dict[str, _Measurement]()
        for name in [*(names if head in chosen else ()), *table.learned_at(cut.name)]:
            made = partial(_codec, splitter, cut.name, name, plain, own, request)
            if codec := made():
                unused.pop(name, None)
                again = made() if request.skip_unchanged is not None and not codec.lossless else None
                measured = _Measurement(codec, skipping=_Measurement(again) if again else None)
                others |= {codec.name: measured} if lossy or codec.lossless else {}
        if others or not own.lossless:
            tail = to_scores(splitter, batcher, nodes, cut.name)
            points.append(_SplitPoint(cut, nodes, _Measurement(own), [*others.values()], tail))
    if unused:
        raise InputError(f"the encoding {next(iter(unused))} applies at none of these cuts")
    return points


def _codec(
    splitter: Splitter, cut: str, name: str, plain: Sequence[Codec], own: CutCodec, request: EncodingRequest
) -> CutCodec | VideoCodec | None:
    """None if it does not apply at this cut, or would send what the profile's own encoding does."""
    if rate_factor_of(name) and request.frame_rate_hz:
        applies = (shape := lone_image(plain)) and h264.can_code(shape)
        return VideoCodec(name, plain[0], request.frame_rate_hz, request.video_encoder) if applies else None
    codec = splitter.codec_table.if_applicable(cut, name, plain)
    is_new = codec and (codec.packing or [c.parts for c in codec.codecs] != [c.parts for c in own.codecs])
    return codec if is_new else None


def _record(
    result: Profile,
    points: list[_SplitPoint],
    evaluator: Evaluator,
    count: int,
    request: EncodingRequest,
    asked_for_lossy: bool,
) -> None:
    if evaluator.accuracy is not None:
        result.accuracy, result.accuracy_images, result.accuracy_metric = evaluator.accuracy, count, evaluator.metric
        for cut in result.cuts:
            cut.accuracy = result.accuracy
    objection, beaten = evaluator.objection() if request.lossy else _NO_INPUTS, []
    for point in points:
        if evaluator.accuracy is not None and not point.own.codec.lossless:
            point.cut.accuracy = evaluator.score(point.own.tallies)
        entries = [_as_encoding(each, evaluator) for each in point.others if each.codec.lossless or not objection]
        own = Encoding(name=result.encoding, upload_bytes=point.cut.upload_bytes, accuracy=point.cut.accuracy)
        own.lossless = point.own.codec.lossless
        point.cut.encodings = pareto_front(entries, own, result.accuracy)
        beaten += [entry.name for entry in entries if entry not in point.cut.encodings]
    if objection and asked_for_lossy:
        warnings.warn(f"nothing lossy is offered: {objection}", InputWarning, 4)
    if gone := sorted({*beaten} & {*request.names} - {entry.name for cut in result.cuts for entry in cut.encodings}):
        warnings.warn(f"left out, since another is as good on all counts: {', '.join(gone)}", InputWarning, 4)


def _as_encoding(measured: _Measurement, evaluator: Evaluator) -> Encoding:
    p95: dict[str, Any] = {"upload_bytes_p95": round(float(np.percentile(measured.sent_bytes, 95)), 2)}
    return Encoding(
        name=measured.codec.name,
        upload_bytes=float(np.mean(measured.sent_bytes)),
        accuracy=evaluator.accuracy if measured.codec.lossless else evaluator.score(measured.tallies),
        lossless=measured.codec.lossless,
        **p95 | measured.costs,
    )


def pareto_front(entries: Sequence[Encoding], own: Encoding, whole: float | None) -> list[Encoding]:
    """Those that no other beats on all counts, largest first.

    An accuracy above the `whole` model's is luck, and counts for nothing.
    """

    def counts(entry: Encoding) -> tuple[float, ...]:
        accuracy = min(entry.accuracy or 0, whole or 0)
        work = entry.encode_flops, entry.decode_flops
        return entry.upload_bytes, *work, -accuracy, not entry.lossless, entry.key_frame_bytes

    kept = [own]
    for entry in sorted(entries, key=counts):  # whatever beats it comes before it
        if not any(all(np.less_equal(counts(other), counts(entry))) for other in kept):
            kept.append(entry)
    return kept[:0:-1]


def count_bottleneck(cut_codec: CutCodec, tensors: Sequence[torch.Tensor]) -> tuple[Cost, Cost]:
    """The counts of a bottleneck's encoders and decoders. Other codecs have none."""
    encoding, decoding = Cost(), Cost()
    for codec, tensor in zip(cut_codec.codecs, tensors, strict=True):
        if isinstance(codec, LearnedCodec):
            parts, cost = tally(codec.encode, tensor)
            encoding, decoding = encoding + cost, decoding + tally(codec.decode, iter(parts))[1]
    return encoding, decoding


def coding_costs(cut_codec: CutCodec, samples: Samples, flops_per_ms: float) -> dict[str, float]:
    """Median times, one sample at a time. Work that has no count is charged as the model's would be for that time.

    Turning an image into pixels and back is left out, as it is for the raw input: a camera gives pixels.
    """
    encode_ms = decode_ms = 0.0
    parts: list[list[torch.Tensor]] = [[] for _ in samples]
    for codec, tensors in zip(cut_codec.codecs, zip(*samples, strict=True), strict=True):
        encoded, there_ms = _timed(codec.encode, tensors)
        _, back_ms = _timed(lambda each, codec=codec: codec.decode(iter(each)), encoded)  # type: ignore[misc]
        parts = [[*before, *more] for before, more in zip(parts, encoded, strict=True)]
        if not codec.image and codec.parts != [codec.tensor]:
            encode_ms, decode_ms = encode_ms + there_ms, decode_ms + back_ms
    counted = [cost.flops for cost in count_bottleneck(cut_codec, samples[0])]
    flops = counted if any(counted) else [encode_ms * flops_per_ms, decode_ms * flops_per_ms]
    pack_ms = unpack_ms = 0.0
    if cut_codec.packing:
        payloads, pack_ms = _timed(lambda each: packed(cut_codec.packing, each), parts)
        _, unpack_ms = _timed(lambda each: unpacked(cut_codec.packing, each), payloads)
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
