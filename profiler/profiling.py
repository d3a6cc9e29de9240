"""From a model to its profile."""

import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import torch
from torch import fx, nn

from profiler.calling.example import Example, dtype_name, fixed_batch, one_sample, tensors_in
from profiler.calling.model_state import evaluating
from profiler.encodings.normalization import Normalization
from profiler.graph import branches
from profiler.graph.cuts import describe_cut, offered_heads
from profiler.graph.network import Network
from profiler.measuring.crosscheck import cross_check
from profiler.measuring.timing import describe_host, find_device, time_both, using_threads
from profiler.splitting.halves import Splitter
from splitcore.errors import InputError, InputWarning
from splitcore.profile import Input, Profile
from splitcore.progress import Progress, silent

Labelled = Sequence[tuple[torch.Tensor, int]]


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

    Returns:
        MACs, FLOPs, bytes and times in ms for one sample, by layer and by cut.

    Raises:
        InputError: The model does not run on the example, or cannot be traced.
    """
    with evaluating(model), using_threads(threads):
        given = Example.of(example, kwargs)
        sample = one_sample(model, given)
        timed_on = find_device(device) if device else sample.tensors[0].device
        progress("Tracing", 0, 1)
        splitter = Splitter(model, sample, encoding=encoding, image=image)
        network = splitter.network
        if (batch := fixed_batch(model, sample)) > 1:
            network = Network(model, sample, encoding, network.image or False, captured=network.captured, batch=batch)
            sample = sample.sample(0)
        with evaluating(model):
            second_count = cross_check(model, network)
        if timing:
            progress("Timing", 0, 1)
        times = time_both(model, network, timed_on) if timing else None
        captured = network.captured
        results = {node for node in captured.outputs if isinstance(node, fx.Node)}
        result = Profile(
            model=name or type(model).__name__,
            result_bytes=sum(map(network.counts.size_bytes, results)),
            macs=sum(layer.macs for layer in network.layers),
            flops=sum(layer.flops for layer in network.layers),
            parameters=sum(parameter.numel() for parameter in model.parameters()),
            encoding=encoding,
            input=Input(
                source="example",
                shapes=[list(tensor.shape) for tensor in sample.tensors],
                dtypes=[dtype_name(tensor.dtype) for tensor in sample.tensors],
                image=network.image is not None,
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
        if labelled is not None:
            _add_accuracy(result, model, splitter, list(labelled), batch, progress)
    _warn(result)
    return result


def _add_accuracy(
    result: Profile, model: nn.Module, splitter: Splitter, labelled: Labelled, batch: int, progress: Progress
) -> None:
    first, *others = splitter.example.tensors
    one = first[:1] if batch > 1 else first
    if others or not labelled or any(sample.numel() != one.numel() for sample, _ in labelled):
        raise InputError(f"accuracy needs a model with one input, and labelled samples of shape {list(one.shape)}")

    def top1(infer: Callable[..., Any], then: Callable[..., Any] = lambda *outputs: outputs) -> float:
        """One sample at a time, as a device sends them: an int8 scale belongs to one sample."""
        inputs = (splitter.example.holding([x.reshape(one.shape).to(first).expand_as(first)]) for x, _ in labelled)
        guesses = [int(tensors_in(then(*each.run(infer)))[0].reshape(batch, -1)[0].argmax()) for each in inputs]
        return sum(guess == int(label) for guess, (_, label) in zip(guesses, labelled, strict=True)) / len(labelled)

    result.accuracy, result.accuracy_images = top1(lambda *args, **named: [model(*args, **named)]), len(labelled)
    for done, cut in enumerate(result.cuts):
        progress("Accuracy, cuts", done, len(result.cuts))
        lossless = result.encoding == "float32" or cut is result.cuts[-1]
        cut.accuracy = result.accuracy if lossless else top1(*splitter.split(cut.name))


def _warn(result: Profile) -> None:
    if result.uncounted_ops:
        listed = ", ".join(f"{op} (x{calls})" for op, calls in result.uncounted_ops.items())
        warnings.warn(f"no formula for {listed}: the FLOPs leave them out, the times do not", InputWarning, 3)
    if result.data_dependent_branch:
        counted = "The counts are for the branch that the example takes"
        warnings.warn(f"{branches.advice(result.data_dependent_branch)}. {counted}", InputWarning, 3)
