from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import Annotated

from typer import Exit, Option

from optimizer.solvers import DEFAULT, SOLVERS, find_solver
from splitcore.errors import InputError
from splitplan import terminal
from splitplan.commands import options
from splitplan.commands.outputs import unfinished


def optimize(
    scenario: options.Scenario = None,
    model: options.ModelOverride = None,
    solver: Annotated[str, Option(metavar="NAME", help=f"{', '.join(SOLVERS)}, or file.py:function.")] = DEFAULT,
    settings: options.Settings = None,
    seed: options.Seed = None,
    time_limit: options.TimeLimit = None,
    start: Annotated[Path | None, Option(metavar="PLAN", help="Adapt this earlier plan to the scenario.")] = None,
    out: Annotated[Path, Option(metavar="FILE", help="Where to write the plan.")] = options.RESULTS_FOLDER
    / "plan.json",
    report: options.Report = None,
    csv: options.Csv = None,
    json: options.Json = False,
    margin: options.Margin = None,
    threads: options.SolverThreads = None,
    tight_bound: options.TightBound = False,
    beside: Annotated[
        str | None, Option(metavar="SOLVER", help="Also run this solver, such as li-gd, and show its figures.")
    ] = None,
) -> None:
    """Choose each user's cut, subchannels, powers and edge units."""
    from optimizer.planner import solve
    from optimizer.plans.schema import PlannedUser
    from splitcore.files.table import write_table
    from splitplan.commands.scenario_inputs import load_margin, load_problem, replay_again
    from splitplan.reports.plan_text import beside_grid, cut_grid, plan_lines, reference_lines, scenario_lines

    others = [beside] if beside and beside.lower() != solver.lower() else []
    with terminal.stdout_kept_clean():
        for name in (solver, *others):
            find_solver(name)  # a typo should not have to wait for a profile
        share = load_margin(margin, [solver, *others])
        problem = load_problem(scenario, model, settings, [solver, *others])
        solved = partial(solve, problem, seed=seed, time_limit_s=time_limit, margin=share, threads=threads)
        with terminal.progress() as progress:
            plan = solved(solver, start=start, progress=progress, certify="tight" if tight_bound else True)
        interrupted, plans = plan.status == "interrupted", [plan]
        plan.save(out := unfinished(out) if interrupted else out)
        for name in () if interrupted else others:
            try:
                with terminal.progress(prefix=f"{name}: ") as progress:
                    plans.append(solved(name, progress=progress, certify=False))
            except InputError as error:
                terminal.note(f"warning: {name} has no plan to show: {error}")
    if json:
        terminal.show_json(plan.model_dump())
    else:
        terminal.show("\n".join(plan_lines(plan) + scenario_lines(problem, plan) + reference_lines(problem)))
        terminal.show_table(cut_grid(plan))
    if len(plans) > 1:
        with terminal.stdout_kept_clean() if json else nullcontext():
            terminal.show_table(beside_grid(plans), after_table=not json)
    if interrupted:
        terminal.wrote(out)
        raise Exit(options.INTERRUPTED)
    if csv:
        write_table(csv, list(PlannedUser.model_fields), map(dict, plan.users))
    if report:
        from splitplan.reports.plan_page import write_plan_page

        replays = []
        if problem.traffic and plan.expected:
            with terminal.stdout_kept_clean(), terminal.progress() as progress:
                replays.append(replay_again(problem, plan, solver, seed, time_limit, progress))
        write_plan_page(report, problem, [plan], replays)
    terminal.wrote(out, csv, report)
    if plans[-1].status == "interrupted":
        raise Exit(options.INTERRUPTED)
