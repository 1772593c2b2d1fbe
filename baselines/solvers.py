"""Our solvers in the form that `cfenv.convergence` takes: generators of their iterates."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from cfenv import Problem
from cfenv.solvers import quasi_newton
from cfenv.solvers.accelerated import BALANCING_STEPS, INERTIA, UNDER_MOVING_WEIGHTS, iwmmse_fast
from cfenv.solvers.balancing import balance, needs_powers_only
from cfenv.solvers.iterations import ACCELERATED, steps
from cfenv.solvers.wmmse import moving_steps
from cfenv.support.arrays import Array

_UPDATES, _TOLERANCE, _NUDGE = 20, 5e-4, 0.05


def iwmmse_iterates(problem: Problem) -> Iterator[Array]:
    """I-WMMSE at the paper's settings.

    Args:
        problem: a network under a receiver.

    Returns:
        The precoders after each update, complex (K, N, N).
    """
    network, start = problem.network, problem.limited(problem.network.no_precoding())
    if not problem.goal.is_weighted_sum:
        yield from moving_steps(problem, start, _UPDATES)
    elif len((yield from steps(problem, start, network.weights, network.max_power)).history) == 1:
        yield start


def iwmmse_fast_iterates(problem: Problem) -> Iterator[Array]:
    """I-WMMSE with safeguarded extrapolation.

    Args:
        problem: a network under a receiver.

    Returns:
        The precoders after each accepted update, complex (K, N, N).
    """
    network, start = problem.network, problem.limited(problem.network.no_precoding())
    if needs_powers_only(problem):
        yield iwmmse_fast(problem).precoders
    elif problem.goal.is_weighted_sum:
        limits = network.weights, network.max_power
        if len((yield from steps(problem, start, *limits, acceleration=ACCELERATED)).history) == 1:
            yield start
    else:
        inertia = 0 if problem.goal.is_max_min else INERTIA
        found = yield from moving_steps(
            problem, start, _UPDATES, UNDER_MOVING_WEIGHTS, _TOLERANCE, inertia
        )
        if problem.goal.is_max_min:
            yield balance(problem, found.precoders, BALANCING_STEPS).precoders


def gradient_iterates(problem: Problem, evaluations: int = 100) -> Iterator[Array]:
    """L-BFGS on each of the objective's smooth stages in turn, after any `iwmmse-fast`.

    Args:
        problem: a network under a receiver.
        evaluations: the most gradients for each stage.

    Returns:
        The precoders after each step, complex (K, N, N).
    """
    even = problem.network.no_precoding()
    precoders, amplitude = (1 - _NUDGE) * even, np.sqrt(problem.network.max_power)[:, None, None]
    if "updates" in problem.receiver.supports and not problem.goal.sees_the_decision:
        for precoders in iwmmse_fast_iterates(problem):
            yield precoders
    precoders, eye = precoders + _NUDGE * even, np.eye(even.shape[-1]) + 0 * even
    for stage in (replace(problem, goal=each) for each in problem.goal.smooth_stages()):

        def value_and_slope(shapes: Array, stage: Problem = stage) -> tuple[float, Array]:
            efficiency, slope = stage.gradient(amplitude * shapes)
            return stage.value(efficiency, amplitude * shapes), amplitude * slope

        frame = quasi_newton.Frame(precoders / amplitude, eye, eye)
        for shapes in quasi_newton.steps(value_and_slope, frame, _NUDGE, evaluations):
            yield (precoders := problem.limited(amplitude * shapes))
    if problem.goal.is_max_min:
        yield balance(problem, precoders).precoders
