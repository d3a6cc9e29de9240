from itertools import chain
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Exit

from splitcore.errors import located
from splitplan import terminal
from splitplan.commands import options
from splitplan.commands.options import Topic
from splitplan.commands.outputs import reserve

_FAILURES_SHOWN = 10


def sweep(
    experiment: Annotated[Path, Argument(help="An experiment's YAML file, or a shipped one's name.")],
    full: Annotated[bool, Topic.SCENARIO.switch("--full", "Apply the experiment's `full` keys.")] = False,
    margin: options.Margin = None,
    workers: options.Workers = None,
    scheduler: options.DaskScheduler = None,
    out: Annotated[
        Path | None, Topic.OUTPUT.option("DIR", "For the table and plots. Default: results/EXPERIMENT.")
    ] = None,
    json: options.Json = False,
) -> None:
    """Vary scenario keys over solvers, models and seeds. Run it again to resume."""
    folder = out or options.RESULTS_FOLDER / (experiment.stem + "-full" * full)
    finish(run_experiment(experiment, folder, folder, full, workers, scheduler, margin), json)


def run_experiment(
    path: Path,
    folder: Path,
    plot_folder: Path,
    full: bool,
    workers: int | None,
    scheduler: str | None,
    margin: str | None,
) -> dict[str, Any]:
    from optimizer.sweeps.experiment import load_experiment
    from optimizer.sweeps.points import expand
    from optimizer.sweeps.runner import TABLE, run_points
    from optimizer.sweeps.statistics import means_over_seeds
    from splitcore.files.table import write_table
    from splitplan.commands.scenario_inputs import load_margin, profile_built_in
    from splitplan.reports.latex import write_latex
    from splitplan.reports.sweep_plots import draw_plots

    means_csv, means_tex, _ = (reserve(folder / name) for name in ("means.csv", "means.tex", TABLE))
    experiment = load_experiment(path, full)
    with located(path):
        points = expand(experiment.with_margin(load_margin(margin, experiment.solvers)), profile_built_in)
    with terminal.progress(prefix=f"{path.stem}: ") as progress:
        result = run_points(points, folder, workers, scheduler, progress)
    for row in result.failures[:_FAILURES_SHOWN]:
        place = ", ".join(f"{key} = {value}" for key, value in row.items() if key != "error")
        terminal.note(f"failed: {place}: {row['error']}")
    means = means_over_seeds(result.rows, list(experiment.axes))
    write_table(means_csv, list(dict.fromkeys([*experiment.axes, *chain(*means)])), means)
    write_latex(means_tex, list(experiment.axes), means)
    return {
        "experiment": path.stem,
        "points": len(result.rows),
        "reused": result.reused,
        "failed": len(result.failures),
        "table": str(result.table),
        "means": [str(means_csv), str(means_tex)],
        "plots": [str(plot) for plot in draw_plots(experiment, result.rows, plot_folder)],
    }


def finish(outcome: dict[str, Any] | list[dict[str, Any]], json: bool) -> None:
    """Print what was written. The exit status is 1 if any point failed."""
    outcomes = outcome if isinstance(outcome, list) else [outcome]
    if json:
        terminal.show_json(outcome)
    for each in [] if json else outcomes:
        terminal.show(
            "{experiment}: {points:,} points, {reused:,} from an earlier run, {failed:,} failed".format(**each)
        )
        terminal.show("\n".join(f"  {file}" for file in (each["table"], *each["means"], *each["plots"])))
    if any(each["failed"] for each in outcomes):
        raise Exit(1)
