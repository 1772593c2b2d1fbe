"""Max-min power control by the textbook's fixed point: p ← p / SINR, and then rescale.

It is Algorithm 7.1 of Demir, Björnson and Sanguinetti (2021). A UE of several antennas has no one
SINR, so the one that would give its SE on N equal streams stands in.
"""

import math
from dataclasses import replace

import numpy as np

from cfenv.formulas.algebra import squared_norm
from cfenv.receivers import Problem
from cfenv.solvers.wmmse import Solution
from cfenv.support.arrays import Array

# The textbook's step is 1. A longer one halves the iterations, and is kept only while it helps.
_LONG_STEP = 1.6
# The least SE is then within this share of the best that any powers give.
USUAL_TOLERANCE = 2e-4


def balance(
    problem: Problem,
    precoders: Array,
    max_iterations: int = 100,
    tolerance: float = USUAL_TOLERANCE,
) -> Solution:
    """Scale each of the `precoders`, (K, N, N), until all UEs have the same SE_k / μ_k.

    The optimum lies between the least and the greatest of those ratios, so it stops once they are
    within `tolerance`. A UE that has no priority is silenced, and one that has no SE is left out.
    """
    network, efficiency = problem.network, problem.spectral_efficiency(precoders)
    best, history, evaluations = precoders, [problem.value(efficiency)], 1
    served = (network.weights > 0) & (efficiency > 0)
    weights, limits = network.weights[served], network.max_power[served]
    per_stream = math.log(2) / (network.data_fraction * network.ue_antennas)
    step, last_spread = _LONG_STEP, math.inf
    while served.any() and (ratios := efficiency[served] / weights).min() > 0:
        spread = ratios.max() / ratios.min() - 1
        if spread <= tolerance and evaluations > 1:
            break
        if evaluations > max_iterations:
            return Solution(best, np.array(history), "max_iterations", evaluations)
        step, last_spread = step if spread < last_spread else 1.0, spread
        sinr = np.expm1(ratios * (per_stream * weights.min()))
        factors = np.zeros(network.num_ues)
        factors[served] = (sinr.min() / sinr) ** (step if evaluations > 1 else 1.0)
        factors /= (factors[served] * squared_norm(precoders[served]) / limits).max()
        precoders = problem.limited(precoders * np.sqrt(factors)[:, None, None])
        efficiency, evaluations = problem.spectral_efficiency(precoders), evaluations + 1
        if (value := problem.value(efficiency)) >= history[-1]:
            best = precoders
            history.append(value)
    return Solution(best, np.array(history), "converged", evaluations)


def with_best_powers(problem: Problem, found: Solution, max_iterations: int = 100) -> Solution:
    """What a solver `found`, and under max-min the same directions with balanced powers."""
    if not problem.goal.is_max_min:
        return found
    balanced = balance(problem, found.precoders, max_iterations)
    return replace(
        found,
        precoders=balanced.precoders,
        history=np.append(found.history, balanced.history[1:]),
        evaluations=found.evaluations + balanced.evaluations,
    )


def needs_powers_only(problem: Problem) -> bool:
    """Whether `balance` alone finds the optimum: under max-min, with one antenna at each UE."""
    return problem.goal.is_max_min and problem.network.ue_antennas == 1 and problem.limit is None
