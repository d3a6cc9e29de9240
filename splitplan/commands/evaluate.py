from dataclasses import asdict
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from splitplan import terminal
from splitplan.commands import options

_ALTERNATIVES = 5
_HISTORY = "solver", "status", "solve_s", "margin", "cut_trials", "convergence", "predicted"


def evaluate(
    scenario: Annotated[Path, Argument(help="A scenario's YAML file or name.")],
    plan: Annotated[Path, Argument(help="A plan for it.")],
    user: Annotated[str | None, Option(metavar="ID", help="Explain this user's cut.")] = None,
    model: options.ModelOverride = None,
    settings: options.Settings = None,
    rescore: options.Rescore = False,
    json: options.Json = False,
) -> None:
    """Check and score a plan, or explain one user's part in it."""
    from optimizer.bounds.lower_bound import lower_bound
    from optimizer.plans.conversion import to_decision, to_plan
    from optimizer.plans.explanation import explain
    from optimizer.plans.schema import Plan
    from splitcore.errors import located
    from splitplan.commands.scenario_inputs import check_same_scenario, load_problem
    from splitplan.reports import plan_text
    from splitplan.reports.plan_text import scenario_lines

    stored = Plan.load(plan)
    problem = load_problem(scenario, model, settings)
    with located(plan):
        decision = to_decision(problem, stored)
        check_same_scenario(stored, problem, scenario, rescore)
        history = {name: getattr(stored, name) for name in _HISTORY}
        scored = to_plan(problem, decision, lower_bound=lower_bound(problem), **history)
    then, now = ((each.snapshot or each).cost for each in (stored, scored))
    if abs(now - then) > 1e-6 * now:
        cost = "the snapshot's cost" if scored.snapshot else "the cost"
        terminal.note(f"The file says that {cost} is {then:.6g}; in this scenario it is {now:.6g}.")
    why = None if user is None else explain(problem, decision, user)
    if json:
        terminal.show_json(asdict(why) if why else scored.model_dump())
    elif why is None:
        terminal.show(
            "\n".join(
                plan_text.plan_lines(scored) + scenario_lines(problem, scored) + plan_text.reference_lines(problem)
            )
        )
        terminal.show_table(plan_text.cut_grid(scored))
    else:
        terminal.show("\n".join(plan_text.user_lines(why, scored.user(why.user))))
        if scored.snapshot:
            terminal.show(f"That is the replay's mean. The rest is of the snapshot, {plan_text.AT_ONCE}.")
        terminal.show_table(plan_text.stage_grid(why))
        terminal.show("The next best cuts, with everyone else's choices fixed:")
        terminal.show_table(plan_text.alternatives_grid(why, _ALTERNATIVES))
