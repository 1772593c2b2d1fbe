"""The compiled form of `formulas`, for one network at a time."""

import numpy as np

from cfenv.downlink.formulas import TINY, Gains
from cfenv.kernels.estimation import estimate, members_of
from cfenv.kernels.jit import helper, kernel
from cfenv.kernels.lanes import unpack_links
from cfenv.kernels.linalg import (
    add_outer,
    cholesky,
    mirror,
    multiply,
    solve_adjoint_factor,
    solve_factor,
    trace,
)
from cfenv.kernels.line_of_sight import add_line_of_sight
from cfenv.kernels.packs import WIDTH, as_complex, conj, if_greater, lane_sum, splat, sqrt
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


@kernel
def write_mr_gains(
    out: Gains,
    correlation: Array,
    groups: Array,
    pilots: Array,
    steady: Array | None,
    serving: Array,
) -> None:
    """Write the served links' gains for v = ĥ. `steady` is the network's line of sight, if any."""
    num_aps, num_ues, side, _ = correlation.shape
    statistics = estimate(correlation, groups, pilots)
    if steady is not None:
        add_line_of_sight(statistics.channel, statistics.estimated, steady)
    channel, estimated = packs(statistics.channel), packs(statistics.estimated)
    root, found = packs(statistics.root), zeros((2, num_ues))
    for b in range(len(root)):
        for i in range(num_ues):
            own = estimated[b, i]
            energy = trace(own)
            scale = if_greater(energy, TINY, 1.0 / sqrt(energy), 0.0)
            for k in range(num_ues):
                first, second = splat(0.0), splat(0.0).real
                for r in range(side):
                    second += own[r, r].real * channel[b, k, r, r].real
                    for c in range(r):
                        second += 2.0 * (own[r, c] * conj(channel[b, k, r, c])).real
                    for c in range(side if groups[k] == groups[i] else 0):
                        first += root[b, k, r, c] * conj(root[b, i, r, c])
                if k == i:  # What the scattered part leaves of the energy does not vary.
                    second -= (energy - first.real) * (energy - first.real)
                    first = as_complex(energy)
                found[0, k], found[1, k] = first * scale, as_complex(second * scale * scale)
            for lane in range(lane_count(num_aps, b)):
                m = b * WIDTH + lane
                for k in range(num_ues if serving[m, i] else 0):
                    out.mean[i, m, k] = get_lane(found, (0, k, lane))
                    out.variance[i, m, k] = get_lane(found, (1, k, lane)).real


@kernel
def mmse_sums(
    correlation: Array,
    groups: Array,
    pilots: Array,
    steady: Array | None,
    serving: Array,
    power: Array,
    noise: Array,
    phases: Array | None,
) -> tuple[Array, Array, Array]:
    """The sums over one chunk of white `noise`, (S, M, P, L). A pack holds eight samples."""
    num_aps, num_ues, side, _ = correlation.shape
    statistics = estimate(correlation, groups, pilots)
    root, error = complex_zeros(correlation.shape), complex_zeros(correlation.shape)
    unpack_links(root, packs(statistics.root))
    unpack_links(error, packs(statistics.estimated))
    shape = num_aps, num_ues, num_ues
    first, second, energy = complex_zeros(shape), real_zeros(shape), real_zeros(shape[:2])
    white, known = zeros((noise.shape[2], side)), zeros((num_ues, side))
    turns, heard = zeros((num_ues,)), zeros((side, side))
    for m in range(num_aps):
        flags, base = whole_zeros((num_ues,)), complex_zeros((side, side))
        for k in range(num_ues):
            flags[k] = serving[m, k]
            for r in range(side):
                for c in range(side):
                    error[m, k, r, c] = correlation[m, k, r, c] - error[m, k, r, c]
                    base[r, c] += flags[k] * power[k] * error[m, k, r, c]
        served = members_of(flags, 1)
        directions, outer = zeros((side, len(served))), zeros((len(served), side, side))
        products, totals = zeros((num_ues, len(served))), zeros((2, num_ues, len(served)))
        for b in range(block_count(len(noise)) if len(served) else 0):
            for lane in range(WIDTH):
                sample, counts = (
                    min(b * WIDTH + lane, len(noise) - 1),
                    b * WIDTH + lane < len(noise),
                )
                for p in range(len(white)):
                    for r in range(side):
                        set_lane(white, (p, r, lane), counts * noise[sample, m, p, r])
                if phases is not None:
                    for k in range(num_ues):
                        set_lane(turns, (k, lane), counts * phases[sample, m, k])
            _conjugate_estimates(known, root[m], groups, white)
            if steady is not None:
                for k in range(num_ues):
                    for r in range(side):
                        known[k, r] += conj(turns[k] * steady[m, k, r, 0])
            _local_mmse(directions, heard, base, known, served, power)
            multiply(products, known, directions)
            for n in range(len(served)):
                for k in range(num_ues):
                    totals[0, k, n] += products[k, n]
                    totals[1, k, n] += (products[k, n] * conj(products[k, n])).real
                for r in range(side):
                    for c in range(r + 1):
                        outer[n, r, c] += directions[r, n] * conj(directions[c, n])
        for n in range(len(served)):
            i = served[n]
            mirror(outer[n])
            energy[m, i] = lane_sum(as_complex(trace(outer[n]))).real
            for k in range(num_ues):
                first[m, i, k] = lane_sum(totals[0, k, n])
                second[m, i, k] = lane_sum(totals[1, k, n]).real
            for r in range(side):
                for c in range(side):
                    entry = lane_sum(outer[n, c, r])
                    for k in range(num_ues):
                        second[m, i, k] += (entry * error[m, k, r, c]).real
    return first, second, energy


@helper
def _conjugate_estimates(out: Array, root: Array, groups: Array, white: Array) -> None:
    """out[k] = ĥ_kᴴ = zᴴ X_kᴴ."""
    for k in range(len(out)):
        for c in range(out.shape[1]):
            total = splat(0.0)
            for r in range(out.shape[1]):
                total += conj(white[groups[k], r]) * root[k, r, c]
            out[k, c] = total


@helper
def _local_mmse(
    out: Array, heard: Array, errors: Array, known: Array, served: Array, power: Array
) -> None:
    """The columns v of the `served` UEs. `heard` is room for the matrix that is inverted."""
    for r in range(len(out)):
        for c in range(r + 1):
            heard[r, c] = splat(errors[r, c] + (r == c))
        for n in range(len(served)):
            out[r, n] = conj(known[served[n], r]) * np.sqrt(power[served[n]])
    add_outer(heard, out)
    for r in range(len(out)):
        for n in range(len(served)):
            out[r, n] = conj(known[served[n], r])
    cholesky(heard, 1.0)
    solve_factor(out, heard, out)
    solve_adjoint_factor(heard, out)


@helper
def received(gains: Gains, amplitudes: Array) -> tuple[Array, Array]:
    """The mean c of UE i's symbol at UE k, (K, K), and each UE's interference and noise, (K,)."""
    num_aps, num_ues = amplitudes.shape
    coherent, noise = complex_zeros((num_ues, num_ues)), real_zeros((num_ues,))
    for i in range(num_ues):
        for m in range(num_aps):
            sent = amplitudes[m, i]
            for k in range(num_ues if sent else 0):
                mean = gains.mean[i, m, k]
                coherent[i, k] += complex(sent * mean.real, sent * mean.imag)
                noise[k] += sent * sent * gains.variance[i, m, k]
        for k in range(num_ues):
            noise[k] += 1.0 if k == i else coherent[i, k].real ** 2 + coherent[i, k].imag ** 2
    return coherent, noise


@kernel
def rates(gains: Gains, amplitudes: Array) -> Array:
    """The hardening bound in nats, (K,)."""
    coherent, out = received(gains, amplitudes)
    for k in range(len(out)):
        out[k] = np.log1p(coherent[k, k].real ** 2 / out[k])
    return out


@kernel
def slopes(gains: Gains, amplitudes: Array, weights: Array) -> tuple[Array, Array]:
    """The `rates`, and the gradient of their weighted sum in the amplitudes, (M, K)."""
    pulls, nats = received(gains, amplitudes)
    harm, out = real_zeros(nats.shape), real_zeros(amplitudes.shape)
    for k in range(len(nats)):
        signal, noise = pulls[k, k].real ** 2, nats[k]
        useful = weights[k] / (signal + noise)
        nats[k], harm[k] = np.log1p(signal / noise), useful * signal / noise
        for i in range(len(nats)):
            pulls[i, k] *= useful if i == k else -harm[k]
    for i in range(len(nats)):
        for m in range(len(out)):
            pulled = spread = 0.0
            for k in range(len(nats) if gains.mean[i, m, i] != 0 else 0):
                mean = gains.mean[i, m, k]
                pulled += mean.real * pulls[i, k].real + mean.imag * pulls[i, k].imag
                spread += gains.variance[i, m, k] * harm[k]
            out[m, i] = 2 * (pulled - amplitudes[m, i] * spread)
    return nats, out


@kernel
def batch_rates(
    gains: Gains,
    correlation: Array,
    groups: Array,
    pilots: Array,
    steady: Array | None,
    serving: Array,
    rows: Array,
    amplitudes: Array,
) -> Array:
    """The rates with MR, (R, K), in R `rows` of a batch. A row that repeats is estimated once.

    `gains` is room to work in, and the `amplitudes` must be zero on links that are not served.
    """
    out, start = real_zeros((len(rows), amplitudes.shape[2])), 0
    while start < len(rows):
        row = rows[start]
        links = correlation[row], groups[row], pilots[row]
        if steady is None:
            write_mr_gains(gains, *links, None, serving[row])
        else:
            write_mr_gains(gains, *links, steady[row], serving[row])
        while start < len(rows) and rows[start] == row:
            nats = rates(gains, amplitudes[start])
            for k in range(len(nats)):
                out[start, k] = nats[k]
            start += 1
    return out
