"""I-WMMSE with longer steps and momentum, and I-WMMSE run to convergence."""

import numpy as np
from numpy.typing import ArrayLike

from cfenv import Objective, Problem, UnsupportedTask
from cfenv.arrays import Seed
from cfenv.radio.scenario import generator
from cfenv.receivers.extrapolation import extrapolate
from cfenv.validation import whole_number

from .heuristics import random_precoders
from .wmmse import Solution, checked_start, iwmmse

# One setting serves all receivers; it was chosen on training drops.
STEP, RELIEF, MOMENTUM = 1.8, 1.0, 0.2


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

    A step that lowers the objective is dropped and retried at half the length without momentum,
    and then as the plain update. So the history never decreases. `max_iterations` bounds the
    steps tried, each of which costs one evaluation.
    """
    require_weighted_sum(problem.goal)
    previous = precoders = checked_start(problem, max_iterations, tolerance, initial)
    weights = problem.network.weights
    model = problem.quadratic_model(precoders)
    history = [float(weights @ model.spectral_efficiency)]
    failures = 0
    for tried in range(1, int(max_iterations) + 1):
        if failures < 2:
            coefficients = STEP * 0.5**failures, RELIEF, MOMENTUM * (not failures)
            candidate = extrapolate(problem, model, precoders, previous, coefficients)
        else:
            candidate = problem.minimize(model)
        trial = problem.quadratic_model(candidate)
        value = float(weights @ trial.spectral_efficiency)
        if value < history[-1]:
            if failures == 2:
                return Solution(precoders, np.array(history), "decreased", tried + 1)
            failures += 1
            continue
        previous, precoders, model, failures = precoders, candidate, trial, 0
        history.append(value)
        if value - history[-2] <= tolerance * history[-2]:
            return Solution(precoders, np.array(history), "converged", tried + 1)
    return Solution(precoders, np.array(history), "max_iterations", int(max_iterations) + 1)


def iwmmse_converged(
    problem: Problem,
    restarts: int = 3,
    max_iterations: int = 200,
    tolerance: float = 1e-5,
    seed: Seed = 0,
) -> Solution:
    """The best of long accelerated runs: from `iwmmse`'s result, and from random precoders.

    Under any other objective than the weighted sum, it is one long run of `iwmmse`.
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
