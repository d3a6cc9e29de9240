"""What a plan's page opens with: a sentence, the headline figures, and remarks."""

from optimizer.plans.schema import Plan
from optimizer.problems.problem import Problem
from splitplan.reports.grid import figure
from splitplan.reports.networks.plan_hints import scenario_hints
from splitplan.reports.networks.plan_text import AT_ONCE, at_these_aps, extent_of, reference_lines
from splitplan.reports.page import Section, Tile


def summary_section(heading: str, problem: Problem, plan: Plan) -> Section:
    stopped = "" if plan.status == "finished" else f" It stopped early ({plan.status}), with its best plan so far."
    opening = f"{plan.solver} planned {len(plan.users):,} users in {plan.solve_s:.2f} s.{stopped}"
    return Section(heading, [opening, *reference_lines(problem)], tiles=_tiles(plan), facts=_remarks(problem, plan))


def _tiles(plan: Plan) -> list[Tile]:
    if (found := plan.expected) and found.seconds:
        return [
            Tile("Cost", f"{found.cost:.4g}", f"Over {extent_of(found)}"),
            Tile(
                "Mean latency", f"{figure(found.mean_latency_ms)} ms", f"95% within {figure(found.p95_latency_ms)} ms"
            ),
            Tile("Late requests", f"{found.late_share:.1%}", f"{found.dropped_share:.1%} are dropped"),
            Tile("Mean energy", f"{figure(found.mean_energy_j or 0)} J", "For a request"),
        ]
    bound = "Lower is better"
    if plan.gap is not None:
        bound = f"No plan{at_these_aps(plan)} can beat {plan.lower_bound:.4g}, which is {plan.gap:.1%} less"
    tiles = [Tile("Cost", f"{plan.cost:.4g}", bound)]
    if summary := plan.summary:
        latency = f"95% within {figure(summary.p95_latency_ms)} ms; {summary.speedup:.2f}x as fast as no offloading"
        late = f"{summary.late_users:,} of {len(plan.users):,}"
        late += f", by {figure(summary.overrun_ms)} ms in all" * bool(summary.late_users)
        energy = f"A reduction of {summary.energy_reduction:.2f}x against no offloading"
        in_cloud = sum(user.server == "cloud" for user in plan.users)
        units = f"On {figure(summary.edge_units)} edge units" + f"; {in_cloud:,} in the cloud" * bool(in_cloud)
        tiles += [
            Tile("Mean latency", f"{figure(summary.mean_latency_ms)} ms", latency),
            Tile("Late users", f"{summary.late_share:.1%}", late),
            Tile("Mean energy", f"{figure(summary.mean_energy_j)} J", energy),
            Tile("Users who offload", f"{summary.offloading_share:.1%}", units),
        ]
    return tiles


def _remarks(problem: Problem, plan: Plan) -> dict[str, str]:
    remarks = {}
    if plan.snapshot:
        remarks["Snapshot"] = f"{AT_ONCE}, the cost would be {plan.snapshot.cost:.4g}"
    elif expected := plan.expected:
        remarks["Under uncertainty"] = (
            f"over {extent_of(expected)} the cost is {expected.cost:.4g}, and {expected.late_share:.1%} are late; "
            f"the mean latency is {figure(expected.mean_latency_ms)} ms, and 95% are within "
            f"{figure(expected.p95_latency_ms)} ms"
        )
    if (summary := plan.summary) and summary.late_share_1pct_slower is not None:
        remarks["Slack"] = (
            f"{summary.late_share_1pct_slower:.1%} of the users are late if everything takes 1% longer than planned, "
            f"and {summary.late_share_5pct_slower:.1%} if it takes 5% longer"
        )
    if plan.cut_trials:
        iterations = sum(trial.iterations for trial in plan.cut_trials)
        remarks["Descent"] = f"{iterations:,} iterations of Li-GD over {len(plan.cut_trials)} of the cuts"
    remarks |= scenario_hints(problem, plan)
    return {label: f"{text[0].upper()}{text[1:]}.".replace("`", '"') for label, text in remarks.items()}
