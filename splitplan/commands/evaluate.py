from dataclasses import asdict
from pathlib import Path
from typing import Annotated

from typer import Argument

from splitcore.errors import located
from splitplan import terminal
from splitplan.commands import options
from splitplan.commands.options import ScenarioFlags, Topic

_ALTERNATIVES = 5
_HISTORY = "solver", "status", "solve_s", "margin", "cut_trials", "convergence", "predicted", "prices"


def evaluate(
    scenario: Annotated[Path, Argument(help="A scenario's YAML file or name.")],
    plan: Annotated[Path, Argument(help="A plan for it.")],
    *,
    changes: ScenarioFlags,
    rescore: options.Rescore = False,
    user: Annotated[str | None, Topic.OUTPUT.option("ID", "Explain this user's cut.")] = None,
    json: options.Json = False,
) -> None:
    """Check and score a plan, or explain one user's part in it."""
    from optimizer.bounds.lower_bound import lower_bound
    from optimizer.plans.conversion import to_decision, to_plan
    from optimizer.plans.explanation import explain
    from optimizer.plans.schema import Plan
    from optimizer.replanning import with_its_replay
    from splitplan.commands.scenario_inputs import check_same_scenario, load_problem
    from splitplan.reports import plan_text

    stored = Plan.load(plan)
    problem = load_problem(scenario, changes)
    with located(plan):
        decision = to_decision(problem, stored)
        check_same_scenario(stored, problem, scenario, rescore)
        history = {name: getattr(stored, name) for name in _HISTORY}
        scored = to_plan(problem, decision, lower_bound=None if problem.shared else lower_bound(problem), **history)
        scored = with_its_replay(problem, scored) if problem.traffic else scored
    then, now = ((each.snapshot or each).cost for each in (stored, scored))
    if abs(now - then) > 1e-6 * now:
        cost = "the snapshot's cost" if scored.snapshot else "the cost"
        terminal.note(f"The file says that {cost} is {then:.6g}; in this scenario it is {now:.6g}.")
    explanation = None if user is None else explain(problem, decision, user)
    if json:
        terminal.show_json(asdict(explanation) if explanation else scored.model_dump())
    elif explanation is None:
        terminal.show("\n".join(plan_text.plan_lines(problem, scored)))
        for index, grid in enumerate(plan_text.plan_grids(scored)):
            terminal.show_table(grid, after_table=index > 0)
    else:
        terminal.show("\n".join(plan_text.user_lines(explanation, scored.user(explanation.user))))
        if scored.snapshot:
            terminal.show(f"That is the replay's mean. The rest is of the snapshot, {plan_text.AT_ONCE}.")
        terminal.show_table(plan_text.stage_grid(explanation))
        terminal.show("The next best cuts, with everyone else's choices fixed:")
        terminal.show_table(plan_text.alternatives_grid(explanation, _ALTERNATIVES))
