"""The second decoding layer, which MR and L-MMSE share.

G is the size of the largest pilot group. `partners`, (K, G), lists the UEs on each UE's pilot,
itself last and −1 in unused places. Λ_mk = [Λ_mkl for l in partners] is (N, GN).
"""

from typing import NamedTuple

import numpy as np

from cfenv.formulas.algebra import DEAD_SCALE, LOADING
from cfenv.kernels.jit import helper, inlined, kernel, merged
from cfenv.kernels.linalg import (
    add_gram,
    add_outer,
    adjoint_multiply,
    cholesky,
    copy,
    fill,
    mirror,
    multiply,
    set_identity,
    solve_adjoint_factor,
    solve_factor,
)
from cfenv.kernels.links import precode
from cfenv.kernels.packs import WIDTH, Pack, Packs, conj, if_greater, lane_sum, splat
from cfenv.kernels.storage import (
    block_count,
    complex_zeros,
    counting,
    floats,
    get_lane,
    lane_count,
    packs,
    real_zeros,
    set_lane,
    whole_zeros,
    zeros,
)
from cfenv.support.arrays import Array

_LOADING = LOADING * float(np.finfo(np.float64).eps)
_DEAD = DEAD_SCALE[8]


class Decoded(NamedTuple):
    """The optimal second layer. The APs are summed, so the lanes of these packs are UEs."""

    rates: Array  # in nats, (K,)
    gram: Array  # Σ_m Λᴴ D⁻¹ Λ, (K/8, GN, GN)
    inverse: Array  # chol(J⁻¹), (K/8, GN, GN)
    group: Array  # the partners' precoders, (K/8, G, N, N)


@kernel
def list_partners(groups: Array) -> Array:
    """`partners`, (K, G), from each UE's pilot group, (K,)."""
    sizes = whole_zeros((len(groups),))
    largest = 0
    for group in groups:
        sizes[group] += 1
        largest = max(largest, sizes[group])
    partners = whole_zeros((len(groups), largest))
    for k in range(len(groups)):
        place = largest - sizes[groups[k]]
        for unused in range(place):
            partners[k, unused] = -1
        for other in range(len(groups)):
            if other != k and groups[other] == groups[k]:
                partners[k, place] = other
                place += 1
        partners[k, place] = k
    return partners


@inlined
def place_among(partners: Array, k: int) -> int:
    """Where UE k stands in one row of `partners`, (G,), which must hold it."""
    place = 0
    while partners[place] != k:
        place += 1
    return place


@kernel
def keep_served(coupling: Array, serving: Array) -> None:
    """Multiply each Λ_mk, (M/8, K, N, GN), in place by `serving`, (M, K): a mask, or each √g."""
    links, mask = packs(coupling), zeros((1,))
    for b in range(len(links)):
        for k in range(serving.shape[1]):
            for lane in range(lane_count(len(serving), b)):
                set_lane(mask, (0, lane), 1.0 * serving[b * WIDTH + lane, k])
            for a in range(links.shape[2]):
                for j in range(links.shape[3]):
                    links[b, k, a, j] *= mask[0].real


@inlined
def group_precoders(precoders: Array, partners: Array) -> Array:
    """The partners' precoders, (G, N, N), zero in unused places."""
    out = complex_zeros((len(partners), precoders.shape[1], precoders.shape[1]))
    for place in range(len(partners)):
        if partners[place] >= 0:
            copy(out[place], precoders[partners[place]])
    return out


@kernel
def fidelity_slopes(
    coupling: Array, combiners: Array, mixing: Array, partners: Array, precoders: Array, aps: int
) -> Array:
    """g times the slope of each UE's rate in each link's fidelity g, (M, K), for M `aps`.

    That is tr(Ãᴴ (D̃ + g U Uᴴ) Ã), with Ã and Φ from `weigh`, and `coupling` √g Λ.
    """
    links, out = packs(coupling), real_zeros((aps, len(partners)))
    gains, coherent, total = zeros(links.shape[2:]), zeros(links.shape[2:]), zeros((1,))
    for k in range(len(partners)):
        group = group_precoders(precoders, partners[k])
        for b in range(len(links)):
            adjoint_multiply(gains, packs(combiners)[b, k], links[b, k])
            precode(coherent, gains, group, False)
            total[0] = splat(0.0)
            for a in range(gains.shape[0]):
                for j in range(gains.shape[1]):
                    total[0] += gains[a, j] * mixing[k, j, a]
                    total[0] += coherent[a, j] * conj(coherent[a, j])
            for lane in range(lane_count(aps, b)):
                out[b * WIDTH + lane, k] = get_lane(total, (0, lane)).real
    return out


@inlined
def factor_disturbance(disturbance: Packs, scale: Pack) -> None:
    """Factor D, (N, N), loaded just above the rounding error of terms of size `scale`."""
    loading = if_greater(scale, _DEAD, _LOADING * scale, 1.0)
    for i in range(len(disturbance)):
        disturbance[i, i] += loading
    cholesky(disturbance, 0.25 * loading)


@helper
def decode(coupling: Packs, factors: Packs, partners: Array, precoders: Array) -> Decoded:
    """Each UE's rate in nats, (K,), and then what `weigh` needs.

    `coupling` is Λ, (M/8, K, N, GN), and `factors` is chol(D), (M/8, K, N, N). A UE is its own
    last partner, so J⁻¹'s last pivots are E_k⁻¹'s.
    """
    blocks, num_ues, antennas, width = coupling.shape
    gram = zeros((block_count(num_ues), width, width))
    group = zeros((len(gram), partners.shape[1], antennas, antennas))
    whitened, work = zeros((antennas, width)), zeros((width, width))
    for k in range(num_ues):
        fill(work, splat(0.0))
        for b in range(blocks):
            solve_factor(whitened, factors[b, k], coupling[b, k])
            add_gram(work, whitened)
        u, lane = k // WIDTH, k % WIDTH
        for i in range(width):
            for j in range(i + 1):
                set_lane(gram, (u, i, j, lane), lane_sum(work[i, j]))
        for place in range(partners.shape[1]):
            for a in range(antennas if partners[k, place] >= 0 else 0):
                for n in range(antennas):
                    set_lane(group, (u, place, a, n, lane), precoders[partners[k, place], a, n])

    rates, inverse = real_zeros((num_ues,)), zeros(gram.shape)
    for u in range(len(gram)):
        mirror(gram[u])
        precode(work, gram[u], group[u], False)
        for place in range(partners.shape[1]):
            rows = slice(place * antennas, (place + 1) * antennas)
            adjoint_multiply(inverse[u][rows], group[u, place], work[rows])
        for i in range(width):
            inverse[u, i, i] += 1.0
        cholesky(inverse[u], 1.0)
        for lane in range(lane_count(num_ues, u)):
            for i in range(width - antennas, width):
                rates[u * WIDTH + lane] -= 2 * np.log(get_lane(inverse, (u, i, i, lane)).real)
    return Decoded(rates, floats(gram), floats(inverse), floats(group))


@merged
def _coherent_model(
    decoded: Decoded, partners: Array, weights: Array
) -> tuple[Array, Array, Array]:
    """T's coherent part, B and Φ, as `weigh` returns them. Here the lanes are UEs."""
    gram, inverse, group = packs(decoded.gram), packs(decoded.inverse), packs(decoded.group)
    (num_ues, places), antennas = partners.shape, group.shape[2]
    width, own = places * antennas, (places - 1) * antennas
    quadratic = complex_zeros((num_ues, antennas, antennas))
    linear = complex_zeros(quadratic.shape)
    mixing = complex_zeros((num_ues, width, antennas))
    columns, mixed = zeros((width, antennas)), zeros((width, antennas))
    gains, pull = zeros((antennas, width)), zeros((antennas, antennas))
    for u in range(len(gram)):
        fill(columns, splat(0.0))
        set_identity(columns[own:])
        solve_adjoint_factor(inverse[u], columns)
        for place in range(places):
            rows = slice(place * antennas, (place + 1) * antennas)
            multiply(mixed[rows], group[u, place], columns[rows])
        adjoint_multiply(gains, mixed, gram[u])
        for n in range(antennas):
            pivot = 1.0 / inverse[u, own + n, own + n].real
            for a in range(antennas):
                total = gains[n, own + a] * pivot
                for j in range(n):
                    total += inverse[u, own + n, own + j] * gains[j, own + a]
                pull[a, n] = conj(total)
        grams = zeros(group.shape[1:])
        add_partner_grams(grams, gains, counting(places), 1.0)

        for lane in range(lane_count(num_ues, u)):
            k = u * WIDTH + lane
            for a in range(antennas):
                for n in range(antennas):
                    linear[k, a, n] = weights[k] * get_lane(pull, (a, n, lane))
                for i in range(width):
                    mixing[k, i, a] = get_lane(mixed, (i, a, lane))
                for place in range(places):
                    for n in range(a + 1 if partners[k, place] >= 0 else 0):
                        term = weights[k] * get_lane(grams, (place, a, n, lane))
                        quadratic[partners[k, place], a, n] += term
    return quadratic, linear, mixing


@helper
def weigh(
    coupling: Packs, factors: Packs, decoded: Decoded, partners: Array, weights: Array
) -> tuple[Array, Array, Packs, Packs, Array]:
    """The parts of the quadratic model that do not depend on the first layer.

    Returns T's coherent part (lower triangles) and B, both (K, N, N); the LSFD weights
    Ã = A · chol(E⁻¹) and S = A W Aᴴ, both (M/8, K, N, N); and Φ, (K, GN, N), with Ã = D⁻¹ Λ Φ.
    """
    quadratic, linear, mixing = _coherent_model(decoded, partners, weights)
    combiners, spread = zeros(factors.shape), zeros(factors.shape)
    for b in range(len(factors)):
        for k in range(len(partners)):
            combiner, factor, own = combiners[b, k], factors[b, k], spread[b, k]
            multiply(combiner, coupling[b, k], mixing[k])
            solve_factor(combiner, factor, combiner)
            solve_adjoint_factor(factor, combiner)
            add_outer(own, combiner)
            for i in range(len(own)):
                for j in range(i + 1):
                    own[i, j] *= weights[k]
            mirror(own)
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
