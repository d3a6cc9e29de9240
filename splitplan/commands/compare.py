from typing import Annotated

from typer import Exit

from optimizer.solvers import SOLVERS
from splitcore.errors import InputError
from splitplan import terminal
from splitplan.commands import options
from splitplan.commands.options import ReplayFlags, ScenarioFlags, SolverFlags, Topic
from splitplan.commands.outputs import unfinished

_USUAL = [name for name in SOLVERS if name not in ("gd", "neurosurgeon-energy")]


def compare(
    scenario: options.Scenario = None,
    *,
    changes: ScenarioFlags,
    solver: Annotated[
        list[str] | None,
        Topic.SOLVER.option(
            "NAME", f"Repeat, or join by commas. Default: {', '.join(_USUAL)}.", "--solver", "--solvers"
        ),
    ] = None,
    search: SolverFlags,
    traffic: ReplayFlags,
    report: options.Report = None,
    csv: options.Csv = None,
    json: options.Json = False,
) -> None:
    """Run several solvers on one scenario, side by side."""
    from optimizer.plans.schema import Plan
    from splitcore.files.table import write_table
    from splitplan.commands.scenario_inputs import prepare_to_solve, replay_again
    from splitplan.reports.plan_text import at_these_aps, comparison_grid, comparison_lines

    names = list(dict.fromkeys(name.strip() for listed in solver or _USUAL for name in listed.split(",")))
    plans: list[Plan] = []
    faults, replays, interrupted = [], [], False
    with terminal.stdout_kept_clean():
        problem, solve = prepare_to_solve(scenario, changes, names, search, traffic)
        for name in names:
            try:
                with terminal.progress(prefix=f"{name}: ") as progress:
                    plan = solve(name, progress=progress, certify="tight" if search.tight_bound and not plans else True)
                    if report and plan.expected and problem.traffic:
                        replays.append(replay_again(problem, plan, name, search, progress))
                    plans.append(plan)
            except InputError as error:  # the other solvers' rows are still worth having
                faults.append(f"{name}: {error}")
                continue
            (plan.snapshot or plan).lower_bound = (plans[0].snapshot or plans[0]).lower_bound
            if interrupted := plan.status == "interrupted":
                kept = "it has no replay, and so no row" if plan.snapshot else "its row is its best plan so far"
                terminal.note(f"Interrupted during {name}; {kept}.")
                plans = [each for each in plans if each.summary]
                csv, report = csv and unfinished(csv), report and unfinished(report)
                break
    if not plans:
        raise Exit(options.INTERRUPTED) if interrupted else InputError(faults[0])
    keys = {"solver", "status", "cost", "lower_bound", "solve_s"}
    rows = [plan.model_dump(include=keys) | dict(plan.summary or {}) | plan.expected_columns for plan in plans]
    if problem.traffic:
        rows = [row | plan.interval_columns for row, plan in zip(rows, plans, strict=True)]
    if json:
        terminal.show_json(rows)
    else:
        terminal.show_table(comparison_grid(plans))
        if (bound := plans[0].lower_bound) is not None:
            terminal.show(f"No plan{at_these_aps(plans[0])} can cost less than {bound:.4f}.")
        terminal.show("\n".join(comparison_lines(problem, plans)))
    if csv:
        write_table(csv, list(rows[0]), rows)
    if report:
        from splitplan.reports.plan_page import write_plan_page

        write_plan_page(report, problem, plans, replays)
    terminal.wrote(csv, report)
    if interrupted:
        raise Exit(options.INTERRUPTED)
    if faults:
        raise InputError("\n".join(faults))
