"""The objective under many assignments of the pilots."""

import numpy as np

from cfenv.receivers.problem import Problem
from cfenv.support.arrays import Array


def values_under(problem: Problem, precoders: Array, pilots: Array) -> Array:
    """The objective, (A,), at fixed `precoders` under each of A assignments, (A, K)."""
    if problem.goal.sees_the_decision:
        return np.array([problem.with_choices(pilots=each).objective(precoders) for each in pilots])
    weights = np.broadcast_to(problem.network.weights, pilots.shape)
    return problem.goal.checked_value(problem.try_pilots(precoders, pilots), weights)
