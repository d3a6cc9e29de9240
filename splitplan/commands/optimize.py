from pathlib import Path
from typing import Annotated

from typer import Option

from optimizer.solvers import DEFAULT, SOLVERS, find_solver
from splitplan import terminal
from splitplan.commands import options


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
) -> None:
    """Choose each user's cut, subchannels, powers and edge units."""
    from optimizer.plans.schema import PlannedUser
    from optimizer.solving import solve
    from splitcore.table import write_table
    from splitplan.reports.plan_hints import scenario_lines
    from splitplan.reports.plan_text import cut_grid, plan_lines, reference_lines
    from splitplan.scenario_inputs import load_margin, load_problem

    with terminal.stdout_kept_clean():
        find_solver(solver)  # a typo should not have to wait for a profile
        share = load_margin(margin, [solver])
        problem = load_problem(scenario, model, settings, [solver])
        with terminal.progress() as progress:
            plan = solve(
                problem,
                solver,
                seed=seed,
                time_limit_s=time_limit,
                start=start,
                progress=progress,
                margin=share,
                threads=threads,
                certify="tight" if tight_bound else True,
            )
    plan.save(out)
    if json:
        terminal.show_json(plan.model_dump())
    else:
        terminal.show("\n".join(plan_lines(plan) + scenario_lines(problem, plan) + reference_lines(problem)))
        terminal.show_table(cut_grid(plan))
    if csv:
        write_table(csv, list(PlannedUser.model_fields), map(dict, plan.users))
    if report:
        from splitplan.reports.plan_page import write_plan_page

        write_plan_page(report, problem, [plan])
    terminal.wrote(out, csv, report)
