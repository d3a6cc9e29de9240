"""What the reader of a plan should know about its scenario, and which key would change it."""

import math
from collections import Counter

import numpy as np

from optimizer.plans.schema import Expected, Plan
from optimizer.problems.problem import Problem
from splitcore.crossings import sends_input
from splitplan.reports.grid import figure, labelled_lines


def scenario_hints(problem: Problem, plan: Plan) -> dict[str, str]:
    """By what each is about."""
    hints = {"Radio": _radio(problem, plan), "APs": _association(problem, plan), "Cuts": _raw_input(problem, plan)}
    hints = {"Streams": overload_text(plan.expected)} | hints
    return {label: text for label, text in hints.items() if text}


def scenario_lines(problem: Problem, plan: Plan) -> list[str]:
    return labelled_lines(scenario_hints(problem, plan))


def radio_lines(problem: Problem, plan: Plan, whose: str = "") -> list[str]:
    return labelled_lines({"Radio": text} if (text := _radio(problem, plan, whose)) else {})


def overload_text(expected: Expected | None) -> str | None:
    """Those that no plan could keep up with, those that only these plans did not, and those in no plan."""
    streams, parts = (expected and expected.overloaded) or [], []
    if hopeless := [each for each in streams if each.best_hz < each.frame_rate_hz]:
        worst = max(hopeless, key=lambda each: each.frame_rate_hz / each.best_hz)
        asks = f"{worst.id} sends {worst.frame_rate_hz:g} a second"
        at_best = f"even alone its {worst.best_stage} manages {figure(worst.best_hz)}"
        parts.append(f"no plan can keep up with {len(hopeless):,} of the streams: {asks}, and {at_best}")
    if others := [each for each in streams if each.best_hz >= each.frame_rate_hz]:
        stages = Counter(each.stage for each in others).most_common()
        where = ", ".join(f"{count:,} at the {stage}" for stage, count in stages)
        parts.append(f"{len(others):,} {'more ' * bool(hopeless)}fall behind as planned: {where}")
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
        return f"{np.sum(ap != problem.ap):,} users are not at their strongest AP; the bound holds for any APs"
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
