from pathlib import Path
from typing import Annotated

from typer import Argument

from splitcore.errors import InputError, unknown
from splitplan import terminal
from splitplan.commands import options
from splitplan.commands.options import Topic
from splitplan.commands.outputs import default_output, resumable

_HELD_OUT = 1000


def train(
    model: Annotated[str, Argument(help="nin or vgg16.")],
    data: Annotated[Path, Topic.INPUTS.option("DIR", "CIFAR-10 in any form.")] = options.DATA_FOLDER,
    epochs: Annotated[int | None, Topic.TRAINING.option("N", "Default: 8 for nin, 5 for vgg16.", min=1)] = None,
    seed: options.TrainingSeed = 0,
    threads: options.Threads = None,
    out: Annotated[Path | None, Topic.OUTPUT.option("FILE", "The weights. Default: results/MODEL.safetensors.")] = None,
    json: options.Json = False,
) -> None:
    """Train a built-in classifier on CIFAR-10. If it is interrupted, the same command resumes it."""
    from safetensors.torch import save

    from profiler.inputs.cifar import read_training_set
    from profiler.loading.builtin import build
    from profiler.measurement.timing import using_threads
    from profiler.training.classifier import EPOCHS, compact, top1, train_classifier
    from splitcore.files.atomic import replacing

    if (model := model.lower()) not in EPOCHS:
        raise unknown("classifier", model, EPOCHS)
    if not (found := read_training_set(data)):
        raise InputError(f"{data} holds no training batch of CIFAR-10; `splitplan data --data {data}` downloads them")
    (pixels, labels), network, epochs = found, build(model), epochs or EPOCHS[model]
    if not (held := min(_HELD_OUT, len(labels) // 10)):
        raise InputError(f"{data} holds only {len(labels)} training images")
    out = out or default_output(model)
    with resumable(out) as checkpoint, using_threads(threads), terminal.progress() as progress:
        training = pixels[:-held], labels[:-held]
        train_classifier(network, *training, epochs=epochs, seed=seed, checkpoint=checkpoint, progress=progress)
        accuracy = top1(network, pixels[-held:], labels[-held:])
        with replacing(out) as scratch:
            scratch.write_bytes(save(compact(network.state_dict())))
    if json:
        counts = {"epochs": epochs, "training_images": len(labels) - held, "held_out_images": held}
        terminal.show_json({"model": model, "weights": str(out), **counts, "held_out_accuracy": accuracy})
    else:
        terminal.show(f"{model}: top-1 {accuracy:.1%} on {held:,} training images that were held out")
        terminal.show(
            f"For the test set: splitplan profile {model} --weights {out} --data {data} --accuracy-images 10000"
        )
    terminal.wrote(out)
