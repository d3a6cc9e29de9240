"""What a solver is told besides the problem, and what it may record along the way."""

import math
import time
from dataclasses import dataclass, field

import numpy as np

from optimizer.costs.evaluator import STAGES
from optimizer.plans.schema import CutTrial, Plan, Predicted, Status
from optimizer.problems.problem import Problem
from splitcore.progress import Progress, silent

DEFAULT_MARGIN = 0.02


@dataclass
class Run:
    """A solver's optional second argument: the seed, time limit in s, earlier plan, progress callback and margin.

    When a replay plans again, `start` is the last plan, and `time_s` and `queues` are those of the present.
    """

    seed: int = 0
    time_limit_s: float = math.inf
    start: Plan | None = None
    progress: Progress = silent
    status: Status = "finished"
    cut_trials: list[CutTrial] = field(default_factory=list)
    convergence: list[float] = field(default_factory=list)
    started_s: float = field(default_factory=time.perf_counter)
    margin: float | None = None  # the share of each deadline to aim early by, if one was asked for
    predicted: Predicted | None = None
    time_s: float = 0.0
    least_change: float = 0.0  # a warm start works as hard as if at least this share of the users were new
    # [stage, users]: the requests that wait or are served
    queues: np.ndarray = field(default_factory=lambda: np.zeros((len(STAGES), 0), int))

    @property
    def elapsed_s(self) -> float:
        return time.perf_counter() - self.started_s

    def should_stop(self) -> bool:
        """Ask this between steps.

        Returns:
            True after Ctrl-C or the time limit: return the best feasible decision so far.
        """
        if self.status == "finished" and self.elapsed_s >= self.time_limit_s:
            self.status = "time limit"
        return self.status != "finished"


def margin_of(problem: Problem, asked: float | None) -> float:
    """Where latencies vary each user gets the slack that it needs, so by default there is no margin on top."""
    return asked if asked is not None else 0.0 if problem.stochastic else DEFAULT_MARGIN
