"""I-WMMSE with longer steps and momentum, and I-WMMSE run to convergence."""

from numpy.typing import ArrayLike

from cfenv import Problem
from cfenv.channels.scenario import generator
from cfenv.receivers.iterations import ACCELERATED, iterate
from cfenv.support.arrays import Seed
from cfenv.support.validation import whole_number

from .balancing import balance, needs_powers_only, with_best_powers
from .heuristics import random_precoders
from .wmmse import Solution, checked_start, counted, iwmmse, with_moving_weights

STEP, RELIEF, MOMENTUM = ACCELERATED
# Moving weights need a shorter step and no momentum. This was chosen on training drops.
UNDER_MOVING_WEIGHTS = (1.4, 1.0, 0.0)
BALANCING_STEPS, INERTIA = 6, 0.4


@counted
def iwmmse_fast(
    problem: Problem,
    max_iterations: int = 20,
    tolerance: float = 5e-4,
    initial: ArrayLike | None = None,
    inertia: float = INERTIA,
) -> Solution:
    """`iwmmse` with safeguarded extrapolation, which needs far fewer evaluations.

    A step that lowers the objective is dropped and retried at half the length without momentum, and
    then as the plain update. So the history never decreases.

    Under any other objective than the weighted sum, the weights move as they do in `iwmmse`. Under
    max-min, a few steps of the textbook's power control then even out the UEs' SE.


    Args:
        problem: a network under a receiver, from `cfenv.make_problem`.
        max_iterations: the most steps tried, each of which costs one evaluation.
        tolerance: stop once the objective's relative change is at most this.
        initial: the precoders to start from, complex (K, N, N); no precoding by default.
        inertia: the share of their last values that weights keep, if they follow an objective's
            slope. Without it, they and the long steps can swing each other up.

    Returns:
        The precoders, with the objective after each accepted update.
    """
    start, network = checked_start(problem, max_iterations, tolerance, initial), problem.network
    if initial is None and needs_powers_only(problem):
        return balance(problem, start, max_iterations, tolerance)
    if not problem.goal.is_weighted_sum:
        inertia = 0 if problem.goal.is_max_min else inertia
        found = with_moving_weights(
            problem, start, int(max_iterations), UNDER_MOVING_WEIGHTS, tolerance, inertia
        )
        return with_best_powers(problem, found, min(BALANCING_STEPS, 3 * max_iterations))
    settings = int(max_iterations), tolerance, (STEP, RELIEF, MOMENTUM)
    return Solution(*iterate(problem, start, network.weights, network.max_power, *settings))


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
