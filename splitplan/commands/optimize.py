from contextlib import nullcontext
from pathlib import Path
from typing import Annotated, Any

from typer import Exit

from optimizer.solvers import DEFAULT, find_solver
from splitcore.errors import InputError
from splitplan import terminal
from splitplan.commands import options
from splitplan.commands.options import PlanLimitFlags, ScenarioFlags, SolverFlags, Topic
from splitplan.commands.outputs import reserve, unfinished

_PLAN = options.RESULTS_FOLDER / "plan.json"


def optimize(
    scenario: options.Scenario = None,
    *,
    changes: ScenarioFlags,
    solver: options.Solver = DEFAULT,
    beside: Annotated[
        str | None, Topic.SOLVER.option("SOLVER", "Also run this solver, such as li-gd, and show its figures.")
    ] = None,
    start: Annotated[Path | None, Topic.SOLVER.option("PLAN", "Warm-start from this earlier plan.")] = None,
    search: SolverFlags,
    minimize: Annotated[
        str | None,
        Topic.LIMITS.option("NAME", "energy, device-energy, latency or units. Default: the scenario's cost."),
    ] = None,
    limits: PlanLimitFlags,
    out: Annotated[Path, Topic.OUTPUT.option("FILE", "Where to write the plan.")] = _PLAN,
    report: options.Report = None,
    csv: options.Csv = None,
    json: options.Json = False,
) -> None:
    """Choose each user's cut, subchannels, powers and edge units."""
    from optimizer.planner import solve
    from optimizer.plans.schema import PlannedUser
    from optimizer.questions import limits as within_limits
    from splitcore.files.table import write_table
    from splitplan.commands.scenario_inputs import load_margin, load_problem, replay_again
    from splitplan.reports.plan_text import beside_grid, plan_grids, plan_lines

    others, stated, unmet = [beside] if beside and beside.lower() != solver.lower() else [], limits.stated(), None
    if limited := bool(minimize or within_limits.parse_limits(stated)):
        within_limits.objective_named(minimize or "cost")
        options.refuse("does not go with --minimize or a limit", start=start, tight_bound=search.tight_bound or None)
    with terminal.stdout_kept_clean():
        for name in (solver, *others):
            find_solver(name)  # a typo should not have to wait for a profile
        settings = search.keywords(load_margin(search.margin, [solver, *others]))
        problem = load_problem(scenario, changes, [solver, *others])
        try:
            with terminal.progress() as progress:
                if limited:
                    plan = within_limits.minimize(
                        problem, minimize or "cost", stated, solver, progress=progress, **settings
                    )
                else:
                    certify: Any = "tight" if search.tight_bound else True
                    plan = solve(problem, solver, start=start, progress=progress, certify=certify, **settings)
        except within_limits.LimitsNotMet as error:
            # It must not pass for a plan that meets them.
            plan, unmet, others = error.plan, error, []
            if out.is_file() or not out.exists():  # not such as /dev/null
                out = reserve(out.with_stem(f"{out.stem}-nearest"))
        interrupted, plans = plan.status == "interrupted", [plan]
        plan.save(out := unfinished(out) if interrupted else out)
        for name in () if interrupted else others:
            try:
                with terminal.progress(prefix=f"{name}: ") as progress:
                    plans.append(solve(problem, name, progress=progress, certify=False, **settings))
            except InputError as error:
                terminal.note(f"warning: {name} has no plan to show: {error}")
    if json:
        terminal.show_json(plan.model_dump())
    else:
        terminal.show("\n".join(plan_lines(problem, plan)))
        for index, grid in enumerate(plan_grids(plan)):
            terminal.show_table(grid, after_table=index > 0)
    if len(plans) > 1:
        with terminal.stdout_kept_clean() if json else nullcontext():
            terminal.show_table(beside_grid(plans), after_table=not json)
    if interrupted or unmet:
        terminal.wrote(out)
        if unmet:
            terminal.note(f"error: {unmet}")
        raise Exit(options.INTERRUPTED if interrupted else options.NOT_MET)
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
