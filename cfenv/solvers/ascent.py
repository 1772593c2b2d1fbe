"""Quasi-Newton ascent on the true objective, and on the estimation error."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from cfenv.formulas.algebra import squared_norm
from cfenv.receivers import Problem
from cfenv.solvers import quasi_newton
from cfenv.solvers.accelerated import iwmmse_fast
from cfenv.solvers.balancing import balance, needs_powers_only, with_best_powers
from cfenv.solvers.wmmse import Solution, checked_start, counted, iwmmse
from cfenv.support.arrays import Array

# Zero columns and full power are stationary, so a start keeps this far from both.
NUDGE = 0.05
_EXPLORING_EVALUATIONS, _REFINING_EVALUATIONS = 25, 50
_QUICK_UPDATES, _RUNS_UNDER_A_LIMIT = 6, 3
# The scale of a step into the pilot symbols that a UE does not use yet.
_UNUSED_SYMBOLS = 0.3


@counted
def gradient_ascent(
    problem: Problem,
    max_iterations: int = 100,
    tolerance: float = 1e-6,
    initial: ArrayLike | None = None,
) -> Solution:
    """L-BFGS on the objective, from `initial` or from I-WMMSE's result.

    Unlike I-WMMSE it follows the L-MMSE combiner's response to the precoders.

    Args:
        problem: a network under a receiver, from `cfenv.make_problem`.
        max_iterations: the most steps of L-BFGS.
        tolerance: stop once the objective's relative change is at most this.
        initial: the precoders to start from, complex (K, N, N).

    Returns:
        The precoders, with the objective after each accepted update.
    """
    start = checked_start(problem, max_iterations, tolerance, initial)
    if initial is None and needs_powers_only(problem):
        return balance(problem, start, max_iterations, tolerance)
    if initial is None:
        start = rough_solution(problem) + NUDGE * start

    def climb(stage: Problem, start: Array, continued: bool) -> Solution:
        found = _climb(stage, start, max_iterations, tolerance, nudged=not continued)
        # Past a limit, less power changes nothing, so each further run starts just within it.
        for _ in range(_RUNS_UNDER_A_LIMIT if stage.limit else 0):
            inside = (1 - NUDGE) * stage.limited(found.precoders)
            again = _climb(stage, inside, max_iterations, tolerance)
            if again.objective <= found.objective:
                break
            found = replace(again, history=np.append(found.history, again.objective))
        return found

    return with_best_powers(problem, through_stages(problem, start, climb, problem.objective))


@counted
def hedged_ascent(problem: Problem, steps: int = 25) -> Solution:
    """L-BFGS on the objective's softest stage, for a network that is only an estimate.

    An exact max-min solution ties all UEs, so the largest error of the estimate decides. A soft
    minimum leaves a margin wherever one is cheap.
    """
    start = rough_solution(problem, quick=True) + NUDGE * problem.network.no_precoding()
    return _climb(replace(problem, goal=problem.goal.smooth_stages()[0]), start, steps, 1e-6)


def _climb(
    problem: Problem, start: Array, max_iterations: int, tolerance: float, nudged: bool = True
) -> Solution:
    def value_and_slope(precoders: Array) -> tuple[float, Array]:
        efficiency, slope = problem.gradient(precoders)
        return problem.value(efficiency, precoders), slope

    limits = problem.network.max_power
    return ascend(value_and_slope, start, limits, max_iterations, tolerance, nudged)


def rough_solution(problem: Problem, quick: bool = False) -> Array:
    """Precoders, (K, N, N), to start from: I-WMMSE's, if it applies."""
    if "updates" not in problem.receiver.supports or problem.goal.sees_the_decision:
        return (1 - NUDGE) * problem.network.no_precoding()
    if quick:
        return iwmmse_fast(problem, _QUICK_UPDATES, inertia=0).precoders
    return (iwmmse_fast if problem.goal.is_weighted_sum else iwmmse)(problem).precoders


def through_stages(
    problem: Problem,
    start: Array,
    climb: Callable[[Problem, Array, bool], Solution],
    objective: Callable[[Array], float],
) -> Solution:
    """Climb each of the objective's smooth stages from the last one's top, and keep the best."""
    stages = problem.goal.smooth_stages()
    if list(stages) == [problem.goal]:
        return climb(problem, start, False)
    runs: list[Solution] = []
    for stage in stages:
        runs.append(
            climb(replace(problem, goal=stage), runs[-1].precoders if runs else start, bool(runs))
        )
    values = [objective(run.precoders) for run in runs]
    best = runs[int(np.argmax(values))]
    return Solution(best.precoders, np.maximum.accumulate(values), best.stop_reason)


def _frame_around(shapes: Array, rescaled: bool) -> quasi_newton.Frame:
    """Steps from data and pilot `shapes`, (2, K, N, N): plain, or `rescaled` for the pilots."""
    frame = np.zeros((3, *shapes.shape), complex)
    frame[0], frame[1:] = shapes, np.eye(shapes.shape[-1])
    if rescaled:
        frame[1, 1], frame[2, 1] = rescaled_steps(shapes[1])
    return quasi_newton.Frame(*frame.reshape(3, -1, *shapes.shape[-2:]))


def rescaled_steps(pilots: Array) -> tuple[Array, Array]:
    """The factors left and right of a step from `pilots`, (K, N, T), by their singular values."""
    left, values, right = np.linalg.svd(pilots)
    scale = (values / values[:, :1].clip(min=1e-300) + 1e-4)[:, None] ** 0.25
    unused = np.full((len(pilots), 1, right.shape[-1] - values.shape[-1]), _UNUSED_SYMBOLS)
    return left * scale, np.concatenate([scale, unused], -1).mT * right


def ascend(
    value_and_slope: Callable[[Array], tuple[float, Array]],
    start: Array,
    max_power: Array,
    max_iterations: int,
    tolerance: float,
    nudged: bool = True,
) -> Solution:
    """Maximise over matrices (..., K, N, N) within the power limits, (K,).

    F = √p · X / √(‖X‖² + s²) has no kink at full power. X and s are free. Unless a run
    continues an earlier one, its start is `nudged` off full power.
    """
    from scipy.optimize import minimize

    amplitude = np.sqrt(max_power)[:, None, None]
    origin, split = start / amplitude, 2 * start.size

    def unpack(point: Array) -> tuple[Array, Array, Array]:
        free = origin + point[:split].view(complex).reshape(start.shape)
        slack = point[split:].reshape(*start.shape[:-2], 1, 1)
        radius = np.sqrt(squared_norm(free)[..., None, None] + slack**2)
        return free / radius, slack / radius, radius

    def cost(point: Array) -> tuple[float, Array]:
        shape, slack, radius = unpack(point)
        value, slope = value_and_slope(amplitude * shape)
        slope = amplitude * slope / radius
        outward = (shape.conj() * slope).real.sum((-2, -1), keepdims=True)
        tangent = slope - outward * shape
        if not history:
            history.append(value)
        return -value, np.concatenate([-tangent.ravel().view(float), (outward * slack).ravel()])

    slack = np.sqrt((1 - squared_norm(origin)).clip(min=NUDGE**2 * nudged))
    history: list[float] = []
    result = minimize(
        cost,
        np.concatenate([np.zeros(split), slack.ravel()]),
        jac=True,
        method="L-BFGS-B",
        callback=lambda intermediate_result: history.append(-intermediate_result.fun),
        options={"maxiter": max_iterations, "ftol": tolerance, "gtol": 1e-12},
    )
    return Solution(
        amplitude * unpack(result.x)[0],
        np.array(history),
        "max_iterations" if result.nit >= max_iterations else "converged",
    )
