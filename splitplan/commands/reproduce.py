from pathlib import Path
from typing import Annotated

from typer import Argument

from splitcore.errors import unknown
from splitcore.shipped import shipped_folder
from splitplan.commands import options
from splitplan.commands.options import Topic
from splitplan.commands.sweep import finish, run_experiment

_OF_THE_PAPER = "density", "finish-time", "models", "qoe-level", "relative-finish-time", "subchannels", "workload"


def paper_experiments() -> dict[str, Path]:
    return {name: shipped_folder("experiments") / f"{name}.yaml" for name in _OF_THE_PAPER}


def reproduce(
    experiments: Annotated[list[str] | None, Argument(help="Only these experiments, such as models.")] = None,
    full: Annotated[bool, Topic.SCENARIO.switch("--full", "The paper's network, not the reduced one.")] = False,
    workers: options.Workers = None,
    scheduler: options.DaskScheduler = None,
    out: Annotated[Path | None, Topic.OUTPUT.option("DIR", "Default: results/paper, or results/paper-full.")] = None,
    json: options.Json = False,
) -> None:
    """Redraw Figures 6 to 19 of the ERA paper."""
    files = paper_experiments()
    for name in set(experiments or ()) - set(files):
        raise unknown("experiment", name, files)
    folder = out or options.RESULTS_FOLDER / ("paper" + "-full" * full)
    names = experiments or files
    margin = "0"  # the paper has none, so its solver is compared with ours on the cost alone
    finish([run_experiment(files[x], folder / x, folder, full, workers, scheduler, margin) for x in names], json)
