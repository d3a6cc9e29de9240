from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Annotated, Any

from typer import Exit

from optimizer.solvers import BESIDE, DEFAULT
from splitcore.errors import InputError
from splitplan import terminal
from splitplan.commands import options
from splitplan.commands.options import ReplayFlags, ScenarioFlags, SolverFlags, Topic
from splitplan.commands.outputs import unfinished

if TYPE_CHECKING:
    from optimizer.plans.replay_schema import Replay
    from optimizer.plans.schema import Plan
    from optimizer.problems.problem import Problem

_USUAL = [DEFAULT, *BESIDE]


def compare(
    scenario: options.Scenario = None,
    *,
    changes: ScenarioFlags,
    seeds: Annotated[
        int, Topic.SCENARIO.option("N", "Give means and 95% intervals over this many networks.", min=1, max=10_000)
    ] = 1,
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
    latex: options.Latex = None,
    json: options.Json = False,
) -> None:
    """Run several solvers on one scenario, side by side."""
    from optimizer.sweeps.statistics import means_over_seeds
    from splitcore.files.table import write_table
    from splitplan.commands.scenario_inputs import load_margin, load_scenario, problem_of, solver_names
    from splitplan.reports.latex import write_latex

    names, rounds = solver_names(solver or _USUAL), list[Comparison]()
    with terminal.stdout_kept_clean():
        margin, stated = load_margin(search.margin, names), load_scenario(scenario, changes, names, traffic)
        for seed in range(stated.seed, stated.seed + seeds):
            problem = problem_of(stated.model_copy(update={"seed": seed % 2**63}), scenario, names)
            rounds.append(last := Comparison(problem, f"seed {seed}, " * (seeds > 1)))
            last.run(names, search, margin, with_replays=bool(report) and len(rounds) == 1)
            last.problem = rounds[0].problem  # only the first network is shown, and each may be large
            if last.interrupted:
                break
    first, faults = rounds[0], [fault for each in rounds for fault in each.faults]
    if not first.plans:
        raise Exit(options.INTERRUPTED) if last.interrupted else InputError(faults[0])
    if last.interrupted:
        csv, latex, report = (path and unfinished(path) for path in (csv, latex, report))
    whole = [each for each in rounds if not each.interrupted]
    rows = means_over_seeds([row for x in whole for row in x.rows()], ["solver"]) if whole[1:] else first.rows()
    if json:
        terminal.show_json(rows)
    elif whole[1:]:
        from splitplan.reports.question_text import means_grid

        terminal.show_table(means_grid(rows))
        terminal.show(f"These are means and 95% intervals over {len(whole):,} seeds.")
    else:
        first.show()
    if csv:
        write_table(csv, list(dict.fromkeys(key for row in rows for key in row)), rows)
    if latex:
        write_latex(latex, ["solver"], rows)
    if report:
        from splitplan.reports.plan_page import write_plan_page

        write_plan_page(report, first.problem, first.plans, first.replays)
    terminal.wrote(csv, latex, report)
    if last.interrupted:
        raise Exit(options.INTERRUPTED)
    if faults:
        raise InputError("\n".join(faults))


@dataclass
class Comparison:
    """The solvers on one network."""

    problem: "Problem"
    prefix: str
    plans: "list[Plan]" = field(default_factory=list)
    replays: "list[Replay]" = field(default_factory=list)
    faults: list[str] = field(default_factory=list)
    interrupted: bool = False

    def run(self, names: list[str], search: SolverFlags, margin: float | None, with_replays: bool) -> None:
        from optimizer.planner import solve
        from splitplan.commands.scenario_inputs import replay_again

        problem, plans = self.problem, self.plans
        for name in names:
            try:
                with terminal.progress(prefix=f"{self.prefix}{name}: ") as progress:
                    certify: Any = "tight" if search.tight_bound and not plans else True
                    plan = solve(problem, name, progress=progress, certify=certify, **search.keywords(margin))
                    if with_replays and plan.expected and problem.traffic:
                        self.replays.append(replay_again(problem, plan, name, search, progress))
                    plans.append(plan)
            except InputError as error:  # the other solvers' rows are still worth having
                self.faults.append(f"{self.prefix}{name}: {error}")
                continue
            (plan.snapshot or plan).lower_bound = (plans[0].snapshot or plans[0]).lower_bound
            if plan.status == "interrupted":
                kept = "it has no replay, and so no row" if plan.snapshot else "its row is its best plan so far"
                terminal.note(f"Interrupted during {self.prefix}{name}; {kept}.")
                self.plans, self.interrupted = [each for each in plans if each.summary], True
                return

    def rows(self) -> list[dict[str, Any]]:
        keys = {"solver", "status", "cost", "lower_bound", "solve_s"}
        return [
            plan.model_dump(include=keys)
            | dict(plan.summary or {})
            | plan.expected_columns
            | (plan.interval_columns if self.problem.traffic else {})
            | plan.group_columns
            for plan in self.plans
        ]

    def show(self) -> None:
        from splitplan.reports.plan_text import at_these_aps, comparison_grid, comparison_lines, group_grid

        terminal.show_table(comparison_grid(self.plans))
        if groups := group_grid(self.plans):
            terminal.show_table(groups, after_table=True)
        if (bound := self.plans[0].lower_bound) is not None:
            terminal.show(f"No plan{at_these_aps(self.plans[0])} can cost less than {bound:.4f}.")
        terminal.show("\n".join(comparison_lines(self.problem, self.plans)))
