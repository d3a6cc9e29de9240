"""The flags that several commands share: the topics of `--help`, single flags, and groups that travel together."""

import inspect
import re
from collections.abc import Callable
from dataclasses import dataclass, fields, is_dataclass
from enum import StrEnum
from functools import wraps
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, get_args

from typer import Argument, Option

from optimizer.solvers import SOLVERS
from splitcore.errors import InputError, located

if TYPE_CHECKING:
    from optimizer.fleets.devices import Device
    from profiler.loading.subject import Subject
    from splitcore import traces

DATA_FOLDER = Path("data/cifar10")
RESULTS_FOLDER = Path("results")
NOT_MET = 1  # the exit status if no plan meets the limits
INTERRUPTED = 130  # the exit status after Ctrl-C, as a shell gives it
NOT_FOR_A_BUNDLE = "does not apply to a bundle, which has all that built in"

_MODEL_FORMS = (
    "torchvision:NAME, timm:NAME, hf:ORG/NAME, hf:FOLDER, file.py:factory, package.module:factory or file.pt2"
)


class Topic(StrEnum):
    """The headings of a command's `--help`, in their order. Every flag is declared through one."""

    SCENARIO = "Scenario"
    SOLVER = "Solver"
    SIMULATION = "Simulation"
    SPLIT = "Split"
    BUNDLE = "Bundle"
    SERVER = "Server"
    FLEET = "Fleet"
    DEVICE = "Device"
    LINK = "Link"
    LIMITS = "Limits"
    ENERGY = "Energy"
    TRAINING = "Training"
    MEASUREMENT = "Measurement"
    MODEL = "Model"
    INPUTS = "Inputs"
    EXECUTION = "Execution"
    OUTPUT = "Output"

    def option(self, metavar: str, text: str, *names: str, **rules: Any) -> Any:
        """A flag that takes a value. Without `names`, it is spelt as its parameter is."""
        return Option(*names, metavar=metavar, help=text, rich_help_panel=self, **rules)

    def switch(self, name: str, text: str, **rules: Any) -> Any:
        return Option(name, help=text, rich_help_panel=self, **rules)


def with_flag_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Typer has no groups of flags, so show it the fields of each parameter that is a dataclass.

    A command that takes only some of a group's flags names the others: `Annotated[ModelFlags, {"returns"}]`.
    """
    shown: dict[str, inspect.Parameter] = {}
    groups: dict[str, Any] = {}
    for name, parameter in inspect.signature(command).parameters.items():
        group, *omitted = get_args(parameter.annotation) or [parameter.annotation]
        if isinstance(group, type) and is_dataclass(group):
            groups[name] = group
            members = inspect.signature(group).parameters
            shown |= {key: member for key, member in members.items() if key not in set().union(*omitted)}
        else:
            shown[name] = parameter

    @wraps(command)
    def gathering(**given: Any) -> None:
        gathered = {
            name: group(**{each.name: given.pop(each.name) for each in fields(group) if each.name in given})
            for name, group in groups.items()
        }
        command(**given, **gathered)

    by_keyword = [each.replace(kind=each.KEYWORD_ONLY) for each in shown.values()]
    gathering.__signature__ = inspect.Signature(by_keyword)  # type: ignore[attr-defined]
    gathering.__annotations__ = {name: each.annotation for name, each in shown.items()}
    return gathering


def refuse(reason: str, *groups: Any, **flags: object) -> None:
    """Raise if any of these flags was given. One that would do nothing is more likely a mistake."""
    given = [x.name for group in groups for x in fields(group) if getattr(group, x.name) not in (x.default, [])]
    given += [name for name, value in flags.items() if value not in (None, [])]
    if given:
        raise InputError(f"{flag_of(given[0])} {reason}")


def flag_of(parameter: str) -> str:
    return f"--{parameter.replace('_', '-')}"


def without_none(values: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in values.items() if value is not None}


Json = Annotated[bool, Topic.OUTPUT.switch("--json", "Print the result as JSON.")]
Report = Annotated[Path | None, Topic.OUTPUT.option("FILE.html", "Also write a self-contained page with plots.")]
Csv = Annotated[Path | None, Topic.OUTPUT.option("FILE.csv", "Also write the result as a table.")]
Latex = Annotated[Path | None, Topic.OUTPUT.option("FILE.tex", "Also write the result as a LaTeX table.")]
Plot = Annotated[Path, Topic.OUTPUT.option("FILE", "The plot, as .png, .svg or .pdf.")]

Model = Annotated[str, Argument(help=f"nin, yolov2-tiny, vgg16, {_MODEL_FORMS}.")]
ModelOrBundle = Annotated[str, Argument(help="A bundle's folder, or a model as for `profile`.")]
Bottlenecks = Annotated[
    list[Path] | None,
    Topic.SPLIT.option("FILE", "A learned codec from `splitplan compress`. Repeatable.", "--bottleneck"),
]
_SOURCES = "A folder of images, CIFAR-10, a video, a camera (/dev/video0) or an RTSP or HTTP address"
Images = Annotated[str | None, Topic.INPUTS.option("SOURCE", f"{_SOURCES}. Default: {DATA_FOLDER}.")]
Photos = Annotated[
    str | None, Topic.INPUTS.option("SOURCE", "Photos or a video, for a model whose input size follows theirs.")
]
SkipUnchanged = Annotated[
    float | None,
    Topic.DEVICE.option(
        "SHARE", "Give the last answer again while at most this share of the picture has changed, as in 0.01.", min=0
    ),
]
VideoEncoder = Annotated[str, Topic.DEVICE.option("NAME", "FFmpeg's encoder for h264-N, such as h264_v4l2m2m.")]
ClassOrder = Annotated[
    str | None, Topic.INPUTS.option("NAME", "How class folders are numbered: numeric or alphabetical.")
]
Quality = Annotated[
    str | None,
    Topic.MEASUREMENT.option(
        "NAME", "The quality metric: classes, labels, values, span, boxes, masks, embedding or file.py:function."
    ),
]
TrainingSeed = Annotated[
    int, Topic.TRAINING.option("N", "Seeds the initial weights and the order of batches.", min=0, max=2**31)
]
Threads = Annotated[
    int | None, Topic.EXECUTION.option("N", "CPU threads. Default: the choice of torch or onnxruntime.")
]
Engine = Annotated[
    str | None,
    Topic.EXECUTION.option(
        "NAME", "What runs a server's tails: onnxruntime or torch. Default: onnxruntime, wherever it can.", "--engine"
    ),
]
MaxLeakage = Annotated[
    float | None,
    Topic.LIMITS.option(
        "SSIM", "Send only what `profile --leakage` has measured to give away at most this.", min=0, max=1
    ),
]
KeepInputPrivate = Annotated[
    bool, Topic.LIMITS.switch("--keep-input-private", "As --max-leakage 0.5, and never send an input itself.")
]
Slowdown = Annotated[float, Topic.DEVICE.option("FACTOR", "Emulate a device that computes this many times slower.")]
Token = Annotated[
    str | None, Topic.SERVER.option("SECRET", "The secret shared by server and devices.", envvar="SPLITPLAN_TOKEN")
]
Insecure = Annotated[
    bool, Topic.SERVER.switch("--insecure", "Use plain HTTP beyond loopback: others can read the token and the inputs.")
]

Scenario = Annotated[
    Path | None, Argument(help="A YAML file, or city, compressed, mixed, reduced or street. Default: paper.")
]
Solver = Annotated[str, Topic.SOLVER.option("NAME", f"{', '.join(SOLVERS)}, or [LABEL=]file.py:function.")]
Rescore = Annotated[bool, Topic.SCENARIO.switch("--rescore", "Use the plan even if the scenario has changed.")]
Margin = Annotated[
    str | None,
    Topic.SOLVER.option(
        "SHARE",
        "li-gd-plus keeps this share of each deadline as slack. Default: 2%, or 0 under uncertainty or traffic.",
    ),
]
Workers = Annotated[int | None, Topic.EXECUTION.option("N", "Local processes. Default: one a core.", min=1, max=1024)]
DaskScheduler = Annotated[str | None, Topic.EXECUTION.option("ADDRESS", "Run on this Dask cluster instead.")]


@dataclass(frozen=True)
class ModelFlags:
    weights: Annotated[
        Path | None, Topic.MODEL.option("PATH", "A checkpoint (.pt, .safetensors, shards or a folder), or pretrained.")
    ] = None
    weights_key: Annotated[
        str | None, Topic.MODEL.option("KEY", "Which set of weights, where the checkpoint has several.")
    ] = None
    transform_input: Annotated[
        bool | None,
        Topic.MODEL.switch(
            "--transform-input/--no-transform-input",
            "For torchvision's GoogLeNet and Inception v3. Default: on with --weights, as when pretrained.",
            show_default=False,
        ),
    ] = None
    cached_tokens: Annotated[
        int | None, Topic.MODEL.option("N", "Take one decoding step after N tokens, not a prompt.", min=1, max=2**20)
    ] = None
    input_shape: Annotated[
        list[str] | None,
        Topic.MODEL.option("3,32,32", "One sample's shape, as [KEYWORD=]SIZES[:DTYPE]. Repeat for several inputs."),
    ] = None
    normalization: Annotated[
        str | None, Topic.MODEL.option("NAME", "Of the pixels: cifar10, cifar10-alt, imagenet, signed or unit.")
    ] = None
    returns: Annotated[
        str | None, Topic.MODEL.option("NAME", "Return only top-5, next-token, pooled, boxes or file.py:function.")
    ] = None
    resize: Annotated[
        str | None, Topic.MODEL.option("NAME", "How a photo is fitted to the input: crop, pad or stretch.")
    ] = None

    def load(self, model: str, photos: str | None = None) -> "Subject":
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


@dataclass(frozen=True)
class InputFlags:
    data: Images = None
    inputs: Annotated[Path | None, Topic.INPUTS.option("FILE", "Use the arrays in this .npz or .safetensors.")] = None
    count: Annotated[
        int | None,
        Topic.INPUTS.option(
            "N",
            "How many inputs. Default: 10, or 100 in a load test; all with --inputs, --save, --jsonl or a video.",
            min=1,
            max=100_000,
        ),
    ] = None
    class_order: ClassOrder = None

    def __post_init__(self) -> None:
        if self.inputs and self.data:
            raise InputError("give either --data or --inputs")


@dataclass(frozen=True)
class SplitFlags:
    cut: Annotated[
        str | None, Topic.SPLIT.option("NAME", "A cut of the model's profile, or auto to choose one for each request.")
    ] = None
    encoding: Annotated[
        str | None,
        Topic.SPLIT.option("NAME", "float32, int8, webp-90, h264-30, ... Default: float32, unless a plan has one."),
    ] = None
    profile: Annotated[
        Path | None, Topic.SPLIT.option("FILE", "Take the measured encodings and leakages from this profile.")
    ] = None
    bottleneck: Bottlenecks = None


@dataclass(frozen=True)
class ConnectionFlags:
    server: Annotated[
        str,
        Topic.SERVER.option("HOST:PORT", "Where `splitplan serve` listens, or a URL. Beyond loopback, TLS is used."),
    ]
    token: Token = None
    certificate: Annotated[
        Path | None, Topic.SERVER.option("FILE", "A copy of the server's certificate. No other is then accepted.")
    ] = None
    insecure: Insecure = False
    timeout: Annotated[float, Topic.SERVER.option("SECONDS", "For each answer, even without the server.")] = 10


@dataclass(frozen=True)
class LinkFlags:
    uplink_mbps: Annotated[float | None, Topic.LINK.option("MBIT/S", "The uplink's rate, to plan for or emulate.")] = (
        None
    )
    trace: Annotated[
        Path | None,
        Topic.LINK.option("FILE", "A bandwidth trace in its place: a table of times and rates, Mahimahi's or Sabre's."),
    ] = None
    trace_units: Annotated[
        str | None, Topic.LINK.option("ms,kbit/s", "The units of the trace's columns, where their names do not say.")
    ] = None

    def load_trace(self) -> "traces.Trace | None":
        from splitcore import traces

        if self.trace_units and not self.trace:
            raise InputError("--trace-units describes --trace, which is missing")
        return traces.Trace.load(self.trace, self.trace_units) if self.trace else None


@dataclass(frozen=True)
class LimitFlags:
    max_accuracy_drop: Annotated[
        float | None, Topic.LIMITS.option("SHARE", "Allow lossy encodings that lose at most this; 0.01 is one point.")
    ] = None
    max_leakage: MaxLeakage = None
    keep_input_private: KeepInputPrivate = False
    deadline_ms: Annotated[
        float | None, Topic.LIMITS.option("MS", "The longest time from a request's start to its answer.")
    ] = None


@dataclass(frozen=True)
class FleetFlags:
    devices: Annotated[
        str | None,
        Topic.FLEET.option("N|FILE.csv", "How many devices share the server, or a table with a row for each."),
    ] = None
    arrivals: Annotated[
        str | None, Topic.FLEET.option("NAME", "The arrival process: periodic, the default, or poisson.")
    ] = None
    shared_uplink: Annotated[bool, Topic.FLEET.switch("--shared-uplink", "All devices upload over one link.")] = False
    skip_unchanged: SkipUnchanged = None

    @property
    def count(self) -> int | None:
        """None unless --devices is a number."""
        return int(self.devices) if self.devices and re.fullmatch(r"\s*[-+]?[0-9]{1,18}\s*", self.devices) else None

    def load(self, link: LinkFlags, limits: LimitFlags, **keys: Any) -> "list[Device]":
        """The `keys` are a `Device`'s, and None where no flag gave them. In a table, flags fill the empty cells."""
        from optimizer.fleets.devices import Device, read_devices

        keys |= vars(link) | vars(limits) | {"arrivals": self.arrivals, "trace": link.trace and str(link.trace)}
        given = without_none(keys | {"skip_unchanged": self.skip_unchanged})
        if self.count is None:
            return read_devices(str(self.devices), given)
        if lacking := [flag_of(key) for key in ("frame_rate_hz", "deadline_ms") if key not in given]:
            raise InputError(f"--devices needs {' and '.join(lacking)}")
        return [Device.parse(given | {"count": self.count})]


@dataclass(frozen=True)
class ScenarioFlags:
    model: Annotated[
        str | None, Topic.SCENARIO.option("MODEL", "Give every user this model or profile.", "--model")
    ] = None
    settings: Annotated[
        list[str] | None,
        Topic.SCENARIO.option("KEY=VALUE", "Change a scenario key, as in radio.aps=3. Repeatable.", "--set"),
    ] = None


@dataclass(frozen=True)
class SolverFlags:
    seed: Annotated[
        int | None, Topic.SOLVER.option("N", "The solver's seed. `--set seed=N` redraws the network too.")
    ] = None
    time_limit: Annotated[
        float | None, Topic.SOLVER.option("SECONDS", "Return the best plan so far after this long.")
    ] = None
    margin: Margin = None
    threads: Annotated[
        int | None, Topic.SOLVER.option("N", "Default: one a core. The plan does not depend on it.", min=1, max=1024)
    ] = None
    tight_bound: Annotated[
        bool, Topic.SOLVER.switch("--tight-bound", "Count interference in the lower bound. It is far slower.")
    ] = False

    def keywords(self, margin: float | None) -> dict[str, Any]:
        """For `solve`. `margin` is the flag's, as a number."""
        return {"seed": self.seed, "time_limit_s": self.time_limit, "margin": margin, "threads": self.threads}


@dataclass(frozen=True)
class PlanLimitFlags:
    max_late: Annotated[str | None, Topic.LIMITS.option("SHARE", "The most that may be late, as 0.01 or 1%.")] = None
    max_energy_j: Annotated[float | None, Topic.LIMITS.option("J", "The most energy for a request, on average.")] = None
    max_device_energy_j: Annotated[float | None, Topic.LIMITS.option("J", "The same, on the device alone.")] = None
    max_latency_ms: Annotated[float | None, Topic.LIMITS.option("MS", "The longest mean latency.")] = None

    def stated(self) -> dict[str, Any]:
        from optimizer.scenarios.values import parse_share

        with located("--max-late"):
            return without_none(vars(self) | {"max_late": parse_share(self.max_late)})


@dataclass(frozen=True)
class ReplayFlags:
    """Each is short for `--set traffic.KEY=VALUE`."""

    seconds: Annotated[
        float | None,
        Topic.SIMULATION.option(
            "S", "Replay the scenario's `traffic` for this long. Default: its tracks, or about 30."
        ),
    ] = None
    replan_s: Annotated[
        float | None, Topic.SIMULATION.option("S", "In the replay, ask the solver for a new plan this often.")
    ] = None
    plan_delay_ms: Annotated[
        float | None, Topic.SIMULATION.option("MS", "A new plan takes effect this much later. Default: 100.")
    ] = None
