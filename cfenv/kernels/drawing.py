"""Networks from random numbers. Arguments mean what they do in `cfenv.formulas.drawing`."""

import numpy as np

from cfenv.kernels.jit import helper, inlined, kernel, merged
from cfenv.kernels.linalg import eigh, fill, mirror, multiply_adjoint, trace
from cfenv.kernels.packs import WIDTH, Packs, conj, splat
from cfenv.kernels.storage import (
    block_count,
    get_lane,
    lane_count,
    real_zeros,
    set_lane,
    whole_zeros,
    zeros,
)
from cfenv.support.arrays import Array


@inlined
def _squared_distance(a: Array, b: Array, period: float) -> float:
    across, along = abs(a[0] - b[0]), abs(a[1] - b[1])
    if across >= period or along >= period:
        across, along = across % period, along % period
    across = across if 2 * across < period else period - across
    along = along if 2 * along < period else period - along
    return across * across + along * along


@helper
def _shadowing(positions: Array, normal: Array, period: float, decorrelation: float) -> Array:
    """A correlated unit Gaussian field, or NaN where its covariance has no Cholesky factor."""
    count = len(positions)
    factor, field = real_zeros((count, count)), real_zeros((count,))
    for i in range(count):
        for j in range(i + 1):
            distance = np.sqrt(_squared_distance(positions[i], positions[j], period))
            total = np.exp2(-distance / decorrelation)
            for n in range(j):
                total -= factor[i, n] * factor[j, n]
            if i == j:
                factor[i, i] = np.sqrt(total) if total > 0 else np.nan
            else:
                factor[i, j] = total / factor[j, j]
            field[i] += factor[i, j] * normal[j]
    return field


@kernel
def link_gains(
    positions: Array, normal: Array, num_aps: int, constants: tuple[float, ...]
) -> Array:
    """Gains over noise (B, M, K), from positions (B, M + K, 2) and normal draws (B, M + K)."""
    period, height, offset_db, exponent, ap_shadowing_db, ue_shadowing_db, decorrelation = constants
    out = real_zeros((len(positions), num_aps, positions.shape[1] - num_aps))
    for row in range(len(positions)):
        aps, ues = positions[row][:num_aps], positions[row][num_aps:]
        at_aps, at_ues = real_zeros((num_aps,)), real_zeros((len(ues),))
        if ap_shadowing_db > 0 or ue_shadowing_db > 0:
            at_aps = _shadowing(aps, normal[row][:num_aps], period, decorrelation)
            at_ues = _shadowing(ues, normal[row][num_aps:], period, decorrelation)
        for m in range(num_aps):
            for k in range(len(ues)):
                squared = _squared_distance(aps[m], ues[k], period) + height * height
                decibels = offset_db + ap_shadowing_db * at_aps[m] + ue_shadowing_db * at_ues[k]
                out[row, m, k] = np.exp(np.log(10) / 10 * decibels - exponent / 2 * np.log(squared))
    return out


@kernel
def assign_pilots(gains: Array, max_power: Array, num_pilots: int) -> Array:
    """Each UE's pilot (B, K), from gains (B, M, K) and power limits (B, K)."""
    count, num_aps, num_ues = gains.shape
    pilots = whole_zeros((count, num_ues))
    for row in range(count):
        load, sizes = real_zeros((num_pilots, num_aps)), whole_zeros((num_pilots,))
        heard = real_zeros((num_ues, num_aps))
        for k in range(num_ues):
            for m in range(num_aps):
                heard[k, m] = num_pilots * max_power[row, k] * gains[row, m, k]
            costs = real_zeros((num_pilots,))
            for other in range(k):
                pilot, overlap = pilots[row, other], 0.0
                for m in range(num_aps):
                    overlap += heard[k, m] * heard[other, m] / (1 + load[pilot, m] + heard[k, m])
                costs[pilot] += overlap * overlap
            best = 0
            for pilot in range(num_pilots):
                if sizes[pilot] < sizes[best] or (
                    sizes[pilot] == sizes[best] and costs[pilot] < costs[best]
                ):
                    best = pilot
            pilots[row, k] = best
            sizes[best] += 1
            for m in range(num_aps):
                load[best, m] += heard[k, m]
    return pilots


@kernel
def quietest_pilots(gains: Array, num_pilots: int) -> Array:
    """Each UE's pilot (B, K), from gains (B, M, K), by the textbook's rule."""
    count, num_aps, num_ues = gains.shape
    pilots = whole_zeros((count, num_ues))
    for row in range(count):
        for k in range(num_ues):
            strongest, best, loads = 0, 0, real_zeros((num_pilots,))
            for m in range(num_aps):
                strongest = m if gains[row, m, k] > gains[row, strongest, k] else strongest
            for other in range(k):
                loads[pilots[row, other]] += gains[row, strongest, other]
            for pilot in range(num_pilots):
                best = pilot if loads[pilot] < loads[best] else best
            pilots[row, k] = k if k < num_pilots else best
    return pilots


@helper
def _eigenbasis(vectors: Packs, ranks: Array, work: Packs, draws: Array) -> None:
    """The eigenvectors of A Aᴴ for up to 8 links, and each one's rank (8, size) by strength."""
    size = len(vectors)
    fill(vectors, splat(0.0))
    for lane in range(len(draws)):
        for i in range(size):
            for j in range(size):
                at = 2 * (i * size + j)
                set_lane(vectors, (i, j, lane), complex(draws[lane, at], draws[lane, at + 1]))
    multiply_adjoint(work, vectors, vectors)
    scale = 1.0 / (trace(work) + 1e-300)
    for i in range(size):
        for j in range(size):
            work[i, j] *= scale
    eigh(work, vectors)
    for lane in range(len(draws)):
        for i in range(size):
            value, rank = get_lane(work, (i, i, lane)).real, 0
            for j in range(size):
                other = get_lane(work, (j, j, lane)).real
                rank += (other > value) | ((other == value) & (j < i))
            ranks[lane, i] = rank


@inlined
def _power_coupling(out: Array, draws: Array, low: float, high: float, kronecker: bool) -> None:
    """Ω, (L, N), summing to 1, from 1 + NL uniform draws."""
    rows, columns = out.shape
    share = low + (high - low) * draws[0] if columns > 1 else 1.0
    first = rest = 0.0
    for i in range(rows):
        value, place = 1 - draws[1 + i], i
        while place > 0 and out[place - 1, 0] < value:
            out[place, 0] = out[place - 1, 0]
            place -= 1
        out[place, 0] = value
        first += value
        for n in range(1, columns):
            out[i, n] = 1 - draws[1 + n * rows + i]
            rest += out[i, n]
    first, rest = share / first, (1 - share) / rest
    for i in range(rows):
        for n in range(columns):
            out[i, n] *= rest if n else first
    if kronecker:
        row_sums, column_sums = real_zeros((rows,)), real_zeros((columns,))
        for i in range(rows):
            for n in range(columns):
                row_sums[i] += out[i, n]
                column_sums[n] += out[i, n]
        for i in range(rows):
            for n in range(columns):
                out[i, n] = row_sums[i] * column_sums[n]


@inlined
def _combine(out: Packs, receive: Packs, transmit: Packs, coupling: Packs, modes: Packs) -> None:
    """R = (conj(U_t) ⊗ U_r) diag(vec Ω) (conj(U_t) ⊗ U_r)ᴴ."""
    rows, columns = coupling.shape
    for n in range(columns):
        for i in range(rows):
            for j in range(rows):
                total = splat(0.0)
                for mode in range(rows):
                    total += receive[i, mode] * coupling[mode, n].real * conj(receive[j, mode])
                modes[n, i, j] = total
    fill(out, splat(0.0))
    for a in range(columns):
        for b in range(a + 1):
            for n in range(columns):
                weight = conj(transmit[a, n]) * transmit[b, n]
                for i in range(rows):
                    for j in range(rows):
                        out[a * rows + i, b * rows + j] += weight * modes[n, i, j]
    mirror(out)
    for i in range(len(out)):
        out[i, i] = 0.5 * (out[i, i] + conj(out[i, i]))


@merged
def _correlations(
    out: Array,
    gains: Array,
    coupling_draws: Array,
    basis_draws: Array,
    ap_antennas: int,
    shares: tuple[float, float],
    kronecker: bool,
) -> None:
    """Write one network's R into `out`, (links, NL, NL). Here the lanes are links."""
    links, size, _ = out.shape
    rows, columns = ap_antennas, size // ap_antennas
    receive, receive_work = zeros((rows, rows)), zeros((rows, rows))
    transmit, transmit_work = zeros((columns, columns)), zeros((columns, columns))
    receive_ranks = whole_zeros((WIDTH, rows))
    transmit_ranks = whole_zeros((WIDTH, columns))
    shares_by_rank = real_zeros((rows, columns))
    coupling, modes = zeros((rows, columns)), zeros((columns, rows, rows))
    correlation = zeros((size, size))
    split = 2 * rows * rows
    for b in range(block_count(links)):
        start, lanes = b * WIDTH, lane_count(links, b)
        draws = basis_draws[start : start + lanes]
        _eigenbasis(receive, receive_ranks, receive_work, draws[:, :split])
        _eigenbasis(transmit, transmit_ranks, transmit_work, draws[:, split:])
        for lane in range(lanes):
            _power_coupling(shares_by_rank, coupling_draws[start + lane], *shares, kronecker)
            for i in range(rows):
                for n in range(columns):
                    share = shares_by_rank[receive_ranks[lane, i], transmit_ranks[lane, n]]
                    set_lane(coupling, (i, n, lane), size * gains[start + lane] * share)
        _combine(correlation, receive, transmit, coupling, modes)
        for lane in range(lanes):
            for i in range(size):
                for j in range(size):
                    out[start + lane, i, j] = get_lane(correlation, (i, j, lane))


@kernel
def link_correlations(
    out: Array,
    rows: Array,
    gains: Array,
    coupling_draws: Array,
    basis_draws: Array,
    ap_antennas: int,
    shares: tuple[float, float],
    kronecker: bool,
) -> None:
    """Write R into the `rows` of `out`, (batch size, links, NL, NL)."""
    for i, row in enumerate(rows):
        coupling, bases = coupling_draws[i], basis_draws[i]
        _correlations(out[row], gains[i], coupling, bases, ap_antennas, shares, kronecker)
