from pathlib import Path
from typing import Annotated

from typer import Option

from splitplan import terminal
from splitplan.commands import options


def export(
    model: options.Model,
    cut: Annotated[str, Option(metavar="NAME", help="A cut of the model's profile.")],
    file_format: Annotated[str, Option("--format", metavar="NAME", help="pt2 or onnx.")] = "pt2",
    weights: options.Weights = None,
    weights_key: options.WeightsKey = None,
    transform_input: options.TransformInput = None,
    cached_tokens: options.CachedTokens = None,
    input_shape: options.InputShapes = None,
    normalization: options.Normalization = None,
    encoding: options.Encoding = "float32",
    bottleneck: options.Bottlenecks = None,
    out: Annotated[Path | None, Option(metavar="DIR", help="Default: results/MODEL-CUT.")] = None,
    json: options.Json = False,
) -> None:
    """Save a model's head and tail as two files."""
    from profiler.loading.subject import UNTRAINED, load_model
    from profiler.splitting import exporting
    from splitcore.profile import file_stem
    from splitplan.model_inputs import load_bottlenecks

    with terminal.stdout_kept_clean():
        subject = load_model(
            model,
            weights,
            input_shape or (),
            normalization,
            weights_key=weights_key,
            transform_input=transform_input,
            cached_tokens=cached_tokens,
        )
        folder = out or options.RESULTS_FOLDER / file_stem(f"{subject.name}-{cut}")[:120]
        image = subject.image or False
        head, tail = exporting.export(
            subject.model,
            subject.example,
            cut,
            folder,
            file_format=file_format,
            encoding=encoding,
            image=image,
            bottlenecks=load_bottlenecks(bottleneck),
        )
    if subject.image and cut == "input":
        terminal.note("The head rounds its input to uint8 pixels. If it is no image, add :float32 to --input-shape.")
    if subject.weights == UNTRAINED:
        terminal.note("The weights are untrained; pass --weights for halves that give useful answers.")
    if json:
        terminal.show_json({"head": str(head), "tail": str(tail)})
    else:
        terminal.show("\n".join(f"{path} ({path.stat().st_size:,} bytes)" for path in (head, tail)))
