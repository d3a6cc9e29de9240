from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument

from optimizer.solvers import DEFAULT, find_solver
from splitcore.errors import located
from splitplan import terminal
from splitplan.commands import options
from splitplan.commands.options import ReplayFlags, ScenarioFlags, Topic

if TYPE_CHECKING:
    from optimizer.plans.monte_carlo import Simulation
    from optimizer.plans.replay_schema import Replay
    from optimizer.problems.problem import Problem

_USERS_SHOWN = 5


def simulate(
    scenario: Annotated[Path, Argument(help="A scenario's YAML file or name, with `traffic` or `uncertainty`.")],
    plan: Annotated[Path | None, Argument(help="Any solver's plan for it. Without one, --solver makes it.")] = None,
    *,
    changes: ScenarioFlags,
    rescore: options.Rescore = False,
    solver: Annotated[
        str | None, Topic.SOLVER.option("NAME", f"A solver, or file.py:function. Default: the plan's, or {DEFAULT}.")
    ] = None,
    traffic: ReplayFlags,
    draws: Annotated[
        int | None, Topic.SIMULATION.option("N", "Monte Carlo samples of the scenario's `uncertainty`. Default: 1000.")
    ] = None,
    seed: Annotated[int | None, Topic.SIMULATION.option("N", "The simulation's seed. Default: the scenario's.")] = None,
    report: options.Report = None,
    csv: Annotated[
        Path | None,
        Topic.OUTPUT.option("FILE.csv", "Also write a row for each request or, for Monte Carlo, each user."),
    ] = None,
    users_csv: Annotated[Path | None, Topic.OUTPUT.option("FILE.csv", "Also write a row for each user.")] = None,
    json: options.Json = False,
) -> None:
    """Replay a plan over time, or test it by Monte Carlo."""
    from optimizer import simulation
    from optimizer.costs.evaluator import check_feasible
    from optimizer.plans.conversion import to_decision
    from optimizer.plans.replay_schema import Replay
    from optimizer.plans.schema import Plan
    from optimizer.scenarios.schema import Scenario
    from splitcore.files.table import write_table
    from splitplan.commands.scenario_inputs import check_same_scenario, load_problem
    from splitplan.reports.plan_text import groups_grid

    def check(stated: Scenario) -> None:
        simulation.check_simulation(stated, draws, bool(csv and stated.traffic))

    stored = plan and Plan.load(plan)
    with terminal.stdout_kept_clean():
        if solver:
            find_solver(solver)
        problem = load_problem(scenario, changes, [] if stored else [solver or DEFAULT], traffic, check)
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
        _show_monte_carlo(problem, result)
    if not json and (groups := groups_grid({result.solver: result.groups})):
        terminal.show_table(groups, after_table=True)
    for path in filter(None, (users_csv, None if isinstance(result, Replay) else csv)):
        write_table(path, list(type(result.users[0]).model_fields), map(dict, result.users))
    if csv and isinstance(result, Replay):
        table = result.request_table or {}
        write_table(csv, list(table), (dict(zip(table, row, strict=True)) for row in zip(*table.values(), strict=True)))
    if report:
        from splitplan.reports.simulation_page import write_simulation_page

        write_simulation_page(report, problem, result)
    terminal.wrote(csv, users_csv, report)


def _show_monte_carlo(problem: "Problem", result: "Simulation") -> None:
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
