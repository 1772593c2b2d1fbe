"""Power control: the best power for each UE, without precoding."""

import numpy as np

from cfenv import Problem
from cfenv.solvers.ascent import through_stages
from cfenv.solvers.balancing import balance
from cfenv.solvers.wmmse import Solution, checked_start, counted
from cfenv.support.arrays import Array

# Amplitudes are searched on a log scale, down to this share of full power.
_LEAST_POWER = 1e-12


@counted
def power_control(problem: Problem, max_iterations: int = 150, tolerance: float = 1e-9) -> Solution:
    """The best powers without precoding: every precoder is a multiple of the identity.

    Under max-min, the textbook's fixed point finds the optimum. Under any other objective, L-BFGS
    from full power finds a local one.

    Args:
        problem: a network under a receiver, from `cfenv.make_problem`.
        max_iterations: the most steps.
        tolerance: stop once the objective's relative change is at most this, or under
            max-min once it is this close to the optimum.

    Returns:
        The precoders, with the objective after each accepted update.
    """
    checked_start(problem, max_iterations, tolerance, None)
    full = problem.network.no_precoding()
    if problem.goal.is_max_min:
        return balance(problem, problem.limited(full), max_iterations, tolerance)

    from scipy.optimize import minimize

    def climb(stage: Problem, start: Array, continued: bool) -> Solution:
        history: list[float] = []

        def cost(logarithms: Array) -> tuple[float, Array]:
            precoders = np.exp(logarithms)[:, None, None] * full
            efficiency, slope = stage.gradient(precoders)
            history.append(stage.value(efficiency, precoders))
            return -history[-1], -(slope.conj() * precoders).real.sum((1, 2))

        result = minimize(
            cost,
            np.log((start[:, 0, 0] / full[:, 0, 0]).real),
            jac=True,
            method="L-BFGS-B",
            bounds=[(np.log(_LEAST_POWER) / 2, 0)] * len(full),
            options={"maxiter": max_iterations, "ftol": tolerance, "gtol": 1e-12},
        )
        return Solution(
            np.exp(result.x)[:, None, None] * full,
            np.array([history[0], -result.fun]),
            "max_iterations" if result.nit >= max_iterations else "converged",
        )

    return through_stages(problem, full, climb, problem.objective)
