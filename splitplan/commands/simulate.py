from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from splitplan import terminal
from splitplan.commands import options

_USERS_SHOWN = 5


def simulate(
    scenario: Annotated[Path, Argument(help="A scenario's YAML file or name, with `uncertainty` in it or in --set.")],
    plan: Annotated[Path, Argument(help="Any solver's plan for it, made with that uncertainty or not.")],
    draws: Annotated[int, Option(metavar="N", help="How many worlds to draw.")] = 1000,
    seed: Annotated[int | None, Option(metavar="N", help="The draws' seed. Default: the scenario's.")] = None,
    model: options.ModelOverride = None,
    settings: options.Settings = None,
    rescore: options.Rescore = False,
    report: options.Report = None,
    csv: options.Csv = None,
    json: options.Json = False,
) -> None:
    """Replay a plan under other fading and computing times."""
    from optimizer.plans import simulating
    from optimizer.plans.schema import Plan
    from splitcore.errors import located
    from splitcore.files.table import write_table
    from splitplan.commands.inputs.scenarios import check_same_scenario, load_problem
    from splitplan.reports.networks.simulation_text import planned_against_simulated, riskiest_users, simulation_lines

    stored = Plan.load(plan)
    problem = load_problem(scenario, model, settings, draws=draws)
    with located(plan), terminal.progress() as progress:
        check_same_scenario(stored, problem, scenario, rescore)
        result = simulating.simulate(problem, stored, draws=draws, seed=seed, progress=progress)
    if json:
        terminal.show_json(result.model_dump())
    else:
        terminal.show("\n".join(simulation_lines(problem, result)))
        terminal.show_table(planned_against_simulated(result))
        terminal.show("The users most often late:")
        terminal.show_table(riskiest_users(result, _USERS_SHOWN))
    if csv:
        write_table(csv, list(simulating.SimulatedUser.model_fields), map(dict, result.users))
    if report:
        from splitplan.reports.networks.simulation_page import write_simulation_page

        write_simulation_page(report, problem, result)
    terminal.wrote(csv, report)
