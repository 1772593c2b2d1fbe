"""I-WMMSE with longer steps and momentum, and I-WMMSE run to convergence."""

from numpy.typing import ArrayLike

from cfenv import Objective, Problem, UnsupportedTask
from cfenv.arrays import Seed
from cfenv.radio.scenario import generator
from cfenv.receivers.iterations import ACCELERATED, iterate
from cfenv.validation import whole_number

from .heuristics import random_precoders
from .wmmse import Solution, checked_start, iwmmse

STEP, RELIEF, MOMENTUM = ACCELERATED


def require_weighted_sum(objective: Objective) -> None:
    """Raise UnsupportedTask for an objective that the extrapolation was not made for."""
    if not objective.is_weighted_sum:
        raise UnsupportedTask(
            f"objective is {objective.name!r}, but iwmmse-fast maximises the weighted sum only: "
            "use iwmmse or gradient"
        )


def iwmmse_fast(
    problem: Problem,
    max_iterations: int = 20,
    tolerance: float = 5e-4,
    initial: ArrayLike | None = None,
) -> Solution:
    """`iwmmse` with safeguarded extrapolation, which needs far fewer evaluations.

    A step that lowers the objective is dropped and retried at half the length without momentum, and
    then as the plain update. So the history never decreases.

    Args:
        problem: a network under a receiver, from `cfenv.make_problem`.
        max_iterations: the most steps tried, each of which costs one evaluation.
        tolerance: stop once the objective's relative change is at most this.
        initial: the precoders to start from, complex (K, N, N); no precoding by default.

    Returns:
        The precoders, with the objective after each accepted update.
    """
    require_weighted_sum(problem.goal)
    start, network = checked_start(problem, max_iterations, tolerance, initial), problem.network
    settings = int(max_iterations), tolerance, (STEP, RELIEF, MOMENTUM)
    return Solution(*iterate(problem, start, network.weights, network.max_power, *settings))


def iwmmse_converged(
    problem: Problem,
    restarts: int = 3,
    max_iterations: int = 200,
    tolerance: float = 1e-5,
    seed: Seed = 0,
) -> Solution:
    """The best of long accelerated runs: from `iwmmse`'s result, and from random precoders.

    Under any other objective than the weighted sum, it is one long run of `iwmmse`.

    Args:
        problem: a network under a receiver, from `cfenv.make_problem`.
        restarts: how many random starts.
        max_iterations: the most steps in each run.
        tolerance: stop once the objective's relative change is at most this.
        seed: fixes the random starts.

    Returns:
        The precoders, with the objective after each accepted update.
    """
    if not problem.goal.is_weighted_sum:
        return iwmmse(problem, max_iterations)
    rng = generator(seed)
    starts = [iwmmse(problem).precoders]
    starts += [
        random_precoders(problem.network, rng) for _ in range(whole_number("restarts", restarts, 0))
    ]
    runs = [iwmmse_fast(problem, max_iterations, tolerance, start) for start in starts]
    return max(runs, key=lambda run: run.objective)
