"""The precoders that minimise a quadratic model within the power limits."""

import numpy as np

from cfenv.arrays import Array
from cfenv.formulas.algebra import NEWTON_STEPS, NULL_EIGENVALUE
from cfenv.kernels.jit import helper, kernel
from cfenv.kernels.linalg import adjoint_multiply, eigh, fill, multiply, trace
from cfenv.kernels.packs import WIDTH, splat
from cfenv.kernels.storage import block_count, get_lane, lane_count, set_lane, zeros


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
    out = np.zeros(linear.shape, np.complex128)
    matrix, vectors = zeros((size, size)), zeros((size, size))
    target, rotated = zeros((size, size)), zeros((size, size))
    values, energies = np.zeros(size), np.zeros(size)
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
                    energies[i] += (entry.real**2 + entry.imag**2) / max_power[b * WIDTH + lane]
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
