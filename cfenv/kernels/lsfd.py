"""The second decoding layer, which MR and L-MMSE share.

G is the size of the largest pilot group. `partners`, (K, G), lists the UEs on each UE's pilot,
itself last and −1 in unused places. Λ_mk = [Λ_mkl for l in partners] is (N, GN).
"""

import numpy as np

from cfenv.arrays import Array
from cfenv.formulas.algebra import DEAD_SCALE, LOADING
from cfenv.kernels.jit import helper, inlined, kernel
from cfenv.kernels.linalg import (
    add_gram,
    add_outer,
    adjoint_multiply,
    cholesky,
    fill,
    mirror,
    multiply,
    solve_adjoint_factor,
    solve_factor,
)
from cfenv.kernels.packs import Pack, Packs, conj, if_greater, lane_sum, splat
from cfenv.kernels.storage import zeros

_LOADING = LOADING * float(np.finfo(np.float64).eps)
_DEAD = DEAD_SCALE[8]


@kernel
def list_partners(groups: Array) -> Array:
    """`partners`, (K, G), from each UE's pilot group, (K,)."""
    sizes = np.zeros(len(groups), np.int64)
    largest = 0
    for group in groups:
        sizes[group] += 1
        largest = max(largest, sizes[group])
    partners = np.full((len(groups), largest), -1)
    for k in range(len(groups)):
        place = largest - sizes[groups[k]]
        for other in range(len(groups)):
            if other != k and groups[other] == groups[k]:
                partners[k, place] = other
                place += 1
        partners[k, place] = k
    return partners


@inlined
def factor_disturbance(disturbance: Packs, scale: Pack) -> None:
    """Factor D, (N, N), loaded just above the rounding error of terms of size `scale`."""
    loading = if_greater(scale, _DEAD, _LOADING * scale, 1.0)
    for i in range(len(disturbance)):
        disturbance[i, i] += loading
    cholesky(disturbance, 0.25 * loading)


@helper
def decode(
    coupling: Packs, factors: Packs, partners: Array, precoders: Array
) -> tuple[Array, Array, Array]:
    """Each UE's rate in nats (K,), Σ_m Λᴴ D⁻¹ Λ, and the factor of J⁻¹, both (K, GN, GN).

    `coupling` is Λ, (M/8, K, N, GN), and `factors` is chol(D), (M/8, K, N, N). A UE comes last
    among its partners, so the last N pivots of J⁻¹ are those of E_k⁻¹.
    """
    blocks, num_ues, antennas, width = coupling.shape
    rates = np.zeros(num_ues)
    gram = np.zeros((num_ues, width, width), np.complex128)
    inverse = np.zeros((num_ues, width, width), np.complex128)
    whitened, total = zeros((antennas, width)), zeros((width, width))
    half = np.zeros((width, width), np.complex128)
    for k in range(num_ues):
        fill(total, splat(0.0))
        for b in range(blocks):
            solve_factor(whitened, factors[b, k], coupling[b, k])
            add_gram(total, whitened)
        for i in range(width):
            for j in range(i + 1):
                gram[k, i, j] = lane_sum(total[i, j])
        mirror(gram[k])
        _sandwich(inverse[k], half, gram[k], partners[k], precoders)
        cholesky(inverse[k], 1.0)
        for i in range(width - antennas, width):
            rates[k] -= 2 * np.log(inverse[k, i, i].real)
    return rates, gram, inverse


@inlined
def _sandwich(out: Array, half: Array, gram: Array, partners: Array, precoders: Array) -> None:
    """out = I + Fᴴ · gram · F in the lower triangle, F the partners' precoders on a diagonal."""
    antennas, first = precoders.shape[1], 0
    for place in range(len(partners)):
        if partners[place] < 0:
            first += antennas
        else:
            precoder, start = precoders[partners[place]], place * antennas
            for i in range(start, len(out)):
                for n in range(antennas):
                    total = 0j
                    for a in range(antennas):
                        total += gram[i, start + a] * precoder[a, n]
                    half[i, start + n] = total
            for n in range(antennas):
                for j in range(first, start + n + 1):
                    total = 0j
                    for a in range(antennas):
                        total += conj(precoder[a, n]) * half[start + a, j]
                    out[start + n, j] = total
    for i in range(len(out)):
        out[i, i] += 1


@helper
def weigh(
    coupling: Packs,
    factors: Packs,
    decoded: tuple[Array, Array, Array],
    partners: Array,
    precoders: Array,
    weights: Array,
) -> tuple[Array, Array, Packs, Packs, Array]:
    """The parts of the quadratic model that do not depend on the first layer.

    Returns T's coherent part (lower triangles) and B, both (K, N, N); the LSFD weights
    Ã = A · chol(E⁻¹) and S = A W Aᴴ, both (M/8, K, N, N); and Φ, (K, GN, N), with Ã = D⁻¹ Λ Φ.
    """
    _, gram, inverse = decoded
    blocks, num_ues, antennas, width = coupling.shape
    own = width - antennas
    quadratic = np.zeros(precoders.shape, np.complex128)
    linear = np.zeros(precoders.shape, np.complex128)
    mixing = np.zeros((num_ues, width, antennas), np.complex128)
    columns = np.zeros((width, antennas), np.complex128)
    gains = np.zeros((antennas, width), np.complex128)
    combiners, spread = zeros(factors.shape), zeros(factors.shape)
    for k in range(num_ues):
        fill(columns, 0j)
        for n in range(antennas):
            columns[own + n, n] = 1
        solve_adjoint_factor(inverse[k], columns)
        for place in range(partners.shape[1]):
            if partners[k, place] >= 0:
                rows = slice(place * antennas, (place + 1) * antennas)
                multiply(mixing[k][rows], precoders[partners[k, place]], columns[rows])
        adjoint_multiply(gains, mixing[k], gram[k])
        add_partner_grams(quadratic, gains, partners[k], weights[k])
        for a in range(antennas):
            for n in range(antennas):
                total = gains[n, own + a] * (1 / inverse[k, own + n, own + n].real)
                for j in range(n):
                    total += inverse[k, own + n, own + j] * gains[j, own + a]
                linear[k, a, n] = weights[k] * conj(total)
        for b in range(blocks):
            multiply(combiners[b, k], coupling[b, k], mixing[k])
            solve_factor(combiners[b, k], factors[b, k], combiners[b, k])
            solve_adjoint_factor(factors[b, k], combiners[b, k])
            add_outer(spread[b, k], combiners[b, k])
            for i in range(antennas):
                for j in range(i + 1):
                    spread[b, k, i, j] *= weights[k]
            mirror(spread[b, k])
    return quadratic, linear, combiners, spread, mixing


@inlined
def add_partner_grams(out: Packs, gains: Packs, partners: Array, weight: float) -> None:
    """out[l] += weight · c_lᴴ c_l in the lower triangle, for each block c_l of gains, (N, GN)."""
    antennas = len(gains)
    for place in range(len(partners)):
        if partners[place] >= 0:
            start = place * antennas
            for i in range(antennas):
                for j in range(i + 1):
                    total = conj(gains[0, start + i]) * gains[0, start + j]
                    for n in range(1, antennas):
                        total += conj(gains[n, start + i]) * gains[n, start + j]
                    out[partners[place], i, j] += weight * total
