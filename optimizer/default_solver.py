"""li-gd-plus: the annealer where all is reserved, and best responses with tolls where the radio or edge is shared."""

from dataclasses import replace

import numpy as np

from optimizer.annealer.schedule import anneal_plan
from optimizer.congestion.tuning import Tuning
from optimizer.plans.schema import Predicted
from optimizer.problems.key_frames import may_send_video
from optimizer.problems.problem import Decision, Problem
from optimizer.replay.dynamics import Dynamics
from optimizer.replay.pilot import pilot
from optimizer.solvers.run import Run


def li_gd_plus(problem: Problem, run: Run) -> Decision:
    if not problem.traffic:
        return anneal_plan(problem, run)
    mobility, replan_s = problem.traffic.mobility, problem.traffic.settings.replan_s
    given, problem = problem, _with_forecast(problem)
    # Under another seed, random waypoints tell nothing of the future. Tracks would.
    world = given if mobility and not (mobility.paths or replan_s) else problem

    def piloted(decision: Decision) -> Predicted:
        means = pilot(world, decision, run.seed)
        return Predicted(cost=np.nanmean(means.cost), late_share=np.nanmean(means.late))

    if problem.shared:
        return Tuning(_with_shared_tails(problem), run, piloted).decide()
    decision = anneal_plan(_with_shared_tails(problem), run)
    # The annealer's model misses what is rare and large: the deep shadows that make a mover late, and key frames.
    if (mobility or (may_send_video(problem).any() and not run.time_s)) and run.status == "finished":
        run.predicted = piloted(decision)
    return decision


def _with_forecast(problem: Problem) -> Problem:
    """In place of where the users will really go."""
    if not (problem.traffic and (mobility := problem.traffic.mobility)):
        return problem
    index = {name: user for user, name in enumerate(mobility.everyone.ids)}
    forecast = Dynamics(problem, problem.seed).forecast(np.array([index[name] for name in problem.ids]))
    return replace(problem, traffic=problem.traffic._replace(forecast=forecast, mobility=None))


def _with_shared_tails(problem: Problem) -> Problem:
    """A stream's requests share their modem's tails."""
    if (modems := problem.modems) is None or problem.traffic is None:
        return problem
    # The chance that a tail is still running when the next request comes. A transfer then takes its place.
    tails = problem.frame_rate_hz * modems.tail_s
    running = np.where(problem.traffic.poisson, -np.expm1(-tails), np.minimum(tails, 1))
    power_w = np.maximum(modems.power_w - running * modems.tail_w, 0)
    tail_j = modems.tail_w * running / problem.frame_rate_hz
    return replace(problem, modems=modems._replace(power_w=power_w, tail_j=tail_j))
