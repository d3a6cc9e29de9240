"""IAO (Tang et al. 2021): share a pool of whole edge units so that the worst latency is least."""

import math

import numpy as np

from optimizer.problems.problem import Decision, Problem
from optimizer.solvers.baselines.common import least, on_greedy_radio, stage_times_s, with_best_units
from splitcore.errors import located


def iao(problem: Problem) -> Decision:
    """Each AP's pool is `units_per_ap`; without one, the best number of units per user is searched for."""
    fewest = math.ceil(problem.min_units)
    most = max(fewest, math.floor(problem.max_units))

    def fastest(rate_bps: np.ndarray, units: int) -> tuple[np.ndarray, np.ndarray]:
        """Each user's best cut and latency. Too few units are as good as none."""
        usable = max(min(units, problem.max_units), problem.min_units)
        latency_s = stage_times_s(problem, rate_bps * (units >= fewest), usable).sum(axis=0)
        cut = least(problem, latency_s)
        return cut, problem.at(latency_s, cut)

    def decide(units_per_user: float) -> Decision:
        def rule(rate_bps: np.ndarray, on_air: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            cuts, latency_s = map(np.transpose, zip(*(fastest(rate_bps, n) for n in range(most + 1)), strict=True))
            units = np.zeros(problem.users, int)
            for users in (cell[on_air[cell]] for cell in problem.cells if on_air[cell].any()):
                supply = problem.ap_units[problem.ap[users[0]]]
                pool = supply if math.isfinite(supply) else math.ceil(units_per_user * len(users))
                pool = max(int(pool), fewest * int(problem.must_offload[users].sum()))
                units[users] = share_pool(latency_s[users], pool)
            return problem.at(cuts, units), units.clip(problem.min_units, problem.max_units)

        return on_greedy_radio(problem, rule, fewest, wish=lambda rate_bps, _: (fastest(rate_bps, most)[0], most))

    capped = np.isfinite(problem.ap_units).all()
    with located("iao, which gives whole units"):
        return decide(0) if capped else with_best_units(problem, decide)


def share_pool(latency_s: np.ndarray, pool: int) -> np.ndarray:
    """Units for each user, given its latency with 0, 1, 2, ... of them, [users, most + 1].

    From an even split, move a unit to the worst user from the donor that stays best off and below that latency.
    """
    users, most = np.arange(len(latency_s)), latency_s.shape[1] - 1
    units = np.minimum((pool + users) // len(users), most)
    while True:
        now_s = latency_s[users, units]
        worst = now_s.argmax()
        after_giving_s = np.where(units > 0, latency_s[users, units - 1], np.inf)
        donor = after_giving_s.argmin()
        if after_giving_s[donor] >= now_s[worst] or latency_s[worst, most] >= now_s[worst]:
            return units
        units[donor] -= 1
        units[worst] += 1
