from dataclasses import replace

import numpy as np

import optimizer


def input_or_device(problem):
    """li-gd-plus, with no cut inside the model."""
    cuts = np.arange(problem.allowed.shape[1])
    ends = replace(problem, allowed=problem.allowed & ((cuts == 0) | (cuts == problem.last_cut[:, None])))
    if others := problem.encodings:
        of_the_input = np.arange(others.allowed.shape[1]) < others.first[problem.model, 1, None]
        ends = replace(ends, encodings=others._replace(allowed=others.allowed & of_the_input))
    return optimizer.to_decision(problem, optimizer.solve(ends))
