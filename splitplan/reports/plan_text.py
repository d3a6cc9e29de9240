"""Plans in words and tables, with what a reader should know about their scenario."""

import math
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from statistics import fmean
from typing import TYPE_CHECKING

import numpy as np

from optimizer.plans.schema import Expected, GroupFigures, Plan, PlannedUser, Summary
from optimizer.problems.problem import Problem
from splitcore.split_option import sends_input
from splitplan.reports.grid import Grid, cut_label, figure, interval_text, labelled_lines

if TYPE_CHECKING:
    from optimizer.plans.explanation import ExplainedOption, Explanation

_MAIN_COLUMNS = "Solver", "Cost", "Mean ms", "p95 ms", "Late", "Exp. cost", "Exp. late"
AT_ONCE = "were all to send at once at time 0"
_WHOSE = {"li-gd": ", the paper's algorithm", "li-gd-plus": ", our annealer"}


def plan_lines(problem: Problem, plan: Plan) -> list[str]:
    return _figure_lines(plan) + labelled_lines(scenario_hints(problem, plan)) + reference_lines(problem)


def _figure_lines(plan: Plan) -> list[str]:
    stopped = "" if plan.status == "finished" else f" ({plan.status}: the best so far)"
    lines = [f"{plan.solver}: {len(plan.users):,} users, solved in {plan.solve_s:.2f} s{stopped}"]
    if plan.snapshot:
        lines += _over_time_lines(plan, plan.expected) if plan.expected else ["It has not been replayed"]
        return [*lines, f"Snapshot cost {plan.snapshot.cost:.6g}, {AT_ONCE}"]
    lines.append(f"Cost     {plan.cost:.6g}")
    if plan.gap is not None:
        lines[-1] += f"; no plan{at_these_aps(plan)} can beat {plan.lower_bound:.6g} (gap {plan.gap:.1%})"
    if summary := plan.summary:
        lines += [
            f"Latency  mean {figure(summary.mean_latency_ms)} ms, p95 {figure(summary.p95_latency_ms)} ms; "
            f"speed-up {summary.speedup:.2f}x over no offloading",
            f"Energy   {energy_text(summary)}; reduction {summary.energy_reduction:.2f}x",
            f"Late     {summary.late_users:,} ({summary.late_share:.1%}), by {figure(summary.overrun_ms)} ms in all"
            + _if_slower(summary),
            _edge_line(plan, summary),
        ]
    if expected := plan.expected:
        latency = f"mean {figure(expected.mean_latency_ms)} ms, p95 {figure(expected.p95_latency_ms)} ms"
        late = f"{expected.late_share:.1%} late"
        lines.append(f"Expected cost {expected.cost:.4f}, {late}, {latency} ({extent_of(expected)})")
    if plan.cut_trials:
        lines.append(f"Descent  {descent_text(plan)}")
    return lines


def energy_text(figures: Summary | Expected) -> str:
    device_j = figures.mean_device_energy_j
    return f"mean {figure(figures.mean_energy_j or 0)} J" + f", {figure(device_j)} of it on the device" * bool(device_j)


def limits_text(plan: Plan) -> str:
    return "; ".join(
        f"{each.figure} {figure(each.value)}"
        + f" ({interval_text(each.interval)})" * bool(each.interval)
        + f" is {'within' if each.met else 'over'} {each.limit:g}"
        for each in plan.limits
    )


def descent_text(plan: Plan) -> str:
    iterations = sum(trial.iterations for trial in plan.cut_trials)
    return f"{iterations:,} iterations of Li-GD over {len(plan.cut_trials)} of the cuts"


def cloud_text(plan: Plan) -> str:
    in_cloud = sum(user.server == "cloud" for user in plan.users)
    return f"; {in_cloud:,} in the cloud" if in_cloud else ""


def _edge_line(plan: Plan, summary: Summary) -> str:
    return f"Edge     {summary.offloading_share:.1%} of users offload, on {units_text(plan)}{cloud_text(plan)}"


def units_text(plan: Plan) -> str:
    units = [user.edge_units for user in plan.users if user.edge_units]
    if units and plan.expected and any(each.stage == "edge" for each in plan.expected.loads):
        return f"a mean of {fmean(units):.3g} pooled units a request"
    return f"{figure(sum(units))} units"


def _over_time_lines(plan: Plan, found: Expected) -> list[str]:
    interval = " ({:.4f} to {:.4f})".format(*found.cost_interval) if found.cost_interval else ""
    predicted = plan.predicted
    return [
        f"Over {extent_of(found)}:",
        f"Cost     {found.cost:.4f}{interval}" + (f"; the search predicted {predicted.cost:.4f}" if predicted else ""),
        f"Latency  mean {figure(found.mean_latency_ms)} ms, p95 {figure(found.p95_latency_ms)} ms",
        f"Energy   {energy_text(found)}",
        f"Late     {found.late_share:.1%}, with {found.dropped_share:.1%} dropped"
        + (f"; the search predicted {predicted.late_share:.1%}" if predicted else ""),
        *([_edge_line(plan, plan.summary)] if plan.summary else []),
    ]


def extent_of(expected: Expected) -> str:
    if not expected.seconds:
        return f"{expected.draws:,} draws"
    how = f"planning again every {expected.replan_s:g} s" if expected.replan_s else "with the plan held"
    return f"a replay of {expected.seconds:g} s, {how}"


def at_these_aps(plan: Plan) -> str:
    """The condition on the lower bound."""
    return " with these APs" * (plan.association == "strongest")


def _if_slower(summary: Summary) -> str:
    if summary.late_share_1pct_slower is None:
        return ""
    return f"; {summary.late_share_1pct_slower:.1%} if all takes 1% longer, {summary.late_share_5pct_slower:.1%} if 5%"


def scenario_hints(problem: Problem, plan: Plan) -> dict[str, str]:
    """By what each is about."""
    hints = {
        "Limits": limits_text(plan),
        "Load": load_text(plan.expected),
        "Streams": overload_text(plan.expected),
        "Radio": _radio(problem, plan),
        "APs": _association(problem, plan),
        "Cuts": _raw_input(problem, plan),
    }
    return {label: text for label, text in hints.items() if text}


def load_text(expected: Expected | None) -> str | None:
    """Of what is shared: the stages that are overloaded or, if none is, each one's busiest AP."""
    loads = expected.loads if expected else []
    overloaded = [
        f"the {each.stage} is overloaded at {each.overloaded_aps:,} of the APs: "
        f"AP {each.busiest_ap} is offered {each.load:.2f} times what it can serve"
        for each in loads
        if each.overloaded_aps
    ]
    usual = ", ".join(f"{each.stage} {each.load:.0%}" for each in loads)
    return "; ".join(overloaded) or (f"at the busiest AP, {usual}" if loads else None)


def overload_text(expected: Expected | None) -> str | None:
    """Those that no plan could keep up with, those that only these plans did not, and those in no plan."""
    streams, parts = (expected and expected.overloaded) or [], []
    if infeasible := [each for each in streams if each.best_hz < each.frame_rate_hz]:
        worst = max(infeasible, key=lambda each: each.frame_rate_hz / each.best_hz)
        asks = f"{worst.id} sends {worst.frame_rate_hz:g} a second"
        at_best = f"even alone its {worst.best_stage} manages {figure(worst.best_hz)}"
        parts.append(f"no plan can keep up with {len(infeasible):,} of the streams: {asks}, and {at_best}")
    if others := [each for each in streams if each.best_hz >= each.frame_rate_hz]:
        stages = Counter(each.stage for each in others).most_common()
        where = ", ".join(f"{count:,} at the {stage}" for stage, count in stages)
        parts.append(f"{len(others):,} {'more ' * bool(infeasible)}fall behind as planned: {where}")
    if expected and expected.unplanned_users:
        advice = "" if expected.replan_s else " (--replan-s, or traffic.replan_s, takes them in)"
        parts.append(f"{expected.unplanned_users:,} users came later, were in no plan, and offloaded nothing{advice}")
    return "; ".join(parts) or None


def _radio(problem: Problem, plan: Plan, whose: str = "") -> str | None:
    summary = (plan.snapshot or plan).summary
    past = summary and summary.links_past_256qam
    if not past or math.isfinite(problem.max_bits_per_hz):
        return None
    links = 2 * sum(user.edge_units is not None for user in plan.users)
    return f"{past:,} of {whose}{links:,} links exceed 256QAM's 7.41 bit/s/Hz; radio.max_bits_per_hz caps them"


def _association(problem: Problem, plan: Plan) -> str | None:
    ap = np.array([user.ap for user in plan.users])
    if problem.roaming is not None:
        bound = "; the bound holds for any APs" * (not problem.shared)
        return f"{np.sum(ap != problem.ap):,} users are not at their strongest AP{bound}"
    if problem.pooled:
        return None
    units = [(user.edge_units or 0) * (user.server != "cloud") for user in plan.users]
    idle = problem.ap_units - np.bincount(ap, units, problem.aps) >= problem.min_units
    short = ~idle & (np.bincount(ap, minlength=problem.aps) > 0)
    if not (short.any() and idle.any()):
        return None
    counts = f"{short.sum():,} out of edge units, {idle.sum():,} with some idle"
    return f"{counts}; radio.association: optimize lets users move"


def _raw_input(problem: Problem, plan: Plan) -> str | None:
    profiles = [problem.profiles[model] for model in problem.model]
    raw = all(
        user.cut == own.cuts[0].name and sends_input(own, own.cuts[0]) and user.encoding == own.encoding
        for user, own in zip(plan.users, profiles, strict=True)
    )
    return "everyone sends the raw input; the scenario `compressed` shows what encodings gain" if raw else None


def reference_lines(problem: Problem) -> list[str]:
    """Why `device-only` has ratios other than 1, in a scenario where it does."""
    forced = int(problem.must_offload.sum())
    who = f"{forced:,} of the users"
    line = f"No offloading is only a reference: max_device_mb forbids it for {who}, so even device-only offloads."
    return [line] if forced else []


def comparison_lines(problem: Problem, plans: Sequence[Plan]) -> list[str]:
    lines, cheapest = column_notes(plans), min(plans, key=expected_cost)
    if radio := _radio(problem, cheapest, f"{cheapest.solver}'s "):
        lines += labelled_lines({"Radio": radio})
    if overload := overload_text(cheapest.expected):
        lines.append(f"{cheapest.solver}: {overload}")
    for plan in plans:
        if plan.expected and any(each.overloaded_aps for each in plan.expected.loads):
            lines.append(f"{plan.solver}: {load_text(plan.expected)}")
    return lines + reference_lines(problem)


def column_notes(plans: Sequence[Plan]) -> list[str]:
    """What `comparison_grid`'s headers mean."""
    expected = next((plan.expected for plan in plans if plan.expected), None)
    if expected and expected.seconds:
        return [f"The figures are over {extent_of(expected)}."]
    lines = ["Speed-up and energy reduction are over no offloading. +1% and +5%: late if all takes that much longer."]
    return [*lines, f"Exp.: the mean over {expected.draws:,} draws of the uncertainty."] if expected else lines


def expected_cost(plan: Plan) -> float:
    return (plan.expected or plan).cost


def option_label(option: "PlannedUser | ExplainedOption") -> str:
    return cut_label(option.cut, option.encoding) + (", cloud" if option.server == "cloud" else "")


def users_by_cut(plan: Plan) -> dict[str, list[int]]:
    """The positions of the users at each cut, encoding and server, the most popular first."""
    several_models = len({user.model for user in plan.users}) > 1
    groups = defaultdict(list)
    for index, user in enumerate(plan.users):
        cut = "all on the device" if user.edge_units is None else option_label(user)
        groups[f"{user.model}: {cut}" if several_models else cut].append(index)
    return dict(sorted(groups.items(), key=lambda item: -len(item[1])))


def cut_grid(plan: Plan) -> Grid:
    def row(label: str, users: list[PlannedUser]) -> list[str]:
        latency_ms, energy_j = fmean(user.latency_ms for user in users), fmean(user.energy_j for user in users)
        return [label, f"{len(users):,}", figure(latency_ms), figure(energy_j), f"{sum(u.late for u in users):,}"]

    rows = [row(label, [plan.users[index] for index in members]) for label, members in users_by_cut(plan).items()]
    shown = 2 if plan.snapshot else None  # over time a user's cut may change
    return Grid(["Cut", "Users", "Mean ms", "Mean J", "Late"][:shown], [each[:shown] for each in rows])


def plan_grids(plan: Plan) -> list[Grid]:
    return [cut_grid(plan), *filter(None, [group_grid([plan])])]


def group_grid(plans: Sequence[Plan]) -> Grid | None:
    return groups_grid({plan.solver: (plan.expected or plan).groups for plan in plans})


def groups_grid(by_solver: Mapping[str, Sequence[GroupFigures]]) -> Grid | None:
    """None if no group is named."""
    rows = [
        [f"{solver}: " * (len(by_solver) > 1) + x.id, f"{x.users:,}", f"{x.cost:.4f}", f"{x.late_share:.1%}"]
        + [figure(value) for value in (x.mean_latency_ms, x.mean_energy_j, x.mean_device_energy_j)]
        for solver, groups in by_solver.items()
        for x in groups
    ]
    return Grid(["Group", "Users", "Cost", "Late", "Mean ms", "Mean J", "Device J"], rows) if rows else None


def _replayed_grid(plans: Sequence[Plan]) -> Grid:
    rows = [
        [
            plan.solver,
            f"{found.cost:.4f}",
            interval_text(found.cost_interval, ".4f"),
            f"{found.late_share:.1%}",
            interval_text(found.late_share_interval, ".1%"),
            f"{found.dropped_share:.1%}",
            figure(found.mean_latency_ms),
            figure(found.p95_latency_ms),
            figure(found.mean_energy_j or 0),
            figure(found.mean_device_energy_j),
            f"{plan.solve_s:.2f}",
        ]
        for plan in plans
        if (found := plan.expected)
    ]
    headers = ["Over time", "Cost", "95% interval", "Late", "95% interval", "Dropped", "Mean ms", "p95 ms"]
    return Grid([*headers, "Mean J", "Device J", "Solve s"], rows)


def comparison_grid(plans: Sequence[Plan]) -> Grid:
    if any(plan.snapshot for plan in plans):
        return _replayed_grid(plans)
    headers = [
        "Solver",
        "Cost",
        "Mean ms",
        "p95 ms",
        "Speed-up",
        "Energy red.",
        "Device J",
        "Late",
        "+1%",
        "+5%",
        "Overrun ms",
        "Units",
        "Solve s",
        *(["Exp. cost", "Exp. late"] if any(plan.expected for plan in plans) else []),
    ]
    rows = [
        [
            plan.solver,
            f"{plan.cost:.4f}",
            figure(summary.mean_latency_ms),
            figure(summary.p95_latency_ms),
            f"{summary.speedup:.2f}x",
            f"{summary.energy_reduction:.2f}x",
            figure(summary.mean_device_energy_j),
            f"{summary.late_share:.1%}",
            figure(summary.late_share_1pct_slower, ".1%"),
            figure(summary.late_share_5pct_slower, ".1%"),
            figure(summary.overrun_ms),
            figure(summary.edge_units),
            f"{plan.solve_s:.2f}",
            *([f"{plan.expected.cost:.4f}", f"{plan.expected.late_share:.1%}"] if plan.expected else []),
        ]
        for plan in plans
        if (summary := plan.summary)
    ]
    return Grid(headers, rows)


def beside_grid(plans: Sequence[Plan]) -> Grid:
    """The main columns of `comparison_grid`."""
    whole = comparison_grid(plans)
    if any(plan.snapshot for plan in plans):
        return whole
    kept = [index for index, header in enumerate(whole.headers) if header in _MAIN_COLUMNS]
    rows = [[row[index] for index in kept] for row in whole.rows]
    for row, plan in zip(rows, plans, strict=True):
        row[0] += _WHOSE.get(plan.solver, "") + f" ({plan.status})" * (plan.status != "finished")
    return Grid([whole.headers[index] for index in kept], rows)


def user_lines(explanation: "Explanation", user: PlannedUser) -> list[str]:
    took = "no request" if math.isnan(user.latency_ms) else f"{figure(user.latency_ms)} ms"
    verdict = f"{took} for a deadline of {figure(explanation.deadline_ms)} ms" + ", late" * user.late
    lines = [f"User {user.id} at AP {user.site or user.ap}: {user.model} cut at {option_label(user)}; {verdict}"]
    if user.edge_units is None:
        return [*lines, "All on the device"]
    up, down = (
        ("scheduled" if subchannel is None else f"subchannel {subchannel}")
        + f" at {power_dbm:.1f} dBm, {figure(rate_bps / 1e3)} kbit/s"
        for subchannel, power_dbm, rate_bps in (
            (user.uplink_subchannel, user.uplink_power_dbm, explanation.uplink_bps),
            (user.downlink_subchannel, user.downlink_power_dbm, explanation.downlink_bps),
        )
    )
    return [*lines, f"Uplink {up}; downlink {down}; {user.edge_units:.2f} units"]


def stage_grid(explanation: "Explanation") -> Grid:
    planned = explanation.planned
    stages = {stage: (time_ms, planned.stage_j[stage]) for stage, time_ms in planned.stage_ms.items()}
    stages["total"] = planned.latency_ms, planned.energy_j
    rows = [
        [stage, figure(ms), f"{ms / (planned.latency_ms or 1):.0%}", figure(j), f"{j / (planned.energy_j or 1):.0%}"]
        for stage, (ms, j) in stages.items()
    ]
    return Grid(["Stage", "ms", "of time", "J", "of energy"], rows)


def alternatives_grid(explanation: "Explanation", count: int) -> Grid:
    planned = explanation.planned
    rows = [
        [
            option_label(choice) + " (planned)" * (choice is planned),
            f"{choice.cost:.4f}",
            f"{choice.plan_cost - planned.plan_cost:+.2g}",
            figure(choice.latency_ms),
            figure(choice.energy_j),
            figure(choice.edge_units),
            "late" * choice.late,
        ]
        for choice in (planned, *explanation.alternatives[:count])
    ]
    return Grid(["Cut", "User's cost", "Plan's cost", "ms", "J", "Units", "Late"], rows)
