from pathlib import Path
from typing import Annotated

from typer import Exit

from optimizer.solvers import DEFAULT
from splitcore.errors import InputError
from splitplan import terminal
from splitplan.commands import options
from splitplan.commands.options import PlanLimitFlags, ScenarioFlags, SolverFlags, Topic
from splitplan.commands.outputs import unfinished

_PLOT = options.RESULTS_FOLDER / "capacity.png"


def capacity(
    scenario: options.Scenario = None,
    *,
    vary: Annotated[
        str,
        Topic.SCENARIO.option(
            "KEY",
            "For the most users.count or users.frame_rate_hz, also of one group; or the least radio.uplink_mhz, "
            "radio.downlink_mhz, radio.aps, edge.units_per_ap or edge.unit_gflops.",
        ),
    ] = "users.count",
    changes: ScenarioFlags,
    seeds: Annotated[int, Topic.SCENARIO.option("N", "Also search the next seeds' networks.", min=1, max=100)] = 3,
    limits: PlanLimitFlags,
    solver: options.Solver = DEFAULT,
    search: Annotated[SolverFlags, {"tight_bound", "seed"}],
    out: Annotated[Path | None, Topic.OUTPUT.option("FILE", "Also write the plan at the value that is found.")] = None,
    plot: options.Plot = _PLOT,
    csv: options.Csv = None,
    json: options.Json = False,
) -> None:
    """Find the most users, or the least resources, within limits."""
    from optimizer.questions import capacity_search
    from optimizer.questions.limits import LimitsNotMet, parse_limits
    from splitcore.files.table import write_table
    from splitplan.commands.scenario_inputs import load_margin, load_scenario, solver_names
    from splitplan.reports.figures import check_format, save, styled
    from splitplan.reports.question_plots import capacity_figure
    from splitplan.reports.question_text import capacity_lines, curve_grid

    check_format(plot)
    if not (allowed := parse_limits(stated := limits.stated())):
        raise InputError("give a limit to meet, such as --max-late 0.01")
    with terminal.stdout_kept_clean():
        settings = search.keywords(load_margin(search.margin, solver_names([solver])))
        del settings["seed"]
        network = load_scenario(scenario, changes, [solver], check=lambda x: capacity_search.Axis.of(x, vary))
        try:
            with terminal.progress() as progress:
                found = capacity_search.capacity(
                    network, vary, stated, solver, seeds=seeds, progress=progress, **settings
                )
        except LimitsNotMet as error:
            terminal.note(f"error: {error}")
            raise Exit(options.INTERRUPTED if error.plan.status == "interrupted" else options.NOT_MET) from None
    if interrupted := found.status == "interrupted":
        out, csv, plot = out and unfinished(out), csv and unfinished(csv), unfinished(plot)
    if out:
        found.plan.save(out)
    if json:
        terminal.show_json(found.model_dump())
    else:
        terminal.show("\n".join(capacity_lines(found)))
        terminal.show_table(curve_grid(found))
    if csv:
        write_table(csv, list(capacity_search.CurvePoint.model_fields), map(dict, found.curve))
    with styled():
        save(capacity_figure(found, allowed), plot)
    terminal.wrote(out, csv, plot)
    if interrupted:
        raise Exit(options.INTERRUPTED)
