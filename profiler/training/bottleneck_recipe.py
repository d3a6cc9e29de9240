"""Learn a bottleneck at a cut of a frozen model, within a time budget."""

import math
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import torch

from profiler.bottlenecks.autoencoder import Autoencoder
from profiler.bottlenecks.bottleneck import Bottleneck, fingerprint
from profiler.calls.samples import sample_digest
from profiler.encodings import tensor_files
from profiler.graph.network import TracedNetwork
from profiler.measurement.batching import Samples
from profiler.training.bottleneck_sizes import finish
from profiler.training.checkpoints import Checkpoint, batch_indices, flipped_and_shifted, within
from profiler.training.initialization import Statistics
from profiler.training.rate_distortion import Learner
from profiler.training.teacher import Teacher
from splitcore.errors import InputError, InputWarning
from splitcore.progress import Progress

ERRORS = (0.022, 0.04, 0.075, 0.14)

_FEWEST_INPUTS, _MOST_HELD_OUT = 20, 512
_ENCODER_SHARE = 0.045  # of the model's MACs
# A large model learns more in a minute from many small batches than from a few large ones, or from crops.
_STEP_MACS, _SMALLEST_BATCH = 8e9, 4
_KEPT_BYTES = 2**30  # of inputs, which spares decoding each photo again in each epoch
_FAR_OFF = 2  # times the error that was asked for
_START_BATCHES, _WARM_UP_STEPS, _ENOUGH_STEPS = 48, 20, 200


@dataclass(frozen=True)
class Recipe:
    minutes: float
    steps: int | None
    errors: tuple[float, ...]
    seed: int
    most_bytes: tuple[float, ...] = ()

    def __post_init__(self) -> None:
        if not 0 < self.minutes < math.inf or (self.steps or 0) < 0:
            raise InputError(
                f"the time budget must be above 0 and the steps not below, found {self.minutes}, {self.steps}"
            )
        if not 1 <= len(self.errors) <= 16 or not all(1e-4 <= error <= 0.5 for error in self.errors):
            raise InputError(f"expected 1 to 16 errors, each from 0.0001 to 0.5, found {list(self.errors)}")
        if len(self.most_bytes) > 16 or not all(0 < limit < math.inf for limit in self.most_bytes):
            raise InputError(f"expected at most 16 numbers of bytes, each above 0, found {list(self.most_bytes)}")

    @property
    def aside_s(self) -> float:
        """For the start, and again for the finish: a tenth of the budget."""
        return 6 * self.minutes


def held_out_from(inputs: int) -> int:
    return inputs - min(inputs // 10, _MOST_HELD_OUT)


def learn(
    network: TracedNetwork,
    cut: str,
    inputs: Samples,
    recipe: Recipe,
    name: str,
    checkpoint: Path | None,
    progress: Progress,
) -> Bottleneck:
    """The last inputs are held out, to describe the sizes."""
    if len(inputs) < _FEWEST_INPUTS:
        raise InputError(f"a bottleneck needs at least {_FEWEST_INPUTS} training inputs, found {len(inputs)}")
    began_s = time.monotonic()
    teacher, count = Teacher(network, cut), held_out_from(len(inputs))
    step_samples = min(teacher.batch, max(int(_STEP_MACS / max(network.macs, 1)), _SMALLEST_BATCH))
    read = lru_cache(_KEPT_BYTES // max(sum(tensor.nbytes for tensor in inputs[0]), 1))(lambda index: inputs[index])

    def batch(step: int, size: int = teacher.batch) -> Samples:
        samples = list(map(read, batch_indices(step, size, count, recipe.seed).tolist()))
        if not network.image:
            return samples
        images = flipped_and_shifted(torch.cat([sample[0] for sample in samples]), step, recipe.seed, shift_px=4)
        return [[image, *sample[1:]] for image, sample in zip(images.chunk(len(samples)), samples, strict=True)]

    data = [len(inputs), sample_digest(inputs[0]), sample_digest(inputs[len(inputs) - 1])]
    settings = {"model": fingerprint(network), "cut": cut, "inputs": data, "sizes": list(recipe.errors)}
    saved = Checkpoint(checkpoint, settings | {"seed": recipe.seed, "format": tensor_files.FORMAT})
    with torch.random.fork_rng(devices=[]), torch.enable_grad():
        if state := saved.load():
            learner, steps = Learner.restored(teacher, recipe.errors, state), state["steps"]
            began_s -= state["spent_s"]
        else:
            torch.default_generator.manual_seed(recipe.seed)
            learner, steps = Learner(teacher, _start(teacher, network, batch, recipe, progress), recipe.errors), 0

        def snapshot() -> dict[str, Any]:
            return learner.state() | {"steps": steps, "spent_s": time.monotonic() - began_s}

        while (done := _share_done(recipe, steps, time.monotonic() - began_s)) < 1:
            progress("Learning, per cent", int(100 * done), 100)
            torch.default_generator.manual_seed(recipe.seed * 2**32 + steps)
            learner.step(batch(steps, step_samples), steps, min((steps + 1) / _WARM_UP_STEPS, 1 - done))
            steps += 1
            if saved.due:
                saved.save(snapshot())
        saved.save(last := snapshot())
    if steps < min(_ENOUGH_STEPS, math.inf if recipe.steps is None else recipe.steps):
        minutes = math.ceil(recipe.minutes * _ENOUGH_STEPS / max(steps, 1))
        short = f"{recipe.minutes:g} minutes were enough for only {steps:,} steps, so the code is still nearly linear"
        warnings.warn(f"{short}. {_ENOUGH_STEPS} steps would take up to --minutes {minutes:,}", InputWarning, 3)
    held_out = [inputs[index] for index in range(count, len(inputs))]
    facts = {"model": name, "cut": cut, "first_input": data[1], "steps": steps, "trained_s": round(last["spent_s"], 1)}
    made = finish(teacher, network, learner.coders, batch, held_out, facts, recipe.most_bytes, recipe.aside_s, progress)
    if (error := min(size.error for size in made.description.sizes)) > _FAR_OFF * min(recipe.errors):
        far = f"the least error on held-out inputs is {error:.2g}, against an aim of {min(recipe.errors):g}"
        warnings.warn(f"{far}. More inputs or more steps may bring it nearer", InputWarning, 3)
    return made


def _share_done(recipe: Recipe, steps: int, spent_s: float) -> float:
    """With a number of steps the clock only stops a run, so that one which it does not stop is repeatable."""
    by_time = spent_s / (60 * recipe.minutes)
    if recipe.steps is None or by_time >= 1:
        return by_time
    return steps / recipe.steps if recipe.steps else 1


def _start(
    teacher: Teacher, network: TracedNetwork, batch: Callable[[int], Samples], recipe: Recipe, progress: Progress
) -> list[Autoencoder]:
    most = _START_BATCHES if recipe.steps is None else min(_START_BATCHES, max(recipe.steps, 4))
    with torch.no_grad():
        teacher.calibrate([teacher.results(teacher.head(batch(step))) for step in range(4)])
    nodes = [teacher.crossing[place] for place in teacher.coded]
    gathered = [Statistics(node, network.part(node).shape) for node in nodes]
    for step in within(recipe.aside_s, range(most), "Finding a linear start, batches", progress):
        with torch.no_grad():
            crossing = teacher.head(batch(step))
        tensors = [tensor.requires_grad_() for tensor in teacher.tensors(crossing)]
        gradients = teacher.sensitivities(crossing, tensors)
        for statistics, tensor, gradient in zip(gathered, tensors, gradients, strict=True):
            statistics.add(tensor, gradient)
    errors = [error / len(nodes) for error in recipe.errors]
    encoder_macs = _ENCODER_SHARE * network.macs / len(nodes)
    return [statistics.autoencoder(errors, encoder_macs) for statistics in gathered]
