"""From a frozen model and unlabelled inputs to a bottleneck."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from torch import nn

from profiler.bottlenecks.bottleneck import Bottleneck
from profiler.calls.example import Example, evaluating, one_sample
from profiler.calls.samples import SampleTensors
from profiler.encodings.normalization import Normalization
from profiler.halves.splitter import Splitter
from profiler.measurement.accuracy import Evaluator
from profiler.measurement.metrics import Quality
from profiler.measurement.timing import using_threads
from profiler.training.bottleneck_recipe import ERRORS, Recipe, held_out_from, learn
from profiler.training.bottleneck_sizes import add_quality
from splitcore.errors import InputError
from splitcore.progress import Progress, silent


def compress(
    model: nn.Module,
    example: Any,
    cut: str,
    inputs: Sequence[Any],
    *,
    kwargs: Mapping[str, Any] | None = None,
    name: str | None = None,
    image: Normalization | bool | None = None,
    minutes: float = 10,
    steps: int | None = None,
    errors: Sequence[float] = ERRORS,
    most_bytes: Sequence[float] = (),
    seed: int = 0,
    checkpoint: str | Path | None = None,
    threads: int | None = None,
    progress: Progress = silent,
    unseen: Sequence[Any] | None = None,
    quality: Quality = None,
) -> Bottleneck:
    """Learn a small encoder for the device and a decoder for the server, on the CPU. It needs no labels.

    Args:
        model: A trained one. It stays frozen, and is left as it was.
        example: Its inputs, as for `profile`.
        cut: As for `split`. Feature maps and token sequences that cross it are coded; the rest crosses as it is.
        inputs: Training samples, each laid out as the example. The last tenth, or 512 at most, is held out.
        kwargs: Keyword inputs beside positional ones.
        name: What to call the model in messages; by default, its class's name.
        image: As for `profile`. Images are also mirrored and shifted.
        minutes: Learning stops after this long, over all runs that share the checkpoint. Finishing adds up to a fifth.
        steps: Stop after this many batches, if there is time for them. That makes a run repeatable.
        errors: A size for each: the mean squared error to aim for in the model's results, over their variance.
        most_bytes: One more size for each, whose mean upload is about that. These take no more learning.
        seed: Of the first weights, the order of the inputs and the noise.
        checkpoint: A file in which the state is kept every 30 s, and from which a run goes on if it exists.
        threads: CPU threads; by default, torch's present number.
        progress: As for `profile`.
        unseen: Samples on which to measure each size's quality. By default it is on those held out, which flatter it
            if the model was trained on them.
        quality: As for `profile`.

    Returns:
        The bottleneck. Its `names` are encodings wherever it is passed in `bottlenecks`.

    Raises:
        InputError: Nothing at the cut can be coded, the inputs do not fit, or the checkpoint is another run's.
    """
    recipe = Recipe(minutes, steps, tuple(sorted(set(errors))), seed, tuple(most_bytes))
    with evaluating(model), using_threads(threads):
        sample = one_sample(model, Example.of(example, kwargs))
        if any(tensor.device.type != "cpu" for tensor in sample.tensors):
            raise InputError("bottlenecks are learned on the CPU; move the model and its example there")
        samples = SampleTensors(inputs, sample)
        progress("Tracing", 0, 1)
        splitter = Splitter(model, sample, image=image)
        splitter.split(cut)
        path = None if checkpoint is None else Path(checkpoint)
        evaluator = Evaluator(model, splitter, quality=quality)
        evaluator.try_on_example()
        given = None if unseen is None else SampleTensors(unseen, sample)
        if given:
            given[0]  # one that does not fit should be refused before the learning
        found = learn(splitter.network, cut, samples, recipe, name or type(model).__name__, path, progress)
        if evaluator.can_score:
            checked = given or [samples[index] for index in range(held_out_from(len(samples)), len(samples))]
            add_quality(found, splitter, evaluator, checked, recipe.aside_s, progress)
            found.description.unseen = bool(given)
        return found
