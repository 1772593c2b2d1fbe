"""A longer step than I-WMMSE's from the same quadratic model."""

import numpy as np

from cfenv.formulas.actions import within_power
from cfenv.formulas.algebra import adjoint
from cfenv.receivers.problem import Problem, QuadraticModel
from cfenv.support.arrays import Array


def extrapolate(
    problem: Problem,
    model: QuadraticModel,
    precoders: Array,
    previous: Array,
    coefficients: tuple[float, float, float],
    weights: Array | None = None,
) -> Array:
    """F + step · (F⁺ − F) + momentum · (F − previous), within the power limit.

    F⁺ is an I-WMMSE update from F, (K, N, N), with less damping. The UE's own signal adds
    B E Bᴴ / μ to T, which is 1 + SINR times the objective's curvature and makes strong streams
    crawl. A share `relief` of the excess is taken out, keeping the model's slope at F.
    `weights` are the μ that `model` was built with, (K,): by default the network's own.
    """
    step, relief, momentum = coefficients
    network = problem.network
    weights = network.weights if weights is None else weights
    scaled = model.linear / weights.clip(min=1e-300)[:, None, None]
    error = np.linalg.inv(np.eye(network.ue_antennas) + adjoint(precoders) @ scaled)
    excess = relief * scaled @ (error - error @ error) @ adjoint(model.linear)
    relieved = model._replace(
        quadratic=model.quadratic - excess, linear=model.linear - excess @ precoders
    )
    moved = precoders + step * (problem.minimize(relieved) - precoders)
    moved += momentum * (precoders - previous)
    return limit_power(moved, network.max_power)


def limit_power(precoders: Array, max_power: Array) -> Array:
    """Precoders (K, N, N), scaled down where they pass their limits, (K,)."""
    return within_power(precoders / np.sqrt(max_power)[:, None, None], max_power)
