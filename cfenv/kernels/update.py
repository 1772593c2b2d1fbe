"""The precoders that minimise a quadratic model within the power limits."""

import numpy as np

from cfenv.formulas.algebra import NEWTON_STEPS, NULL_EIGENVALUE
from cfenv.kernels.jit import helper, kernel
from cfenv.kernels.linalg import (
    add_gram,
    adjoint_multiply,
    cholesky,
    eigh,
    fill,
    mirror,
    multiply,
    solve_adjoint_factor,
    solve_factor,
    trace,
)
from cfenv.kernels.packs import WIDTH, conj, splat
from cfenv.kernels.storage import (
    block_count,
    complex_zeros,
    get_lane,
    lane_count,
    real_zeros,
    set_lane,
    zeros,
)
from cfenv.support.arrays import Array


@helper
def _multiplier(values: Array, energies: Array) -> float:
    """The least λ ≥ 0 with Σ energies / (values + λ)² ≤ 1.

    Newton's method on the inverse square root of that sum climbs to the root from below.
    """
    multiplier = 0.0
    for i in range(len(values)):
        multiplier = max(multiplier, np.sqrt(energies[i]) - values[i])
    for _ in range(NEWTON_STEPS):
        power = slope = 0.0
        for i in range(len(values)):
            inverse = 1 / (values[i] + multiplier)
            power += energies[i] * inverse * inverse
            slope += energies[i] * inverse * inverse * inverse
        if power <= 1 + 1e-15:
            break
        multiplier += (np.sqrt(power) - 1) * power / slope
    return multiplier


@kernel
def minimize_quadratic(quadratic: Array, linear: Array, max_power: Array) -> Array:
    """F_k = (T_k + λ_k I)⁻¹ B_k, (K, N, N). Here the lanes are UEs."""
    num_ues, size, _ = quadratic.shape
    out = complex_zeros(linear.shape)
    matrix, vectors = zeros((size, size)), zeros((size, size))
    target, rotated = zeros((size, size)), zeros((size, size))
    values, energies = real_zeros((size,)), real_zeros((size,))
    for b in range(block_count(num_ues)):
        lanes = lane_count(num_ues, b)
        fill(matrix, splat(0.0))
        for lane in range(lanes):
            k = b * WIDTH + lane
            scale = trace(quadratic[k])
            scale = 1 / scale if scale > 1e-150 else 0.0
            for i in range(size):
                for j in range(size):
                    set_lane(matrix, (i, j, lane), quadratic[k, i, j] * scale)
                    set_lane(target, (i, j, lane), linear[k, i, j] * scale)
        eigh(matrix, vectors)
        adjoint_multiply(rotated, vectors, target)
        for lane in range(lanes):
            for i in range(size):
                values[i], energies[i] = get_lane(matrix, (i, i, lane)).real, 0.0
                if values[i] <= NULL_EIGENVALUE:
                    values[i] = np.inf
                for j in range(size if values[i] < np.inf else 0):
                    entry = get_lane(rotated, (i, j, lane))
                    energies[i] += (entry * conj(entry)).real / max_power[b * WIDTH + lane]
            multiplier = _multiplier(values, energies)
            for i in range(size):
                for j in range(size):
                    entry = get_lane(rotated, (i, j, lane)) * (1 / (values[i] + multiplier))
                    set_lane(rotated, (i, j, lane), entry)
        multiply(target, vectors, rotated)
        for lane in range(lanes):
            for i in range(size):
                for j in range(size):
                    out[b * WIDTH + lane, i, j] = get_lane(target, (i, j, lane))
    return out


@helper
def _relieve(
    quadratic: Array, linear: Array, precoders: Array, weights: Array, relief: float
) -> tuple[Array, Array]:
    """T − X and B − X F, for the excess X = relief · B (E − E²) Bᴴ / μ. Here the lanes are UEs."""
    num_ues, size, _ = quadratic.shape
    new_quadratic, new_linear = (
        complex_zeros(linear.shape),
        complex_zeros(linear.shape),
    )
    sent, pull, inverse = zeros((size, size)), zeros((size, size)), zeros((size, size))
    whole, part = zeros((size, size)), zeros((size, size))
    for b in range(block_count(num_ues)):
        fill(pull, splat(0.0))
        for lane in range(lane_count(num_ues, b)):
            k = b * WIDTH + lane
            scale = 1 / weights[k] if weights[k] > 1e-300 else 0.0
            for i in range(size):
                for j in range(size):
                    set_lane(sent, (i, j, lane), precoders[k, i, j])
                    set_lane(pull, (i, j, lane), conj(linear[k, j, i]) * scale)
        # E⁻¹ = I + Bᴴ F / μ.
        multiply(inverse, pull, sent)
        for i in range(size):
            inverse[i, i] += 1.0
        cholesky(inverse, 1.0)
        fill(whole, splat(0.0))
        fill(part, splat(0.0))
        solve_factor(pull, inverse, pull)
        add_gram(whole, pull)
        solve_adjoint_factor(inverse, pull)
        add_gram(part, pull)
        for i in range(size):
            for j in range(i + 1):
                whole[i, j] -= part[i, j]
        mirror(whole)
        multiply(part, whole, sent)
        for lane in range(lane_count(num_ues, b)):
            k = b * WIDTH + lane
            share = relief * weights[k]
            for i in range(size):
                for j in range(size):
                    new_quadratic[k, i, j] = quadratic[k, i, j] - share * get_lane(
                        whole, (i, j, lane)
                    )
                    new_linear[k, i, j] = linear[k, i, j] - share * get_lane(part, (i, j, lane))
    return new_quadratic, new_linear


@kernel
def extrapolate(
    quadratic: Array,
    linear: Array,
    precoders: Array,
    previous: Array,
    weights: Array,
    max_power: Array,
    coefficients: tuple[float, float, float],
) -> Array:
    """See `cfenv.solvers.iterations.extrapolate`. Matrices are (K, N, N)."""
    step, relief, momentum = coefficients
    relieved_quadratic, relieved_linear = _relieve(quadratic, linear, precoders, weights, relief)
    out = minimize_quadratic(relieved_quadratic, relieved_linear, max_power)
    for k in range(len(out)):
        power = 0.0
        for i in range(out.shape[1]):
            for j in range(out.shape[2]):
                here = precoders[k, i, j]
                entry = here + step * (out[k, i, j] - here) + momentum * (here - previous[k, i, j])
                out[k, i, j] = entry
                power += entry.real * entry.real + entry.imag * entry.imag
        scale = np.sqrt(max_power[k] / power) if power > max_power[k] else 1.0
        for i in range(out.shape[1]):
            for j in range(out.shape[2]):
                out[k, i, j] *= scale
    return out
