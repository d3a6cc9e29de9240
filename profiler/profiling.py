"""From a model to its profile."""

import warnings
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import torch
from torch import nn

from profiler.bottlenecks.bottleneck import Bottleneck
from profiler.calls.example import Example, dtype_name, evaluating, fixed_batch, one_sample
from profiler.calls.samples import LabelledTensors, SampleTensors
from profiler.codec_registry import CASTS, rate_factor_of
from profiler.encodings.h264 import X264
from profiler.encodings.normalization import Normalization
from profiler.graph import branches
from profiler.graph.network import TracedNetwork, describe_cut, offered_heads
from profiler.halves.onnx_tails import OnnxTails, onnx_tails_unless_torch
from profiler.halves.splitter import CountingSplitter, Splitter
from profiler.inputs.changes import check_threshold
from profiler.measurement.batching import Samples
from profiler.measurement.crosscheck import cross_check
from profiler.measurement.encodings import EncodingRequest, add_encodings
from profiler.measurement.handling import add_handling_times
from profiler.measurement.metrics import Quality
from profiler.measurement.timing import describe_host, find_device, time_network, time_stages, using_threads
from splitcore.cores import on_all_cores
from splitcore.engines import ONNXRUNTIME, TORCH, asked_engine, has_onnx_extra
from splitcore.errors import InputError, InputWarning, unknown
from splitcore.profile import Input, Profile
from splitcore.progress import Progress, silent


def profile(
    model: nn.Module,
    example: Any,
    *,
    kwargs: Mapping[str, Any] | None = None,
    name: str | None = None,
    encoding: str = "float32",
    image: Normalization | bool | None = None,
    timing: bool = True,
    device: str | None = None,
    threads: int | None = None,
    labelled: Iterable[tuple[torch.Tensor, int]] | None = None,
    progress: Progress = silent,
    encodings: str | Sequence[str] = (),
    encoded_cuts: Sequence[str] | None = None,
    bottlenecks: Sequence[Bottleneck] = (),
    inputs: Sequence[Any] | None = None,
    quality: Quality = None,
    engine: str | None = None,
    frame_rate_hz: float | None = None,
    skip_unchanged: float | None = None,
    video_encoder: str = X264,
) -> Profile:
    """Trace, count and time a model, and find its cuts.

    Args:
        model: It runs in evaluation mode, and is left as it was.
        example: A tensor, a tuple of positional inputs or a dict of keyword inputs. Of a batch, one sample is used.
        kwargs: Keyword inputs beside positional ones.
        name: The model's name in the profile; by default, its class's.
        encoding: How floating-point tensors cross a cut: "float32", "float16" or "int8".
        image: How the first input was made from uint8 pixels, as which it then crosses. None detects that, True
            insists that it is detected, and False says that it is no image.
        timing: False skips the times.
        device: Where to time it, such as "cpu" or "cuda"; by default, where the example is.
        threads: CPU threads; by default, torch's present number.
        labelled: (sample, class) pairs, on which top-1 accuracy is measured at each cut.
        progress: Called along the way with the stage's name, the steps done and the steps in all.
        encodings: Further encodings to measure at each cut: "all", or names such as "webp-90". Lossy ones
            are offered only with `labelled` or `inputs`.
        encoded_cuts: The cuts at which to measure them; by default, all.
        bottlenecks: Learned for this model. Each size is measured at its own cut.
        inputs: Real samples with no labels, each laid out as the example. A loss is then against the unsplit model.
        quality: How that is measured: "classes", "boxes", "masks", "embedding", or `function(found, wanted)`, which
            gives a number from 0 to 1 for two results. By default it goes by the result's keys and shape.
        engine: The one that a server on this host will use, as for `serve`. The layers are timed on it too.
        frame_rate_hz: Says that `inputs` are a clip's frames, in order and at this rate. Those of `Subject.frames`
            say so themselves. H.264 and skipping are measured only then.
        skip_unchanged: The threshold at which to measure skipping, with each lossy encoding too. By default it is
            measured at a few, without them.
        video_encoder: FFmpeg's name for the H.264 encoder.

    Returns:
        MACs, FLOPs, bytes and times in ms for one sample, by layer and by cut.

    Raises:
        InputError: The model does not run on the example, or cannot be traced.
    """
    if encoding not in CASTS:
        raise InputError(f"{unknown('encoding', encoding, CASTS)}. Others are measured beside it, with --encodings")
    engine = asked_engine(engine)
    names = [encodings] if isinstance(encodings, str) else list(encodings)
    frame_rate_hz = None if inputs is None else frame_rate_hz or getattr(inputs, "frame_rate_hz", None)
    for_video = [*filter(rate_factor_of, names), *["--skip-unchanged"] * (skip_unchanged is not None)]
    if for_video and not frame_rate_hz:
        advice = "give trained weights and a clip as --data, or in Python `inputs` from `Subject.frames`"
        raise InputError(f"{for_video[0]} is measured on the frames of a video; {advice}")
    check_threshold(skip_unchanged or 0)
    with evaluating(model), using_threads(threads):
        given = Example.of(example, kwargs)
        sample = one_sample(model, given)
        timed_on = find_device(device) if device else sample.tensors[0].device
        progress("Tracing", 0, 1)
        kind = CountingSplitter if labelled is None and inputs is None else Splitter
        splitter = kind(model, sample, encoding=encoding, image=image, bottlenecks=bottlenecks)
        network = splitter.network
        if skip_unchanged is not None and not (network.image and len(sample.tensors) == 1):
            raise InputError("--skip-unchanged is for a model whose one input is an image")
        if (batch := fixed_batch(model, sample)) > 1:
            if names or bottlenecks:
                raise InputError(f"a batch of {batch} is built into the model; to measure encodings, save it with one")
            network = TracedNetwork(
                model, sample, encoding, network.image or False, captured=network.captured, batch=batch
            )
            sample = sample.sample(0)
        with evaluating(model):
            second_count = cross_check(model, network)
        if timing:
            progress("Timing", 0, 1)
        times = time_network(model, network, timed_on) if timing else None
        captured = network.captured
        result = Profile(
            model=name or type(model).__name__,
            result_bytes=network.result_bytes,
            macs=network.macs,
            flops=sum(layer.flops for layer in network.layers),
            parameters=sum(parameter.numel() for parameter in model.parameters()),
            encoding=encoding,
            input=Input(
                source="example",
                shapes=[list(tensor.shape) for tensor in sample.tensors],
                dtypes=[dtype_name(tensor.dtype) for tensor in sample.tensors],
                image=network.image is not None,
                frame_rate_hz=frame_rate_hz,
            ),
            host=describe_host(timed_on),
            timing=times,
            fvcore=second_count,
            uncounted_ops=sum((group.cost.uncounted for group in network.groups.values()), Counter()),
            data_dependent_branch=captured.branch,
            cuts=[describe_cut(network, cut, head) for cut, head in offered_heads(network).items()],
            layers=network.layers,
            flows=[] if captured.branch else network.flows,
        )
        if timing and batch == 1 and sample.tensors[0].device.type == "cpu":
            add_handling_times(result, splitter)
        if timing and result.host:
            result.host.engine = _time_on_engine(splitter, network, engine, timed_on, progress)
        samples, labels = _samples(splitter, labelled, inputs)
        if samples is not None or names or bottlenecks:
            wanted = EncodingRequest(
                names, encoded_cuts, samples is not None, quality, frame_rate_hz, skip_unchanged, video_encoder
            )
            add_encodings(result, model, splitter, samples or [sample.tensors], labels, wanted, progress)
    _warn(result)
    return result


def _time_on_engine(
    splitter: Splitter, network: TracedNetwork, engine: str | None, device: torch.device, progress: Progress
) -> str:
    """Returns the engine that `serve` would take. Unless that is torch, it fills in the layers' `server_ms`."""
    if engine != TORCH and has_onnx_extra():
        progress("Timing on onnxruntime", 0, 1)
    with on_all_cores():
        tails = onnx_tails_unless_torch(splitter, engine, device, torch.get_num_threads())
        if not isinstance(tails, OnnxTails):
            return TORCH
        times_ms = time_stages(network, tails)
    for layer in network.layers:
        layer.server_ms = times_ms[layer.name]
    return ONNXRUNTIME


def _samples(
    splitter: Splitter, labelled: Any, inputs: Sequence[Any] | None
) -> tuple[Samples | None, list[int] | None]:
    """What encodings and accuracy are measured on, and its labels. `labelled` may be a data set or an iterator."""
    if labelled is None:
        return None if inputs is None or not len(inputs) else SampleTensors(inputs, splitter.example), None
    if inputs is not None:
        raise InputError("give either labelled= or inputs=")
    pairs = labelled if hasattr(labelled, "__len__") and hasattr(labelled, "__getitem__") else list(labelled)
    return LabelledTensors(pairs, splitter.example), [int(pairs[index][1]) for index in range(len(pairs))]


def _warn(result: Profile) -> None:
    if result.uncounted_ops:
        listed = ", ".join(f"{op} (x{calls})" for op, calls in result.uncounted_ops.items())
        warnings.warn(f"no formula for {listed}, so plan by the measured times, not the FLOPs", InputWarning, 3)
    if result.data_dependent_branch:
        counted = "The counts are for the branch that the example takes"
        warnings.warn(f"{branches.advice(result.data_dependent_branch)}. {counted}", InputWarning, 3)
