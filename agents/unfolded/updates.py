"""The WMMSE updates of `unfolded`, with learned steps and momentum."""

from cfenv import Problem
from cfenv.solvers.iterations import extrapolate, limit_power
from cfenv.support.arrays import Array

UPDATES = 3


def refine(problem: Problem, precoders: Array, coefficients: Array) -> Array:
    """Precoders (K, N, N) after one update for each row of `coefficients`, (updates, 3).

    The first update has no momentum. Its entry says how much of no precoding is mixed into the
    start, as updates are slow to revive a stream that the start has switched off.
    """
    network = problem.network
    mixed = precoders + coefficients[0, 2] * network.no_precoding()
    previous = precoders = limit_power(mixed, network.max_power)
    for step, relief, momentum in coefficients.tolist():
        weights = network.weights
        if not problem.goal.is_weighted_sum:
            efficiency = problem.spectral_efficiency(precoders)
            weights = problem.goal.reference_weights(efficiency, weights, None)
        model = problem.quadratic_model(precoders, weights)
        settings = step, min(max(relief, 0), 1), momentum
        moved = extrapolate(problem, model, precoders, previous, settings, weights)
        previous, precoders = precoders, moved
    return precoders
