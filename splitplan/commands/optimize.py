from contextlib import nullcontext
from pathlib import Path
from typing import Annotated

from typer import Exit

from optimizer.solvers import DEFAULT, SOLVERS
from splitcore.errors import InputError
from splitplan import terminal
from splitplan.commands import options
from splitplan.commands.options import ScenarioFlags, SolverFlags, Topic
from splitplan.commands.outputs import unfinished

_PLAN = options.RESULTS_FOLDER / "plan.json"


def optimize(
    scenario: options.Scenario = None,
    *,
    changes: ScenarioFlags,
    solver: Annotated[str, Topic.SOLVER.option("NAME", f"{', '.join(SOLVERS)}, or file.py:function.")] = DEFAULT,
    beside: Annotated[
        str | None, Topic.SOLVER.option("SOLVER", "Also run this solver, such as li-gd, and show its figures.")
    ] = None,
    start: Annotated[Path | None, Topic.SOLVER.option("PLAN", "Warm-start from this earlier plan.")] = None,
    search: SolverFlags,
    out: Annotated[Path, Topic.OUTPUT.option("FILE", "Where to write the plan.")] = _PLAN,
    report: options.Report = None,
    csv: options.Csv = None,
    json: options.Json = False,
) -> None:
    """Choose each user's cut, subchannels, powers and edge units."""
    from optimizer.plans.schema import PlannedUser
    from splitcore.files.table import write_table
    from splitplan.commands.scenario_inputs import prepare_to_solve, replay_again
    from splitplan.reports.plan_text import beside_grid, cut_grid, plan_lines

    others = [beside] if beside and beside.lower() != solver.lower() else []
    with terminal.stdout_kept_clean():
        problem, solve = prepare_to_solve(scenario, changes, [solver, *others], search)
        with terminal.progress() as progress:
            plan = solve(solver, start=start, progress=progress, certify="tight" if search.tight_bound else True)
        interrupted, plans = plan.status == "interrupted", [plan]
        plan.save(out := unfinished(out) if interrupted else out)
        for name in () if interrupted else others:
            try:
                with terminal.progress(prefix=f"{name}: ") as progress:
                    plans.append(solve(name, progress=progress, certify=False))
            except InputError as error:
                terminal.note(f"warning: {name} has no plan to show: {error}")
    if json:
        terminal.show_json(plan.model_dump())
    else:
        terminal.show("\n".join(plan_lines(problem, plan)))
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
                replays.append(replay_again(problem, plan, solver, search, progress))
        write_plan_page(report, problem, [plan], replays)
    terminal.wrote(out, csv, report)
    if plans[-1].status == "interrupted":
        raise Exit(options.INTERRUPTED)
