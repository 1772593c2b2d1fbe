"""Networks from random numbers. Arguments mean what they do in `cfenv.formulas.drawing`."""

import numpy as np

from cfenv.kernels.jit import helper, inlined, kernel
from cfenv.kernels.lanes import from_lanes, to_lanes
from cfenv.kernels.linalg import eigh, multiply_adjoint, trace
from cfenv.kernels.packs import WIDTH, Pack, Packs, as_complex, conj, if_greater, splat
from cfenv.kernels.storage import (
    block_count,
    lane_count,
    prefetch,
    real_pack_zeros,
    real_zeros,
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
        heard, all_costs = real_zeros((num_ues, num_aps)), real_zeros((num_ues, num_pilots))
        for k in range(num_ues):
            for m in range(num_aps):
                heard[k, m] = num_pilots * max_power[row, k] * gains[row, m, k]
            costs = all_costs[k]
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
def _eigenbasis(vectors: Packs, work: Packs) -> None:
    """Replace A in `vectors` by the eigenvectors of A Aᴴ, the strongest first."""
    size = len(vectors)
    multiply_adjoint(work, vectors, vectors)
    scale = 1.0 / (trace(work) + 1e-300)
    for i in range(size):
        for j in range(size):
            work[i, j] *= scale
    eigh(work, vectors)
    for end in range(size, 1, -1):
        for p in range(1, end):
            swap = if_greater(work[p, p].real, work[p - 1, p - 1].real, 1.0, 0.0)
            work[p - 1, p - 1], work[p, p] = _swapped(swap, work[p - 1, p - 1], work[p, p])
            for i in range(size):
                vectors[i, p - 1], vectors[i, p] = _swapped(swap, vectors[i, p - 1], vectors[i, p])


@inlined
def _swapped(swap: Pack, a: Pack, b: Pack) -> tuple[Pack, Pack]:
    """(b, a) in the lanes where `swap` is 1, and (a, b) where it is 0."""
    return swap * b + (1.0 - swap) * a, swap * a + (1.0 - swap) * b


@inlined
def _power_coupling(out: Packs, draws: Packs, low: float, high: float, kronecker: bool) -> None:
    """Ω, real (L, N), summing to 1, from 1 + NL uniform draws, which it reorders."""
    rows, columns = out.shape
    for end in range(rows, 1, -1):
        for i in range(1, end):
            swap = if_greater(draws[i], draws[i + 1], 1.0, 0.0)
            draws[i], draws[i + 1] = _swapped(swap, draws[i], draws[i + 1])
    first = rest = splat(0.0).real
    for i in range(rows):
        for n in range(columns):
            out[i, n] = 1.0 - draws[1 + n * rows + i]
            first, rest = (first, rest + out[i, n]) if n else (first + out[i, n], rest)
    share = low + (high - low) * draws[0] if columns > 1 else splat(1.0).real
    first, rest = share / first, (1.0 - share) / rest
    for i in range(rows):
        for n in range(columns):
            out[i, n] *= rest if n else first
    if kronecker:
        row_sums, column_sums = real_pack_zeros((rows,)), real_pack_zeros((columns,))
        for i in range(rows):
            for n in range(columns):
                row_sums[i] += out[i, n]
                column_sums[n] += out[i, n]
        for i in range(rows):
            for n in range(columns):
                out[i, n] = row_sums[i] * column_sums[n]


@inlined
def _combine(
    out: Packs, receive: Packs, transmit: Packs, coupling: Packs, scale: Pack, modes: Packs
) -> None:
    """R = scale · (conj(U_t) ⊗ U_r) diag(vec Ω) (conj(U_t) ⊗ U_r)ᴴ."""
    rows, columns = coupling.shape
    for a in range(columns):
        for b in range(a + 1):
            for mode in range(rows):
                total = splat(0.0)
                for n in range(columns):
                    total += conj(transmit[a, n]) * (transmit[b, n] * coupling[mode, n])
                modes[mode] = total * scale
            for i in range(rows):
                for j in range(rows if a > b else i + 1):
                    total = splat(0.0)
                    for mode in range(rows):
                        total += receive[i, mode] * modes[mode] * conj(receive[j, mode])
                    total = as_complex(total.real) if a == b and i == j else total
                    out[a * rows + i, b * rows + j] = total
                    out[b * rows + j, a * rows + i] = conj(total)


@kernel
def link_correlations(
    out: Array,
    rows: Array,
    gains: Array,
    draws: Array,
    ap_antennas: int,
    shares: tuple[float, float],
    kronecker: bool,
) -> None:
    """Write R into the `rows` of `out`, (batch size, links, NL, NL). Here the lanes are links."""
    _, links, size, _ = out.shape
    ap_side, ue_side = (ap_antennas, ap_antennas), (size // ap_antennas, size // ap_antennas)
    receive, receive_work = zeros(ap_side), zeros(ap_side)
    transmit, transmit_work = zeros(ue_side), zeros(ue_side)
    gain, uniform = real_pack_zeros((1,)), real_pack_zeros((1 + size,))
    coupling, modes = real_pack_zeros((ap_antennas, len(transmit))), zeros((ap_antennas,))
    correlation, of_bases = zeros((size, size)), 2 * (receive.size + transmit.size)
    for i, row in enumerate(rows):
        for b in range(block_count(links)):
            link, lanes, first = b * WIDTH, lane_count(links, b), i * draws.shape[1]
            to_lanes(gain, gains, i * links + link, 1, lanes)
            to_lanes(uniform, draws, first + link * len(uniform), len(uniform), lanes)
            first += links * len(uniform) + link * of_bases
            to_lanes(receive, draws, first, of_bases, lanes)
            to_lanes(transmit, draws, first + 2 * receive.size, of_bases, lanes)
            for lane in range(lanes):  # The memory comes while the processor works.
                for j in range(size):
                    prefetch(out, (row, link + lane, j, 0, 0))
            _eigenbasis(receive, receive_work)
            _eigenbasis(transmit, transmit_work)
            _power_coupling(coupling, uniform, shares[0], shares[1], kronecker)
            _combine(correlation, receive, transmit, coupling, size * gain[0], modes)
            from_lanes(out, correlation, 2 * size**2 * (row * links + link), 2 * size**2, lanes)
