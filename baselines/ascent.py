"""Quasi-Newton ascent on the true objective, and on the estimation error."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from cfenv import Network, Problem
from cfenv.arrays import Array
from cfenv.formulas.algebra import squared_norm
from cfenv.receivers.compiled import MaximumRatio, estimation_error

from .accelerated import iwmmse_fast
from .heuristics import transmit_directions
from .wmmse import Solution, checked_start

# Zero columns and full power are stationary, so a start keeps this far from both.
_NUDGE = 0.05


def gradient_ascent(
    problem: Problem,
    max_iterations: int = 100,
    tolerance: float = 1e-6,
    initial: ArrayLike | None = None,
) -> Solution:
    """L-BFGS on the weighted sum SE, from `initial` or from `iwmmse_fast`'s result.

    Unlike I-WMMSE it follows the L-MMSE combiner's response to the precoders.
    """
    start = checked_start(problem, max_iterations, tolerance, initial)
    if initial is None:
        start = iwmmse_fast(problem).precoders + _NUDGE * start

    def value_and_slope(precoders: Array) -> tuple[float, Array]:
        efficiency, slope = problem.gradient(precoders)
        return float(problem.network.weights @ efficiency), slope

    return _ascend(value_and_slope, start, problem.network.max_power, max_iterations, tolerance)


def joint_ascent(problem: Problem, max_iterations: int = 1000, tolerance: float = 1e-9) -> Solution:
    """L-BFGS on the data and pilot precoders together, for "lsfd-mr".

    Good pilots are nearly singular, which makes the last tenths of a percent slow to gain.
    """
    if problem.receiver != "lsfd-mr":
        raise ValueError(f"receiver is {problem.receiver!r}: joint ascent needs 'lsfd-mr'")
    network = problem.network
    pilots = _separated_pilots(network)
    data = iwmmse_fast(problem.with_pilot_precoders(pilots)).precoders
    data = data + _NUDGE * checked_start(problem, max_iterations, tolerance, None)

    def value_and_slope(both: Array) -> tuple[float, Array]:
        joint = MaximumRatio(network.replace(pilot_precoders=both[1]))
        efficiency, *slopes = joint.joint_gradient(both[0])
        return float(network.weights @ efficiency), np.stack(slopes)

    found = _ascend(
        value_and_slope, np.stack([data, pilots]), network.max_power, max_iterations, tolerance
    )
    data, pilots = found.precoders
    return Solution(data, found.history, found.stop_reason, found.evaluations, pilots)


def least_error_pilots(network: Network, max_iterations: int = 100) -> Array:
    """Pilot precoders (K, N, N) that locally minimise Σ tr C: Remark 2 of the paper."""

    def value_and_slope(pilots: Array) -> tuple[float, Array]:
        error, slope = estimation_error(network.replace(pilot_precoders=pilots))
        # On a log scale the tolerance is relative, whatever the gains.
        error = max(error, 1e-300)
        return -float(np.log(error)), -slope / error

    start = _separated_pilots(network)
    return _ascend(value_and_slope, start, network.max_power, max_iterations, 1e-6).precoders


def _separated_pilots(network: Network) -> Array:
    """Pilots that favour strong directions, and put partners' on different sequences."""
    antennas = network.ue_antennas
    amplitudes = 0.7 ** np.arange(antennas)
    pilots = transmit_directions(network) * (amplitudes / np.linalg.norm(amplitudes))
    for k, group in enumerate(network.groups):
        place = int((network.groups[:k] == group).sum())
        pilots[k] = np.roll(pilots[k], place // 2, -1)[:, :: -1 if place % 2 else 1]
    return pilots * np.sqrt(network.max_power)[:, None, None]


def _ascend(
    value_and_slope: Callable[[Array], tuple[float, Array]],
    start: Array,
    max_power: Array,
    max_iterations: int,
    tolerance: float,
) -> Solution:
    """Maximise over matrices (..., K, N, N) within the power limits, (K,).

    F = √p · X / √(‖X‖² + s²) for free X and s, which has no kink at full power.
    """
    from scipy.optimize import minimize

    amplitude = np.sqrt(max_power)[:, None, None]
    split = 2 * start.size

    def unpack(point: Array) -> tuple[Array, Array, Array]:
        free = point[:split].copy().view(complex).reshape(start.shape)
        slack = point[split:].reshape(*start.shape[:-2], 1, 1)
        radius = np.sqrt(squared_norm(free)[..., None, None] + slack**2)
        return free / radius, slack / radius, radius

    def cost(point: Array) -> tuple[float, Array]:
        shape, slack, radius = unpack(point)
        value, slope = value_and_slope(amplitude * shape)
        slope = amplitude * slope / radius
        outward = (shape.conj() * slope).real.sum((-2, -1), keepdims=True)
        tangent = np.ascontiguousarray(slope - outward * shape)
        history[:] = history or [value]
        return -value, -np.concatenate([tangent.view(float).ravel(), -(outward * slack).ravel()])

    shape = np.ascontiguousarray(start / amplitude)
    slack = np.sqrt((1 - squared_norm(shape)).clip(min=_NUDGE**2))
    history: list[float] = []
    result = minimize(
        cost,
        np.concatenate([shape.view(float).ravel(), slack.ravel()]),
        jac=True,
        method="L-BFGS-B",
        callback=lambda intermediate_result: history.append(-intermediate_result.fun),
        options={"maxiter": max_iterations, "ftol": tolerance, "gtol": 1e-12},
    )
    return Solution(
        amplitude * unpack(result.x)[0],
        np.array(history),
        "max_iterations" if result.nit >= max_iterations else "converged",
        result.nfev,
    )
