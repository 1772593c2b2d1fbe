"""Centralized MMSE combining in which each UE is decoded from its own APs alone.

Each UE has its own system of equations, but no inverse is formed. The lanes are UEs, so one
Cholesky factorisation serves eight. It is over the cluster's antennas or over the KN streams,
whichever are fewer. Shapes follow `cfenv.kernels.centralized`.

Both ways give the factors L of E_k⁻¹ = L Lᴴ, (K, N, N), and fill in the whitened combiners
Ṽ_k = V_k L, (M/8 · L, KN), if `combiners` has any rows.
"""

import numpy as np

from cfenv.kernels.centralized import model_from_combiners, whiten
from cfenv.kernels.jit import helper, inlined, kernel
from cfenv.kernels.linalg import (
    add_gram,
    add_outer,
    cholesky,
    fill,
    multiply,
    multiply_adjoint,
    set_identity,
    solve_adjoint_factor,
    solve_factor,
)
from cfenv.kernels.packs import WIDTH, Packs, conj, lane_sum, splat
from cfenv.kernels.storage import (
    block_count,
    complex_zeros,
    get_lane,
    lane_count,
    packs,
    real_zeros,
    set_lane,
    whole_zeros,
    zeros,
)
from cfenv.support.arrays import Array


@inlined
def _keep_factor(factors: Array, source: Packs, start: int, block: int) -> None:
    """Copy one block of UEs' L from `source`, where `cholesky` left its diagonal inverted."""
    for lane in range(lane_count(len(factors), block)):
        for a in range(factors.shape[1]):
            for n in range(a + 1):
                entry = get_lane(source, (start + a, start + n, lane))
                factors[block * WIDTH + lane, a, n] = 1 / entry.real if a == n else entry


@helper
def _over_antennas(
    combiners: Packs, effective: Packs, serving: Array, height: int, antennas: int
) -> Array:
    """E_k⁻¹ = I + G_kᴴ Q_k⁻¹ G_k, where Q_k is what the cluster hears besides UE k."""
    num_aps, num_ues = serving.shape
    rows, streams = len(effective) // block_count(num_aps), effective.shape[1]
    factors = complex_zeros((num_ues, antennas, antennas))
    others, own, heard = (
        zeros((height, streams)),
        zeros((height, antennas)),
        zeros((height, height)),
    )
    inverse, root, mixed = (
        zeros((antennas, antennas)),
        zeros((antennas, antennas)),
        zeros(own.shape),
    )
    places = whole_zeros((WIDTH, height, 2))
    for u in range(block_count(num_ues)):
        fill(others, splat(0.0))
        fill(own, splat(0.0))
        counts = whole_zeros((WIDTH,))
        for lane in range(lane_count(num_ues, u)):
            first = (u * WIDTH + lane) * antennas
            for m in range(num_aps):
                for i in range(rows if serving[m, u * WIDTH + lane] else 0):
                    row, place = m // WIDTH * rows + i, counts[lane]
                    places[lane, place, 0], places[lane, place, 1] = row, m % WIDTH
                    counts[lane] += 1
                    for j in range(streams):
                        entry = get_lane(effective, (row, j, m % WIDTH))
                        if first <= j < first + antennas:
                            set_lane(own, (place, j - first, lane), entry)
                        else:
                            set_lane(others, (place, j, lane), entry)
        set_identity(heard)
        add_outer(heard, others)
        cholesky(heard, 1.0)
        solve_factor(own, heard, own)
        set_identity(inverse)
        add_gram(inverse, own)
        cholesky(inverse, 1.0)
        _keep_factor(factors, inverse, 0, u)
        if len(combiners):
            set_identity(root)
            solve_factor(root, inverse, root)
            multiply_adjoint(mixed, own, root)
            solve_adjoint_factor(heard, mixed)
            for lane in range(lane_count(num_ues, u)):
                for place in range(counts[lane]):
                    for n in range(antennas):
                        row, column = places[lane, place, 0], (u * WIDTH + lane) * antennas + n
                        entry = get_lane(mixed, (place, n, lane))
                        set_lane(combiners, (row, column, places[lane, place, 1]), entry)
    return factors


@inlined
def _place(stream: int, ue: int, antennas: int, streams: int) -> int:
    """Where a stream stands once the UE's own have changed places with the last ones."""
    if ue * antennas <= stream < (ue + 1) * antennas:
        return stream + streams - (ue + 1) * antennas
    return stream - streams + (ue + 1) * antennas if stream >= streams - antennas else stream


@helper
def _over_streams(combiners: Packs, effective: Packs, serving: Array, antennas: int) -> Array:
    """E_k is the UE's own block of (I + Σ_m G_mᴴ G_m)⁻¹, with the sum over its cluster."""
    num_aps, num_ues = serving.shape
    blocks, streams = block_count(num_aps), effective.shape[1]
    rows = len(effective) // blocks
    masks, by_ap = zeros((num_ues, blocks)), zeros((blocks,))
    for m in range(num_aps):
        for k in range(num_ues):
            set_lane(masks, (k, m // WIDTH, m % WIDTH), 1.0 if serving[m, k] else 0.0)
    grams = zeros((block_count(num_ues), streams, streams))
    for i in range(streams):
        for j in range(i + 1):
            for b in range(blocks):
                total = splat(0.0)
                for row in range(b * rows, (b + 1) * rows):
                    total += conj(effective[row, i]) * effective[row, j]
                by_ap[b] = total
            for k in range(num_ues):
                total = splat(0.0)
                for b in range(blocks):
                    total += by_ap[b] * masks[k, b].real
                entry = lane_sum(total) + (i == j)
                row, column = _place(i, k, antennas, streams), _place(j, k, antennas, streams)
                index = k // WIDTH, max(row, column), min(row, column), k % WIDTH
                set_lane(grams, index, entry if row >= column else conj(entry))

    factors = complex_zeros((num_ues, antennas, antennas))
    columns, mixing = zeros((streams, antennas)), complex_zeros((streams, antennas))
    own = zeros((len(effective), antennas))
    for u in range(len(grams)):
        cholesky(grams[u], 1.0)
        _keep_factor(factors, grams[u], streams - antennas, u)
        if len(combiners):
            fill(columns, splat(0.0))
            set_identity(columns[streams - antennas :])
            solve_adjoint_factor(grams[u], columns)
            for k in range(u * WIDTH, u * WIDTH + lane_count(num_ues, u)):
                for j in range(streams):
                    for n in range(antennas):
                        mixing[j, n] = get_lane(
                            columns, (_place(j, k, antennas, streams), n, k % WIDTH)
                        )
                multiply(own, effective, mixing)
                for row in range(len(own)):
                    for n in range(antennas):
                        combiners[row, k * antennas + n] = own[row, n] * masks[k, row // rows].real
    return factors


@helper
def _combine(
    combiners: Packs, effective: Packs, serving: Array, antennas: int
) -> tuple[Array, Array]:
    """The rates in nats, (K,), and the factors L."""
    num_aps, num_ues = serving.shape
    largest = 1
    for k in range(num_ues):
        count = 0
        for m in range(num_aps):
            count += serving[m, k]
        largest = max(largest, count)
    height = largest * len(effective) // block_count(num_aps)
    if height < effective.shape[1]:
        factors = _over_antennas(combiners, effective, serving, height, antennas)
    else:
        factors = _over_streams(combiners, effective, serving, antennas)
    nats = real_zeros((num_ues,))
    for k in range(num_ues):
        for n in range(antennas):
            nats[k] += 2 * np.log(factors[k, n, n].real)
    return nats, factors


@kernel
def rates(error: Array, estimates: Array, serving: Array, precoders: Array) -> Array:
    """Each UE's rate in nats, (K,), under the mask `serving`, (M, K)."""
    _, _, effective = whiten(packs(error), packs(estimates), precoders)
    return _combine(zeros((0, 0)), effective, serving, precoders.shape[1])[0]


@kernel
def quadratic_model(
    error: Array, estimates: Array, serving: Array, precoders: Array, weights: Array
) -> tuple[Array, Array, Array]:
    """The rates (K,), and T and B, (K, N, N)."""
    noise, whitened, effective = whiten(packs(error), packs(estimates), precoders)
    combiners = zeros(effective.shape)
    nats, factors = _combine(combiners, effective, serving, precoders.shape[1])
    quadratic, own_gains = model_from_combiners(packs(error), noise, whitened, combiners, weights)
    linear = complex_zeros(precoders.shape)
    for k in range(len(linear)):
        multiply_adjoint(linear[k], own_gains[k], factors[k])
    return nats, quadratic, linear
