"""I-WMMSE: Algorithms 1 and 2 of Wang et al. (2023)."""

import math
import time
from collections.abc import Callable, Generator
from dataclasses import dataclass, field, replace
from functools import wraps
from typing import ParamSpec, cast

import numpy as np
from numpy.typing import ArrayLike

from cfenv.receivers import Problem
from cfenv.receivers.calls import counting_calls
from cfenv.solvers.iterations import Coefficients, StopReason, finished, iterate
from cfenv.support.arrays import Array
from cfenv.support.validation import finite_array, whole_number

Arguments = ParamSpec("Arguments")


@dataclass(frozen=True)
class Solution:
    """What an optimiser found.

    Attributes:
        precoders: complex (K, N, N), in √W.
        history: the objective at the start and after each accepted update.
        stop_reason: why it stopped.
        evaluations: how often it computed the SE, alone or with a model or a gradient.
        pilot_precoders: complex (K, N, N), if it chose the pilots too.
        choices: any "bits" and "pilot_matrices" that it chose, for `Problem.with_choices`.
        seconds: when it found each value of `history`, counted from its call. The updates of one
            compiled loop share its time evenly.
    """

    precoders: Array  # (K, N, N)
    history: Array  # the objective at the start and at each accepted iterate
    stop_reason: StopReason
    evaluations: int = 0
    pilot_precoders: Array | None = None  # (K, N, N), if the optimiser chose them
    choices: dict[str, Array] = field(default_factory=dict)
    seconds: Array = field(default_factory=lambda: np.zeros(0))

    @property
    def objective(self) -> float:
        """The objective's value at `precoders`."""
        return float(self.history[-1])

    @property
    def iterations(self) -> int:
        """How many updates were accepted."""
        return len(self.history) - 1


def counted(solve: Callable[Arguments, Solution]) -> Callable[Arguments, Solution]:
    """Give a solver's result all of its `evaluations`, its `seconds`, and the precoders as sent."""

    @wraps(solve)
    def counting(*arguments: Arguments.args, **options: Arguments.kwargs) -> Solution:
        began = time.perf_counter()
        with counting_calls() as calls:
            found = solve(*arguments, **options)
        ended = time.perf_counter()
        times = np.array([calls.found_at.get(value, ended) for value in found.history.tolist()])
        found = replace(
            found, evaluations=calls.count, seconds=np.maximum.accumulate(times) - began
        )
        problem = cast(Problem, arguments[0] if arguments else options["problem"])
        if problem.limit is None:
            return found
        pilots = {} if found.pilot_precoders is None else {"pilot_precoders": found.pilot_precoders}
        under = problem.under(found.choices | pilots)
        sent = under.network.choices["pilot_precoders"] if pilots else None
        choices = {key: under.network.choices[key] for key in found.choices}
        return replace(
            found, precoders=under.limited(found.precoders), choices=choices, pilot_precoders=sent
        )

    return counting


def checked_start(
    problem: Problem, max_iterations: int, tolerance: float, initial: ArrayLike | None
) -> Array:
    """Check the arguments that all optimisers take, and return the first iterate."""
    if problem.receiver.choice.key != "precoders":
        raise problem.receiver.refusal("updates")
    whole_number("max_iterations", max_iterations, 0)
    is_plain = type(tolerance) is float and 0 <= tolerance < math.inf
    if not is_plain and finite_array("tolerance", tolerance, (), float) < 0:
        raise ValueError(f"tolerance is {tolerance}: give a relative change of at least 0")
    if initial is None:
        return problem.limited(problem.network.no_precoding())
    return problem.limited(problem.network.feasible("initial", initial).copy())


@counted
def iwmmse(
    problem: Problem,
    max_iterations: int = 20,
    tolerance: float = 5e-4,
    initial: ArrayLike | None = None,
) -> Solution:
    """Raise the weighted sum SE by minimising a weighted mean squared error, again and again.

    Each update fixes the receiver and its error weights, which leaves a convex quadratic in the
    precoders. At a decrease it stops, and returns the iterate before. The centralized receiver
    gives the paper's Algorithm 1, and LSFD its Algorithm 2.

    Under any other objective than the weighted sum, the objective sets new weights before each
    update, all updates are made, and the best iterate is returned.

    Args:
        problem: a network under a receiver, from `cfenv.make_problem`.
        max_iterations: the most updates.
        tolerance: stop once the objective's relative change is at most this.
        initial: the precoders to start from, complex (K, N, N); no precoding by default.

    Returns:
        The precoders, with the objective after each accepted update.
    """
    precoders = checked_start(problem, max_iterations, tolerance, initial)
    if not problem.goal.is_weighted_sum:
        return with_moving_weights(problem, precoders, int(max_iterations))
    network = problem.network
    return Solution(
        *iterate(
            problem, precoders, network.weights, network.max_power, int(max_iterations), tolerance
        )
    )


@counted
def with_moving_weights(
    problem: Problem,
    precoders: Array,
    updates: int,
    acceleration: Coefficients | None = None,
    tolerance: float = -math.inf,
    inertia: float = 0.0,
) -> Solution:
    """The best of `updates` iterates, before each of which the objective sets new weights.

    It stops early at a relative change of at most `tolerance`. On a log scale, the weights keep
    the share `inertia` of their last values.
    """
    return finished(moving_steps(problem, precoders, updates, acceleration, tolerance, inertia))


def moving_steps(
    problem: Problem,
    precoders: Array,
    updates: int,
    acceleration: Coefficients | None = None,
    tolerance: float = -math.inf,
    inertia: float = 0.0,
) -> Generator[Array, None, Solution]:
    """`with_moving_weights`, which yields the best iterate so far after each update."""
    efficiency, weights = problem.spectral_efficiency(precoders), None
    best, history, limits = precoders, [problem.value(efficiency)], problem.network.max_power
    last = history[0]
    for _ in range(updates):
        wanted = problem.goal.reference_weights(efficiency, problem.network.weights, weights)
        if inertia and weights is not None:
            wanted = wanted ** (1 - inertia) * np.where(weights > 0, weights, wanted) ** inertia
        weights = wanted
        if acceleration is None:
            precoders = problem.minimize(problem.quadratic_model(precoders, weights))
        else:
            precoders = iterate(problem, precoders, weights, limits, 1, 0, acceleration).precoders
        efficiency = problem.spectral_efficiency(precoders)
        if (value := problem.value(efficiency)) >= history[-1]:
            best = precoders
            history.append(value)
        yield best
        if abs(value - last) <= tolerance * abs(last):
            return Solution(best, np.array(history), "converged")
        last = value
    return Solution(best, np.array(history), "max_iterations")
