"""I-WMMSE with longer steps and momentum, and I-WMMSE run to convergence."""

from numpy.typing import ArrayLike

from cfenv.receivers import Problem
from cfenv.solvers.balancing import balance, needs_powers_only, with_best_powers
from cfenv.solvers.iterations import ACCELERATED, iterate
from cfenv.solvers.wmmse import Solution, checked_start, counted, with_moving_weights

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
