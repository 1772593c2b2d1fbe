"""LSFD with expectations over sampled estimates: L-MMSE, and MR by Monte Carlo.

A chunk of S samples is (M/8, S, L, KN): at each AP, all UEs' estimates side by side. `mmse`
chooses the combiner V = Q⁻¹ Ĥ over V = Ĥ. `roots`, (K, N, N), are lower triangular matrices with
the precoders' F Fᴴ, which is all that Q depends on. Other shapes follow `cfenv.kernels.lsfd`.
"""

from typing import NamedTuple

from cfenv.formulas.algebra import SAMPLED_SCALE
from cfenv.kernels.jit import helper, inlined, kernel
from cfenv.kernels.linalg import (
    add_lane_sums,
    add_outer,
    adjoint_multiply,
    cholesky,
    copy,
    fill,
    mirror,
    multiply,
    multiply_adjoint,
    solve_adjoint_factor,
    solve_factor,
    trace,
)
from cfenv.kernels.links import add_leakage, precode, received_covariance
from cfenv.kernels.lsfd import (
    Decoded,
    add_partner_grams,
    decode,
    factor_disturbance,
    group_precoders,
    keep_served,
    place_among,
    weigh,
)
from cfenv.kernels.packs import WIDTH, Packs, conj, splat
from cfenv.kernels.storage import (
    empty,
    floats,
    lane_count,
    packs,
    prefetch,
    set_lane,
    zeros,
)
from cfenv.support.arrays import Array

_TILE_ROWS, _TILE_SAMPLES = 8, 4


class Moments(NamedTuple):
    """Sums over samples, as packs, which `finish_moments` turns into Λ and chol(D)."""

    noise: Array  # rx(C), (M/8, L, L)
    coupling: Array  # Σ Vᴴ Ĥ, (M/8, K, N, GN)
    power: Array  # Σ Vᴴ Q V, (M/8, K, N, N)


@kernel
def sample_estimates(root: Array, groups: Array, noise: Array, antennas: int) -> Array:
    """A chunk of estimates ĥ = X z, from Xᴴ, (M/8, K, NL, NL), and z, (S, M, P, NL)."""
    factor = packs(root)
    blocks, num_ues, size, _ = factor.shape
    count, num_aps, num_groups, _ = noise.shape
    ap_antennas = size // antennas
    out = empty((blocks, count, ap_antennas, num_ues * antennas))
    white = zeros((_TILE_SAMPLES, num_groups, size))
    for b in range(blocks):
        for top in range(0, count, _TILE_SAMPLES):
            height = min(_TILE_SAMPLES, count - top)
            for s in range(height):
                for lane in range(lane_count(num_aps, b)):
                    drawn = noise[top + s, b * WIDTH + lane]
                    for group in range(num_groups):
                        for z in range(size):
                            set_lane(white, (s, group, z, lane), drawn[group, z])
            for k in range(num_ues):
                link, group = factor[b, k], groups[k]
                for s in range(0, height, 2):
                    t = min(s + 1, height - 1)
                    for n in range(antennas):
                        for i in range(ap_antennas):
                            first = second = splat(0.0)
                            for z in range(size):
                                entry = conj(link[z, n * ap_antennas + i])
                                first += entry * white[s, group, z]
                                second += entry * white[t, group, z]
                            out[b, top + s, i, k * antennas + n] = first
                            out[b, top + t, i, k * antennas + n] = second
    return floats(out)


@inlined
def _add_product(out: Packs, start: int, left: Packs, right: Packs, k: int, other: int) -> None:
    """out[:, start:start + N] += left_kᴴ right_other; if k is other, at least its lower half."""
    antennas = len(out)
    for a in range(0, antennas, 2):
        below = min(a + 1, antennas - 1)
        for n in range(below + 1 if other == k else antennas):
            first, second = out[a, start + n], out[below, start + n]
            for i in range(len(left)):
                entry = right[i, other * antennas + n]
                first += conj(left[i, k * antennas + a]) * entry
                second += conj(left[i, k * antennas + below]) * entry
            out[a, start + n], out[below, start + n] = first, second


@inlined
def _fetch(upcoming: Packs, k: int, antennas: int) -> None:
    """The samples outgrow the cache, so UE k's next ones are fetched during work on these."""
    for row in range(len(upcoming)):
        for column in range(k * antennas, (k + 1) * antennas):
            prefetch(upcoming, (row, column, 0))


@kernel
def start_moments(error: Array, partners: Array, precoders: Array) -> Moments:
    """The moments before the first sample."""
    num_ues, antennas, _ = precoders.shape
    return Moments(
        floats(received_covariance(packs(error), precoders)),
        floats(zeros((len(error), num_ues, antennas, partners.shape[1] * antennas))),
        floats(zeros((len(error), num_ues, antennas, antennas))),
    )


@kernel
def add_moments(moments: Moments, chunk: Array, partners: Array, roots: Array, mmse: bool) -> None:
    """Add a chunk to the sums of `start_moments`; `finish_moments` fills in what symmetry gives."""
    noise, coupling, power = packs(moments.noise), packs(moments.coupling), packs(moments.power)
    blocks, count, rows, streams, _ = chunk.shape
    estimates = packs(chunk.reshape(blocks, count * rows, streams, -1))
    antennas = roots.shape[1]
    # A few samples go together, so that the sums over them stay in registers.
    height = rows * max(1, _TILE_ROWS // rows)
    received, scratch = zeros((rows, rows)), zeros((height, streams))
    for b in range(blocks):
        for top in range(0, count * rows, height):
            tile = estimates[b][top : top + height]
            work = scratch[: len(tile)]
            precode(work, tile, roots, True)
            for row in range(0, len(tile), rows):
                sample, filtered = tile[row : row + rows], work[row : row + rows]
                copy(received, noise[b])
                add_outer(received, filtered)
                if mmse:
                    cholesky(received, 1.0)
                    solve_factor(filtered, received, sample)
                else:
                    mirror(received)
                    multiply(filtered, received, sample)
            # Under L-MMSE, Vᴴ Ĥ is the Gram matrix of the whitened estimates.
            side = work if mmse else tile
            for k in range(len(partners)):
                _fetch(estimates[b][top + height : top + 2 * height], k, antennas)
                if not mmse:
                    _add_product(power[b, k], 0, tile, work, k, k)
                for place in range(partners.shape[1]):
                    other = partners[k, place]
                    if other >= k:
                        _add_product(coupling[b, k], place * antennas, side, side, k, other)


@helper
def _average_coupling(coupling: Packs, partners: Array, count: int) -> None:
    blocks, num_ues, antennas, _ = coupling.shape
    for b in range(blocks):
        for k in range(num_ues):
            for place in range(partners.shape[1]):
                other = partners[k, place]
                if other < k:
                    continue
                back = place_among(partners[other], k)
                for a in range(antennas):
                    for n in range(a + 1 if other == k else antennas):
                        mean = coupling[b, k, a, place * antennas + n] * (1 / count)
                        coupling[b, other, n, back * antennas + a] = conj(mean)
                        coupling[b, k, a, place * antennas + n] = mean


@kernel
def finish_moments(
    moments: Moments,
    count: int,
    partners: Array,
    precoders: Array,
    mmse: bool,
    serving: Array | None = None,
) -> Decoded:
    """Turn the sums into Λ and chol(D), in place, and decode.

    `serving`, (M, K), is a mask. Under limited fronthaul it is each link's √g, which gives √g Λ
    and D̃ = Vᴴ Q V − g U Uᴴ.
    """
    coupling, factors = packs(moments.coupling), packs(moments.power)
    _average_coupling(coupling, partners, count)
    blocks, num_ues, antennas, width = coupling.shape
    coherent, removed = zeros((antennas, width)), zeros((antennas, antennas))
    for b in range(blocks):
        for k in range(num_ues):
            for a in range(antennas):
                for n in range(a + 1):
                    own = coupling[b, k, a, width - antennas + n]
                    factors[b, k, a, n] = own if mmse else factors[b, k, a, n] * (1 / count)
    if serving is not None:
        keep_served(moments.coupling, serving)
    for k in range(num_ues):
        group = group_precoders(precoders, partners[k])
        for b in range(blocks):
            disturbance = factors[b, k]
            scale = SAMPLED_SCALE * trace(disturbance)
            precode(coherent, coupling[b, k], group, False)
            multiply_adjoint(removed, coherent, coherent)
            for a in range(antennas):
                for n in range(a + 1):
                    disturbance[a, n] -= removed[a, n]
            factor_disturbance(disturbance, scale)
    return decode(coupling, factors, partners, precoders)


@kernel
def start_model(
    moments: Moments,
    decoded: Decoded,
    partners: Array,
    precoders: Array,
    weights: Array,
    exact: bool,
    serving: Array | None = None,
) -> tuple[Array, Array, Array]:
    """T without its sampled part, B, and Θ, (M/8, K, N, GN), from which `add_model` builds Y.

    Y = Σ_k V_k Θ_k [V_l for l in partners]ᴴ plus its adjoint. I-WMMSE holds the combiner
    fixed, so Θ_k = S_k / 2 on the UE's own block. With `exact`, Θ follows the L-MMSE combiner's
    response to the precoders, and B − T F is the true gradient. See `finish_moments` for `serving`.
    """
    coupling, factors = packs(moments.coupling), packs(moments.power)
    quadratic, linear, combiners, spread, mixing = weigh(
        coupling, factors, decoded, partners, weights
    )
    blocks, num_ues, antennas, width = coupling.shape
    theta, counted = zeros(coupling.shape), zeros(precoders.shape)
    gains, work = zeros((antennas, width)), zeros((antennas, width))
    for k in range(num_ues):
        transmit = group_precoders(precoders, partners[k])
        for place in range(len(transmit)):
            multiply_adjoint(transmit[place], transmit[place].copy(), transmit[place].copy())
        for b in range(blocks):
            adjoint_multiply(gains, combiners[b, k], coupling[b, k])
            add_partner_grams(counted, gains, partners[k], -weights[k])
            if exact:
                precode(work, gains, transmit, False)
                for a in range(antennas):
                    for j in range(width):
                        work[a, j] = weights[k] * (work[a, j] + conj(mixing[k, j, a]))
                multiply(theta[b, k], combiners[b, k], work)
    if serving is not None:
        keep_served(floats(theta), serving)
    half = -0.5 if exact else 0.5
    for k in range(num_ues):
        for b in range(blocks):
            for a in range(antennas):
                for n in range(antennas):
                    theta[b, k, a, width - antennas + n] += half * spread[b, k, a, n]
        add_lane_sums(quadratic[k], counted[k])
    return quadratic, linear, floats(theta)


@kernel
def add_model(
    quadratic: Array,
    moments: Moments,
    theta: Array,
    error: Array,
    chunk: Array,
    count: int,
    partners: Array,
    roots: Array,
    mmse: bool,
    exact: bool,
) -> None:
    """Add a chunk's share of Σ_m mean(Ĥᴴ Y Ĥ) + tx(C, mean Y) to T; `count` is all samples."""
    noise, estimates, weights = packs(moments.noise), packs(chunk), packs(theta)
    num_ues, antennas, _ = roots.shape
    places, rows = partners.shape[1], noise.shape[1]
    received, harm, mean_harm = zeros((rows, rows)), zeros((rows, rows)), zeros(noise.shape)
    combiners, work = zeros(estimates.shape[2:]), zeros(estimates.shape[2:])
    total = zeros(roots.shape)
    for b in range(len(estimates)):
        for s in range(estimates.shape[1]):
            sample = estimates[b, s]
            if mmse:
                precode(work, sample, roots, True)
                copy(received, noise[b])
                add_outer(received, work)
                cholesky(received, 1.0)
                solve_factor(combiners, received, sample)
                solve_adjoint_factor(received, combiners)
            else:
                copy(combiners, sample)
            fill(work, splat(0.0))
            for k in range(num_ues):
                for place in range(0 if exact else places - 1, places):
                    if partners[k, place] < 0:
                        continue
                    start, target = place * antennas, partners[k, place] * antennas
                    for i in range(rows):
                        for n in range(antennas):
                            entry = work[i, target + n]
                            for a in range(antennas):
                                entry += (
                                    combiners[i, k * antennas + a] * weights[b, k, a, start + n]
                                )
                            work[i, target + n] = entry
            multiply_adjoint(received, work, combiners)
            for i in range(rows):
                for j in range(rows):
                    harm[i, j] = (received[i, j] + conj(received[j, i])) * (1 / count)
                    mean_harm[b, i, j] += harm[i, j]
            multiply(work, harm, sample)
            for k in range(num_ues):
                _fetch(estimates[b, min(s + 1, estimates.shape[1] - 1)], k, antennas)
                _add_product(total[k], 0, sample, work, k, k)
    add_leakage(quadratic, packs(error), mean_harm)
    for k in range(num_ues):
        add_lane_sums(quadratic[k], total[k])
        mirror(quadratic[k])


@kernel
def lsfd_weights(
    moments: Moments, decoded: Decoded, partners: Array, weights: Array
) -> tuple[Array, Array]:
    """Ã and Φ, as `cfenv.kernels.lsfd.weigh` gives them."""
    found = weigh(packs(moments.coupling), packs(moments.power), decoded, partners, weights)
    return floats(found[2]), found[4]
