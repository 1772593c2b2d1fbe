"""I-WMMSE from other starts: from several for a higher sum SE, or from a good one in a hurry."""

import numpy as np

from cfenv import Problem, UnsupportedTask
from cfenv.channels.scenario import generator
from cfenv.formulas.algebra import squared_norm
from cfenv.solvers.accelerated import iwmmse_fast
from cfenv.solvers.balancing import needs_powers_only, with_best_powers
from cfenv.solvers.heuristics import random_precoders, transmit_directions
from cfenv.solvers.iterations import ACCELERATED, iterate
from cfenv.solvers.wmmse import Solution, counted, iwmmse
from cfenv.support.arrays import Seed
from cfenv.support.validation import whole_number

_MOST_SILENCED, _WEIGHT_SPREAD, _PROMISING = 4, 1.2, 0.997
# The most updates and the tolerance: under other weights, back under the true ones, and at the end.
_DETOUR, _TRIAL, _FINISH = (15, 1e-3), (60, 1e-4), (300, 1e-6)
# A stream that is off stays off, so each start revives all of them by this share.
_REVIVAL = 0.01


@counted
def iwmmse_search(problem: Problem, starts: int = 32, seed: Seed = 0) -> Solution:
    """From `iwmmse_converged`, silence or reweigh some UEs, let them back, and keep the best.

    Args:
        problem: a network under a receiver and the weighted sum, from `cfenv.make_problem`.
        starts: how often it does so.
        seed: fixes the starts.

    Returns:
        The precoders, with the objective after each start that found more.
    """
    if not problem.goal.is_weighted_sum:
        raise UnsupportedTask(f"objective is {problem.goal.name!r}: this search is for the sum")
    network, rng = problem.network, generator(seed)
    best = iwmmse_converged(problem, restarts=0)
    history, even = [best.objective], network.no_precoding()
    for index in range(whole_number("starts", starts, 0)):
        weights = network.weights.copy()
        if index % 2:  # This can switch a UE on, which silencing others seldom does.
            weights *= np.exp(rng.normal(0, _WEIGHT_SPREAD, network.num_ues))
        else:  # Silencing a UE that is already quiet would change little.
            loudness = squared_norm(best.precoders) / network.max_power + 0.05
            count = min(int(rng.integers(_MOST_SILENCED)) + 1, network.num_ues)
            weights[rng.choice(network.num_ues, count, False, loudness / loudness.sum())] = 0
        start = (weights > 0)[:, None, None] * (0.9 * best.precoders + 0.1 * even)
        moved = iterate(problem, start, weights, network.max_power, *_DETOUR, ACCELERATED).precoders
        found = iwmmse_fast(problem, *_TRIAL, (1 - _REVIVAL) * moved + _REVIVAL * even)
        if found.objective > _PROMISING * history[-1]:
            found = iwmmse_fast(problem, *_FINISH, found.precoders)
        if found.objective > history[-1]:
            best = found
            history.append(found.objective)
    return Solution(best.precoders, np.array(history), best.stop_reason)


@counted
def iwmmse_converged(
    problem: Problem,
    restarts: int = 3,
    max_iterations: int = 200,
    tolerance: float = 1e-5,
    seed: Seed = 0,
) -> Solution:
    """The best of long accelerated runs: from `iwmmse`'s result, and from random precoders.

    Under any other objective than the weighted sum, it is one long run of `iwmmse`. Under max-min,
    the textbook's power control follows.


    Args:
        problem: a network under a receiver, from `cfenv.make_problem`.
        restarts: how many random starts.
        max_iterations: the most steps in each run.
        tolerance: stop once the objective's relative change is at most this.
        seed: fixes the random starts.

    Returns:
        The precoders, with the objective after each accepted update.
    """
    if needs_powers_only(problem):
        return iwmmse_fast(problem, max_iterations, tolerance)
    if not problem.goal.is_weighted_sum:
        return with_best_powers(problem, iwmmse(problem, max_iterations))
    rng = generator(seed)
    starts = [iwmmse(problem).precoders]
    starts += [
        random_precoders(problem.network, rng) for _ in range(whole_number("restarts", restarts, 0))
    ]
    runs = [iwmmse_fast(problem, max_iterations, tolerance, start) for start in starts]
    return max(runs, key=lambda run: run.objective)


def iwmmse_hurried(problem: Problem, max_iterations: int, even_share: float) -> Solution:
    """`iwmmse_fast` from each UE's strongest direction, with a share of its power spread evenly."""
    network = problem.network
    shares = even_share / network.ue_antennas + (1 - even_share) * np.eye(network.ue_antennas)[0]
    start = transmit_directions(network) * np.sqrt(shares * network.max_power[:, None])[:, None]
    return iwmmse_fast(problem, max_iterations, initial=start)
