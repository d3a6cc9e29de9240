"""DNN Surgery (Hu et al. 2019): a minimum cut under light load, the least slowest stage under heavy load."""

import numpy as np

from optimizer.problems.problem import Decision, Problem
from optimizer.solvers.baselines.common import choosing_by
from splitcore.layer_graph import LayerGraph
from splitcore.profile import Profile


def dnn_surgery(problem: Problem) -> Decision:
    width = problem.allowed.shape[1]
    candidates = np.array([_minimum_cuts(profile, width) for profile in problem.profiles])[problem.model]
    # The graph is weighted by FLOPs and knows no limits. With measured times or barred cuts, compare every cut.
    candidates[problem.measured | (problem.allowed.sum(axis=1) <= problem.last_cut)] = True
    heavy = problem.frame_rate_hz[:, None] > 0

    def score(stages_s: np.ndarray) -> np.ndarray:
        latency_s = stages_s.sum(axis=0)
        slowest_s = stages_s.max(axis=0) + 1e-9 * latency_s  # latency breaks ties
        return np.where(heavy, slowest_s, np.where(candidates, latency_s, np.inf))

    return choosing_by(problem, score)


def _minimum_cuts(profile: Profile, width: int) -> np.ndarray:
    """Mark the layer graph's minimum cuts for all rates and speeds at once; each user's own is among them.

    A profile with no graph, or one that does not offer them all, has every cut marked.
    """
    marked = np.ones(width, bool)
    if profile.flows:
        graph = LayerGraph(profile.layers, profile.flows)
        heads = [head for head in graph.minimum_cuts() if len(head) < len(profile.layers)]
        corners = {(graph.flops(head), graph.upload_bytes(head)) for head in heads}
        offered = [(cut.device_flops, cut.upload_bytes) for cut in profile.cuts[:-1]]
        if corners <= set(offered):
            marked[: len(offered)] = [cut in corners for cut in offered]
    return marked
