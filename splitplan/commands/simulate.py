from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from optimizer.solvers import DEFAULT, find_solver
from splitplan import terminal
from splitplan.commands import options

if TYPE_CHECKING:
    from optimizer.plans.monte_carlo import Simulation
    from optimizer.plans.replay_schema import Replay
    from optimizer.problems.problem import Problem

_USERS_SHOWN = 5


def simulate(
    scenario: Annotated[Path, Argument(help="A scenario's YAML file or name, with `traffic` or `uncertainty`.")],
    plan: Annotated[Path | None, Argument(help="Any solver's plan for it. Without one, --solver makes it.")] = None,
    draws: Annotated[
        int | None, Option(metavar="N", help="How many worlds to draw, for one snapshot. Default: 1000.")
    ] = None,
    seed: Annotated[int | None, Option(metavar="N", help="The seed of what is drawn. Default: the scenario's.")] = None,
    model: options.ModelOverride = None,
    settings: options.Settings = None,
    rescore: options.Rescore = False,
    report: options.Report = None,
    csv: Annotated[
        Path | None, Option(metavar="FILE.csv", help="Also write a row for each request or, for draws, each user.")
    ] = None,
    json: options.Json = False,
    seconds: options.Seconds = None,
    solver: Annotated[
        str | None,
        Option(metavar="NAME", help=f"A solver, or file.py:function. Default: the plan's, or {DEFAULT}."),
    ] = None,
    replan_s: options.ReplanS = None,
    plan_delay_ms: options.PlanDelayMs = None,
    users_csv: Annotated[Path | None, Option(metavar="FILE.csv", help="Also write a row for each user.")] = None,
) -> None:
    """Replay a plan over time, or over draws of its uncertainty."""
    from optimizer import simulation
    from optimizer.costs.evaluator import check_feasible
    from optimizer.plans.conversion import to_decision
    from optimizer.plans.replay_schema import Replay
    from optimizer.plans.schema import Plan
    from optimizer.scenarios.schema import Scenario
    from splitcore.errors import located
    from splitcore.files.table import write_table
    from splitplan.commands.scenario_inputs import check_same_scenario, load_problem, time_settings

    def check(stated: Scenario) -> None:
        simulation.check_simulation(stated, draws, bool(csv and stated.traffic))

    stored = plan and Plan.load(plan)
    settings = time_settings(settings, seconds, replan_s, plan_delay_ms)
    with terminal.stdout_kept_clean():
        if solver:
            find_solver(solver)
        problem = load_problem(scenario, model, settings, [] if stored else [solver or DEFAULT], check=check)
        if stored:
            with located(plan):
                check_same_scenario(stored, problem, scenario, rescore)
                check_feasible(problem, to_decision(problem, stored))
        with terminal.progress() as progress:
            asked: dict[str, Any] = {"draws": draws, "solver": solver, "keep_requests": bool(csv and problem.traffic)}
            result: Simulation | Replay = simulation.simulate(problem, stored, seed=seed, progress=progress, **asked)
    if json:
        terminal.show_json(result.model_dump())
    elif isinstance(result, Replay):
        _show_replay(result)
    else:
        _show_draws(problem, result)
    for path in filter(None, (users_csv, None if isinstance(result, Replay) else csv)):
        write_table(path, list(type(result.users[0]).model_fields), map(dict, result.users))
    if csv and isinstance(result, Replay):
        _write_requests(csv, result)
    if report:
        _write_report(report, problem, result)
    terminal.wrote(csv, users_csv, report)


def _show_draws(problem: "Problem", result: "Simulation") -> None:
    from splitplan.reports.simulation_text import planned_against_simulated, riskiest_users, simulation_lines

    terminal.show("\n".join(simulation_lines(problem, result)))
    terminal.show_table(planned_against_simulated(result))
    terminal.show("The users most often late:")
    terminal.show_table(riskiest_users(result, _USERS_SHOWN))


def _show_replay(result: "Replay") -> None:
    from splitplan.reports import simulation_text

    terminal.show("\n".join(simulation_text.replay_lines(result)))
    terminal.show_table(simulation_text.planned_against_replayed(result))
    terminal.show(simulation_text.late_stage_line(result))
    terminal.show_table(simulation_text.stage_grid(result))
    if result.late_share:
        terminal.show("The users most often late:")
        terminal.show_table(simulation_text.latest_users(result, _USERS_SHOWN))


def _write_requests(path: Path, result: "Replay") -> None:
    from splitcore.files.table import write_table

    table = result.request_table or {}
    write_table(path, list(table), (dict(zip(table, row, strict=True)) for row in zip(*table.values(), strict=True)))


def _write_report(path: Path, problem: "Problem", result: "Replay | Simulation") -> None:
    from optimizer.plans.replay_schema import Replay
    from splitplan.reports.simulation_page import write_replay_page, write_simulation_page

    if isinstance(result, Replay):
        write_replay_page(path, problem, result)
    else:
        write_simulation_page(path, problem, result)
