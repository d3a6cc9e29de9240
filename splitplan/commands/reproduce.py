from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from splitcore.shipped import shipped_folder
from splitplan.commands import options
from splitplan.commands.sweep import finish, run_experiment


def experiments_folder() -> Path:
    return shipped_folder("experiments")


def reproduce(
    experiments: Annotated[list[str] | None, Argument(help="Only these experiments, such as models.")] = None,
    full: Annotated[bool, Option("--full", help="The paper's network, not the reduced one.")] = False,
    out: Annotated[Path | None, Option(metavar="DIR", help="Default: results/paper, or results/paper-full.")] = None,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    json: options.Json = False,
) -> None:
    """Redraw the paper's Figures 6 to 19."""
    from splitcore.errors import unknown

    files = {file.stem: file for file in sorted(experiments_folder().glob("*.yaml"))}
    for name in set(experiments or ()) - set(files):
        raise unknown("experiment", name, files)
    folder = out or options.RESULTS_FOLDER / ("paper" + "-full" * full)
    names = experiments or files
    margin = "0"  # the paper has none, so its solver is compared with ours on the cost alone
    finish([run_experiment(files[x], folder / x, folder, full, workers, scheduler, margin) for x in names], json)
