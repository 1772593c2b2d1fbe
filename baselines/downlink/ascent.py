"""L-BFGS on any objective of the downlink."""

from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from cfenv import Problem
from cfenv.downlink import DownlinkProblem
from cfenv.solvers import quasi_newton
from cfenv.support.arrays import Array

from .rules import balanced, fractional, in_shares
from .wmmse import downlink, wmmse_iterates

EVALUATIONS, BALANCING_STEPS = 100, 30
# A silent link and full power are both stationary, so a start keeps this far from them.
_NUDGE, _FAIR_EXPONENT = 0.01, 0.5


def gradient_iterates(
    problem: Problem, evaluations: int = EVALUATIONS, stages: int | None = None
) -> Iterator[Array]:
    """L-BFGS on each of the objective's smooth stages in turn. For the sum it starts from WMMSE.

    Args:
        problem: a downlink.
        evaluations: the most gradients in each stage.
        stages: only so many of the first ones.

    Returns:
        The powers after each step, (M, K), in watts.
    """
    own = downlink(problem)
    powers = fractional(own.network, own.ap_power, _FAIR_EXPONENT)
    if own.goal.is_weighted_sum:
        (powers,) = deque(wmmse_iterates(own), 1)
    yield (powers := _finished(own, powers))
    shares = (1 - _NUDGE) * (powers + _NUDGE**2 * own.default()) / own.ap_power
    slack = (1 - shares.sum(1, keepdims=True)) ** 0.5
    point, best = np.hstack([shares**0.25, slack]) + 0j, own.objective(powers)
    for stage in own.goal.smooth_stages()[:stages]:
        evaluate = partial(_evaluate, replace(own, goal=stage))
        for point in quasi_newton.ascend(evaluate, point, evaluations):  # noqa: B020
            yield own.ap_power * _amplitudes(point.real)[0] ** 2
    found = _finished(own, own.ap_power * _amplitudes(point.real)[0] ** 2)
    yield found if own.objective(found) > best else powers


def _finished(problem: DownlinkProblem, powers: Array) -> Array:
    if not problem.goal.is_max_min:
        return powers
    limit, weights = problem.ap_power, problem.network.weights
    return limit * balanced(
        in_shares(problem.gains, limit), powers / limit, weights, BALANCING_STEPS
    )


def _amplitudes(point: Array) -> tuple[Array, Array]:
    """An AP's row of the point holds y and s, for the amplitudes y² / √(‖y²‖² + s²) of its limit.

    So there is no kink at silence or at full power. It gives those, and the denominators.
    """
    wanted = np.square(point[:, :-1])
    radii = np.sqrt(np.vecdot(wanted, wanted) + point[:, -1] ** 2)[:, None]
    return wanted / radii, radii


def _evaluate(problem: DownlinkProblem, point: Array) -> tuple[float, Array, Array]:
    (unit, radii), full = _amplitudes(real := point.real), problem.ap_power**0.5
    efficiency, slope = problem.amplitude_gradient(full * unit)
    outward, gradient = np.vecdot(unit, slope)[:, None], np.empty_like(point)
    gradient[:, :-1] = 2 * real[:, :-1] * (slope - outward * unit)
    gradient[:, -1:] = -outward * real[:, -1:] / radii
    return problem.value(efficiency), gradient * (full / radii), point
