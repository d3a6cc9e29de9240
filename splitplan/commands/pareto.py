from pathlib import Path
from typing import Annotated

from typer import Exit

from optimizer.solvers import BESIDE, DEFAULT
from splitcore.errors import InputError
from splitplan import terminal
from splitplan.commands import options
from splitplan.commands.options import ScenarioFlags, SolverFlags, Topic
from splitplan.commands.outputs import reserve, unfinished

_PLOT = options.RESULTS_FOLDER / "pareto.png"


def pareto(
    scenario: options.Scenario = None,
    *,
    changes: ScenarioFlags,
    solver: options.Solver = DEFAULT,
    points: Annotated[int, Topic.SOLVER.option("N", "How many plans to look for.", min=2, max=1000)] = 20,
    beside: Annotated[
        str, Topic.SOLVER.option("NAMES", 'Solvers to draw beside the front, joined by commas; "" for none.')
    ] = ",".join(BESIDE),
    search: Annotated[SolverFlags, {"tight_bound"}],
    plans: Annotated[Path | None, Topic.OUTPUT.option("DIR", "Also save each point's plan, as 1.json, ...")] = None,
    plot: options.Plot = _PLOT,
    csv: options.Csv = None,
    latex: options.Latex = None,
    json: options.Json = False,
) -> None:
    """Find the front of latency, energy and late share."""
    from optimizer.questions import front as fronts
    from splitcore.files.table import write_table
    from splitplan.commands.scenario_inputs import load_margin, load_problem, solver_names
    from splitplan.reports.figures import check_format, save, styled
    from splitplan.reports.latex import write_latex
    from splitplan.reports.question_plots import front_figure
    from splitplan.reports.question_text import point_record, points_grid

    check_format(plot)
    files = [reserve(plans / f"{number}.json", "--plans") for number in range(1, points + 1)] if plans else []
    if plans and (stale := plans / f"{points + 1}.json").exists():
        raise InputError(f"{stale} would pass for a part of this front; give --plans another folder")
    with terminal.stdout_kept_clean():
        others = [name for name in solver_names([beside]) if name.lower() != solver_names([solver])[0].lower()]
        margin, problem = load_margin(search.margin, [solver]), load_problem(scenario, changes, [solver, *others])
        with terminal.progress() as progress:
            settings = search.keywords(margin)
            front = fronts.pareto(problem, solver, points=points, beside=others, progress=progress, **settings)
    if interrupted := front.status == "interrupted":
        plot, csv, latex, *files = (path and unfinished(path) for path in (plot, csv, latex, *files))  # type: ignore[assignment]
    for plan, file in zip(front.plans, files, strict=False):
        plan.save(file)
    for file in files[len(front.plans) :]:  # an earlier front's, which this one replaces
        file.unlink(missing_ok=True)
    found = [point_record(plan, str(number)) for number, plan in enumerate(front.plans, 1)]
    compared = [point_record(plan, plan.solver) for plan in front.beside]
    if json:
        terminal.show_json({"status": front.status, "points": found, "beside": compared})
    else:
        stopped = "" if front.status == "finished" else f" ({front.status}: those so far)"
        terminal.show(f"{front.plans[0].solver}: {len(found)} plans that no other of its plans beats{stopped}")
        terminal.show_table(points_grid(found + compared))
    if csv:
        write_table(csv, list(found[0]), found + compared)
    if latex:
        write_latex(latex, ["point"], found + compared)
    with styled():
        save(front_figure(front), plot)
    terminal.wrote(plans, csv, latex, plot)
    if interrupted:
        raise Exit(options.INTERRUPTED)
