"""Centralized MMSE combining for one coherence block.

Estimates are packs (M/8, L, KN). After whitening by each AP's noise and estimation error,
G = [Ĥ_k F_k] gives all MSE matrices as the diagonal blocks of J = (I + Gᴴ G)⁻¹.
"""

import numpy as np

from cfenv.kernels.jit import helper, kernel
from cfenv.kernels.linalg import (
    add_outer,
    cholesky,
    mirror,
    multiply_adjoint,
    solve_adjoint_factor,
    solve_factor,
)
from cfenv.kernels.links import add_leakage, precode, received_covariance
from cfenv.kernels.packs import WIDTH, Packs, conj, lane_sum, splat
from cfenv.kernels.storage import (
    block_count,
    complex_zeros,
    floats,
    get_lane,
    packs,
    real_zeros,
    set_lane,
    zeros,
)
from cfenv.support.arrays import Array


@kernel
def pack_estimates(estimates: Array) -> Array:
    """(M, K, L, N) complex numbers as packs (M/8, L, KN)."""
    num_aps, num_ues, rows, antennas = estimates.shape
    out = zeros((block_count(num_aps), rows, num_ues * antennas))
    for m in range(num_aps):
        for k in range(num_ues):
            for i in range(rows):
                for n in range(antennas):
                    index = (m // WIDTH, i, k * antennas + n, m % WIDTH)
                    set_lane(out, index, estimates[m, k, i, n])
    return floats(out)


@helper
def whiten(error: Packs, estimates: Packs, precoders: Array) -> tuple[Packs, Packs, Packs]:
    """chol(rx(C)), (M/8, L, L), then the whitened Ĥ and G, both (M/8 · L, KN)."""
    blocks, rows, streams = estimates.shape
    factors = received_covariance(error, precoders)
    whitened, effective = zeros((blocks * rows, streams)), zeros((blocks * rows, streams))
    for b in range(blocks):
        cholesky(factors[b], 1.0)
        solve_factor(whitened[b * rows : (b + 1) * rows], factors[b], estimates[b])
    precode(effective, whitened, precoders, False)
    return factors, whitened, effective


@helper
def _inverse_root(effective: Packs) -> Array:
    """The transpose, (KN, KN), of a triangular X with Xᴴ X = J.

    Eliminating the rows of [I + Gᴴ G | I] leaves [U | U⁻ᴴ]. Here the lanes run along a row.
    """
    rows, size = effective.shape
    half = block_count(size)
    table = zeros((size, 2 * half))
    for i in range(size):
        for j in range(i, size):
            total = splat(0.0)
            for row in range(rows):
                total += conj(effective[row, i]) * effective[row, j]
            set_lane(table, (i, j // WIDTH, j % WIDTH), lane_sum(total) + (i == j))
    out = complex_zeros((size, size))
    for i in range(size):
        block, lane = i // WIDTH, i % WIDTH
        set_lane(table, (i, half + block, lane), 1.0)
        for above in range(i):
            entry = splat(conj(get_lane(table, (above, block, lane))))
            for column in range(block, half + above // WIDTH + 1):
                table[i, column] -= entry * table[above, column]
        inverse = 1 / np.sqrt(max(get_lane(table, (i, block, lane)).real, 1.0))
        for column in range(block, half + block + 1):
            table[i, column] *= inverse
        for j in range(i + 1):
            out[j, i] = get_lane(table, (i, half + j // WIDTH, j % WIDTH))
    return out


@helper
def _factor_errors(root: Array, antennas: int) -> tuple[Array, Array]:
    """The rates in nats, (K,), and chol(conj(E_k)), (K, N, N)."""
    num_ues = len(root) // antennas
    rates = real_zeros((num_ues,))
    factors = complex_zeros((num_ues, antennas, antennas))
    for k in range(num_ues):
        add_outer(factors[k], root[k * antennas : (k + 1) * antennas, k * antennas :])
        cholesky(factors[k], 1e-300)
        for n in range(antennas):
            rates[k] += 2 * np.log(factors[k, n, n].real)
        rates[k] = max(rates[k], 0.0)
    return rates, factors


@kernel
def rates(error: Array, estimates: Array, precoders: Array) -> Array:
    """Each UE's rate in nats, (K,); `error` is C as packs (M/8, K, NL, NL)."""
    effective = whiten(packs(error), packs(estimates), precoders)[2]
    return _factor_errors(_inverse_root(effective), precoders.shape[1])[0]


@kernel
def quadratic_model(
    error: Array, estimates: Array, precoders: Array, weights: Array
) -> tuple[Array, Array, Array]:
    """The rates (K,), and T and B, (K, N, N)."""
    num_ues, antennas, _ = precoders.shape
    noise, whitened, effective = whiten(packs(error), packs(estimates), precoders)
    root = _inverse_root(effective)
    nats, factors = _factor_errors(root, antennas)
    size = len(root)

    # Row j of `mixing` makes column j of V · E^(-1/2) from G, so that Y = Σ_j μ_j v_j v_jᴴ.
    mixing = complex_zeros((size, size))
    for i in range(size):
        for j in range(i + 1):
            for n in range(i, size):
                mixing[i, j] += root[i, n] * conj(root[j, n])
    mirror(mixing)
    for k in range(num_ues):
        own = mixing[k * antennas : (k + 1) * antennas]
        solve_factor(own, factors[k], own)
    combiners = zeros(effective.shape)
    for j in range(size):
        for row in range(len(effective)):
            total = splat(0.0)
            for n in range(size):
                total += effective[row, n] * mixing[j, n]
            combiners[row, j] = total

    quadratic, linear = model_from_combiners(packs(error), noise, whitened, combiners, weights)
    own = complex_zeros((antennas, antennas))
    for k in range(num_ues):
        for a in range(antennas):
            for n in range(antennas):
                own[n, a] = linear[k, a, n]
        solve_adjoint_factor(factors[k], own)
        for a in range(antennas):
            for n in range(antennas):
                linear[k, a, n] = own[n, a]
    return nats, quadratic, linear


@helper
def model_from_combiners(
    error: Packs, noise: Packs, whitened: Packs, combiners: Packs, weights: Array
) -> tuple[Array, Array]:
    """T and μ_k Ĥ_kᴴ Ṽ_k, both (K, N, N), from whitened combiners with Ṽ Ṽᴴ = V E⁻¹ Vᴴ.

    `combiners`, (M/8 · L, KN), is overwritten.
    """
    num_ues, size, rows = len(weights), combiners.shape[1], noise.shape[1]
    antennas = size // num_ues
    quadratic = complex_zeros((num_ues, antennas, antennas))
    own = complex_zeros(quadratic.shape)
    gains, weighted = complex_zeros((antennas, size)), zeros(combiners.shape)
    for k in range(num_ues):
        for a in range(antennas):
            for j in range(size):
                total = splat(0.0)
                for row in range(len(combiners)):
                    total += conj(whitened[row, k * antennas + a]) * combiners[row, j]
                gains[a, j] = lane_sum(total)
            for other in range(num_ues):
                for n in range(a + 1):
                    entry = 0j
                    for j in range(other * antennas, (other + 1) * antennas):
                        entry += gains[a, j] * conj(gains[n, j])
                    quadratic[k, a, n] += weights[other] * entry
            for n in range(antennas):
                own[k, a, n] = weights[k] * gains[a, k * antennas + n]

    harm = zeros(noise.shape)
    for b in range(len(noise)):
        block = slice(b * rows, (b + 1) * rows)
        solve_adjoint_factor(noise[b], combiners[block])
        for row in range(b * rows, (b + 1) * rows):
            for j in range(size):
                weighted[row, j] = weights[j // antennas] * combiners[row, j]
        multiply_adjoint(harm[b], weighted[block], combiners[block])
    add_leakage(quadratic, error, harm)
    for k in range(num_ues):
        mirror(quadratic[k])
    return quadratic, own
