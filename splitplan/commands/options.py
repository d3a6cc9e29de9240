"""Arguments and flags that several commands share, those that say how MODEL is built among them."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from functools import wraps
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from splitcore.errors import InputError

if TYPE_CHECKING:
    from profiler.loading.subject import Subject
    from splitcore import traces


DATA_FOLDER = Path("data/cifar10")
RESULTS_FOLDER = Path("results")
INTERRUPTED = 130  # the exit status after Ctrl-C, as a shell gives it

Json = Annotated[bool, Option("--json", help="Print the result as JSON.")]
Report = Annotated[Path | None, Option(metavar="FILE.html", help="Also write a self-contained page with plots.")]
Csv = Annotated[Path | None, Option(metavar="FILE.csv", help="Also write the result as a table.")]

_FORMS = "torchvision:NAME, timm:NAME, hf:ORG/NAME, hf:FOLDER, file.py:factory, package.module:factory or file.pt2"

Model = Annotated[str, Argument(help=f"nin, yolov2-tiny, vgg16, {_FORMS}.")]
Weights = Annotated[Path | None, Option(metavar="PATH", help="A .pt, .safetensors, shards, a folder, or pretrained.")]
WeightsKey = Annotated[
    str | None, Option(metavar="KEY", help="Which set of weights, where the checkpoint has several.")
]
TransformInput = Annotated[
    bool | None,
    Option(
        "--transform-input/--no-transform-input",
        help="For torchvision's GoogLeNet and Inception v3. Default: on with --weights, as when pretrained.",
        show_default=False,
    ),
]
CachedTokens = Annotated[
    int | None, Option(min=1, max=2**20, metavar="N", help="Take one decoding step after N tokens, not a prompt.")
]
ClassOrder = Annotated[
    str | None, Option(metavar="NAME", help="How class folders are numbered: numeric or alphabetical.")
]
Bottlenecks = Annotated[
    list[Path] | None, Option("--bottleneck", metavar="FILE", help="From `splitplan compress`. Repeatable.")
]
InputShapes = Annotated[
    list[str] | None,
    Option(metavar="3,32,32", help="One sample's shape, as [KEYWORD=]SIZES[:DTYPE]. Repeat for several inputs."),
]
Normalization = Annotated[
    str | None, Option(metavar="NAME", help="How pixels become floats: cifar10, cifar10-alt, imagenet, signed or unit.")
]
Encoding = Annotated[
    str, Option(metavar="NAME", help="How tensors cross the cut: float32, float16, int8, webp-90, ...")
]
Data = Annotated[Path, Option(metavar="DIR", help="CIFAR-10 in any form, or a folder of images.")]
Returns = Annotated[
    str | None,
    Option(metavar="NAME", help="Return only this: top-5, next-token, pooled, boxes or file.py:function."),
]
Photos = Annotated[
    Path | None, Option("--data", metavar="DIR", help="Photos, for a model whose input's size follows theirs.")
]
Quality = Annotated[
    str | None,
    Option(
        metavar="NAME",
        help="What a loss is measured on: classes, labels, values, span, boxes, masks, embedding or file.py:function.",
    ),
]
Threads = Annotated[int | None, Option(metavar="N", help="CPU threads for torch. Default: torch's choice.")]
Trace = Annotated[
    Path | None,
    Option(metavar="FILE", help="The uplink over time: a table of times and rates, or Mahimahi's or Sabre's file."),
]
TraceUnits = Annotated[
    str | None,
    Option(metavar="ms,kbit/s", help="Of the trace's columns, where their names do not say."),
]
MaxAccuracyDrop = Annotated[
    float | None, Option(metavar="SHARE", help="Open the lossy encodings that lose at most this; 0.01 is a point.")
]
ProfileFile = Annotated[
    Path | None, Option("--profile", metavar="FILE", help="Choose among this profile's encodings too.")
]
Token = Annotated[str | None, Option(envvar="SPLITPLAN_TOKEN", help="The secret shared by server and devices.")]

Devices = Annotated[
    str | None, Option(metavar="N|FILE.csv", help="So many devices share the server, or those of this table.")
]
DeadlineMs = Annotated[float | None, Option(metavar="MS", help="From a request's start to its answer.")]
Arrivals = Annotated[str | None, Option(metavar="NAME", help="With --devices: periodic, the default, or poisson.")]
SharedUplink = Annotated[bool, Option("--shared-uplink", help="With --devices: their uploads take turns on one link.")]

Scenario = Annotated[
    Path | None, Argument(help="A YAML file, or city, compressed, mixed, reduced or street. Default: paper.")
]
ModelOverride = Annotated[str | None, Option("--model", metavar="MODEL", help="Give every user this model or profile.")]
Settings = Annotated[
    list[str] | None, Option("--set", metavar="KEY=VALUE", help="Change a scenario key, as in radio.aps=3. Repeatable.")
]
Seed = Annotated[int | None, Option(metavar="N", help="The search's seed. `--set seed=N` redraws the network too.")]
Margin = Annotated[
    str | None,
    Option(
        metavar="SHARE",
        help="li-gd-plus aims this much of each deadline early. Default: 2%, or 0 under uncertainty or traffic.",
    ),
]
Rescore = Annotated[bool, Option("--rescore", help="Use the plan even if the scenario has changed.")]
SolverThreads = Annotated[
    int | None, Option(min=1, max=1024, metavar="N", help="Default: one a core. The plan does not depend on it.")
]
TightBound = Annotated[bool, Option("--tight-bound", help="Count interference in the lower bound. It is far slower.")]
TimeLimit = Annotated[float | None, Option(metavar="SECONDS", help="Return the best plan so far after this long.")]

Seconds = Annotated[
    float | None,
    Option(metavar="S", help="Replay this long, with the scenario's `traffic`. Default: its tracks, or about 30."),
]
ReplanS = Annotated[float | None, Option(metavar="S", help="In the replay, ask the solver for a new plan this often.")]
PlanDelayMs = Annotated[
    float | None, Option(metavar="MS", help="A new plan takes effect this much later. Default: 100.")
]

Workers = Annotated[int | None, Option(min=1, max=1024, metavar="N", help="Local processes. Default: one a core.")]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="Run on this Dask cluster instead.")]

Command = Callable[..., None]
Resize = Annotated[str | None, Option(metavar="NAME", help="How a photo is fitted to the input: crop, pad or stretch.")]


def refuse_for_a_bundle(**flags: object) -> None:
    if given := [name for name, value in flags.items() if value not in (None, [])]:
        raise InputError(f"--{given[0].replace('_', '-')} does not apply to a bundle, which has all that built in")


def load_trace(path: Path | None, units: str | None) -> "traces.Trace | None":
    from splitcore import traces

    if units and not path:
        raise InputError("--trace-units describes --trace, which is missing")
    return traces.Trace.load(path, units) if path else None


@dataclass(frozen=True)
class ModelFlags:
    weights: Weights = None
    weights_key: WeightsKey = None
    transform_input: TransformInput = None
    cached_tokens: CachedTokens = None
    input_shape: InputShapes = None
    normalization: Normalization = None
    returns: Returns = None
    resize: Resize = None

    def load(self, model: str, photos: Path | None = None) -> "Subject":
        from profiler.loading.subject import load_model

        return load_model(
            model,
            self.weights,
            self.input_shape or (),
            self.normalization,
            weights_key=self.weights_key,
            transform_input=self.transform_input,
            cached_tokens=self.cached_tokens,
            returns=self.returns,
            resize=self.resize,
            photos=photos,
        )


NO_FLAGS = ModelFlags()

_LATER = ("returns", "resize")  # these go last, so that a program which calls a command by position keeps working


def with_model_flags(*, without: tuple[str, ...] = ()) -> Callable[[Command], Command]:
    """Typer has no groups of flags, so show it each field of ModelFlags in place of a command's parameter `flags`."""
    fields = {name: each for name, each in inspect.signature(ModelFlags).parameters.items() if name not in without}

    def decorate(command: Command) -> Command:
        own = inspect.signature(command).parameters.values()
        listed = [x for each in own for x in (fields.values() if each.name == "flags" else [each])]
        shown = inspect.Signature(sorted(listed, key=lambda each: each.name in _LATER))

        @wraps(command)
        def gathering(*args: Any, **kwargs: Any) -> None:
            given = shown.bind(*args, **kwargs).arguments
            flags = ModelFlags(**{name: given.pop(name) for name in fields if name in given})
            command(**given, flags=flags)

        gathering.__signature__ = shown  # type: ignore[attr-defined]
        gathering.__annotations__ = {name: each.annotation for name, each in shown.parameters.items()}
        return gathering

    return decorate
