"""Quasi-Newton ascent on the true objective, and on the estimation error."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from cfenv import Network, Problem
from cfenv.arrays import Array, Seed
from cfenv.formulas.algebra import adjoint, squared_norm
from cfenv.radio.scenario import generator
from cfenv.receivers.compiled import MaximumRatio, estimation_error
from cfenv.validation import whole_number

from .accelerated import iwmmse_fast
from .heuristics import random_precoders, transmit_directions
from .wmmse import Solution, checked_start

# Zero columns and full power are stationary, so a start keeps this far from both.
_NUDGE = 0.05
_JOINT_ITERATIONS = 100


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


def joint_ascent(problem: Problem, restarts: int = 3, rounds: int = 6, seed: Seed = 0) -> Solution:
    """L-BFGS on the data and pilot precoders together, for "lsfd-mr".

    Short runs from separated pilots and from `restarts` random ones choose a start, which
    `rounds` more runs refine. Good pilots are nearly singular, yet their faint directions
    matter, so each of those runs rescales its steps to the pilots' singular values.
    """
    if problem.receiver != "lsfd-mr":
        raise ValueError(f"receiver is {problem.receiver!r}: joint ascent needs 'lsfd-mr'")
    network, rng, evaluations = problem.network, generator(seed), 0

    def value_and_slope(both: Array) -> tuple[float, Array]:
        nonlocal evaluations
        evaluations += 1
        joint = MaximumRatio(network.replace(pilot_precoders=both[1]))
        efficiency, *slopes = joint.joint_gradient(both[0])
        return float(network.weights @ efficiency), np.stack(slopes)

    def run(start: Array, scales: tuple[Array, Array] | None = None) -> Solution:
        return _ascend(value_and_slope, start, network.max_power, _JOINT_ITERATIONS, 1e-10, scales)

    def explore(pilots: Array) -> Solution:
        data = iwmmse_fast(problem.with_pilot_precoders(pilots)).precoders
        return run(np.stack([data + _NUDGE * network.no_precoding(), pilots]))

    others = (random_precoders(network, rng) for _ in range(whole_number("restarts", restarts, 0)))
    best = max(map(explore, [_separated_pilots(network), *others]), key=lambda s: s.objective)
    history = list(best.history)
    for _ in range(whole_number("rounds", rounds, 0)):
        best = run(best.precoders, _step_scales(best.precoders[1]))
        history += [value for value in best.history if value > history[-1]]
    data, pilots = best.precoders
    return Solution(data, np.array(history), best.stop_reason, evaluations, pilots)


def _step_scales(pilots: Array) -> tuple[Array, Array]:
    """Left and right factors (2, K, N, N) for steps in the data and in the pilot precoders."""
    left, values, right = np.linalg.svd(pilots)
    scale = (values / values[:, :1].clip(min=1e-300) + 1e-4)[:, None] ** 0.25
    plain = np.broadcast_to(np.eye(pilots.shape[-1]), pilots.shape)
    return np.stack([plain, left * scale]), np.stack([plain, scale.mT * right])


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
    scales: tuple[Array, Array] | None = None,
) -> Solution:
    """Maximise over matrices (..., K, N, N) within the power limits, (K,).

    F = √p · X / √(‖X‖² + s²) has no kink at full power. X = start + left · Y · right, for the
    `scales` (left, right), and Y and s are free. A run with `scales` continues an earlier one,
    so its start is not nudged.
    """
    from scipy.optimize import minimize

    amplitude = np.sqrt(max_power)[:, None, None]
    origin, split = start / amplitude, 2 * start.size
    left, right = scales or (np.eye(start.shape[-1]),) * 2

    def unpack(point: Array) -> tuple[Array, Array, Array]:
        step = point[:split].view(complex).reshape(start.shape)
        free = origin + (left @ step @ right if scales else step)
        slack = point[split:].reshape(*start.shape[:-2], 1, 1)
        radius = np.sqrt(squared_norm(free)[..., None, None] + slack**2)
        return free / radius, slack / radius, radius

    def cost(point: Array) -> tuple[float, Array]:
        shape, slack, radius = unpack(point)
        value, slope = value_and_slope(amplitude * shape)
        slope = amplitude * slope / radius
        outward = (shape.conj() * slope).real.sum((-2, -1), keepdims=True)
        tangent = slope - outward * shape
        if scales:
            tangent = adjoint(left) @ tangent @ adjoint(right)
        if not history:
            history.append(value)
        return -value, np.concatenate([-tangent.ravel().view(float), (outward * slack).ravel()])

    slack = np.sqrt((1 - squared_norm(origin)).clip(min=0 if scales else _NUDGE**2))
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
        result.nfev,
    )
