"""MMSE channel estimation, and its derivative in the pilot precoders."""

from typing import NamedTuple

import numpy as np

from cfenv.kernels.jit import helper, inlined, kernel
from cfenv.kernels.lanes import pack_links, unpack_links
from cfenv.kernels.linalg import (
    add_gram,
    cholesky,
    copy,
    fill,
    mirror,
    multiply_adjoint,
    set_identity,
    solve_adjoint_factor,
    solve_factor,
)
from cfenv.kernels.packs import Packs, conj, lane_sum, splat
from cfenv.kernels.storage import complex_zeros, empty, floats, packs, whole_zeros, zeros
from cfenv.support.arrays import Array


class Statistics(NamedTuple):
    """What estimation gives, as packs."""

    channel: Array  # R, (M/8, K, NL, NL)
    root: Array  # Xᴴ, (M/8, K, NL, NL), where ĥ = X z for white z
    estimated: Array  # R̂ = X Xᴴ, (M/8, K, NL, NL)
    psi: Array  # the Cholesky factor of each pilot's Ψ, (M/8, P, NL, NL)


@inlined
def _precode(out: Packs, precoder: Array, gain: float, matrix: Packs) -> None:
    """out = gain · (Fᵀ ⊗ I) · matrix, skipping the zeros of the default pilot precoder."""
    size = len(out) // len(precoder)
    for n in range(len(precoder)):
        entry = splat(gain * precoder[n, n])
        for i in range(n * size, (n + 1) * size):
            for j in range(len(out)):
                out[i, j] = entry * matrix[i, j]
        for a in range(len(precoder)):
            if a != n and precoder[a, n] != 0:
                entry = splat(gain * precoder[a, n])
                for i in range(size):
                    for j in range(len(out)):
                        out[n * size + i, j] += entry * matrix[a * size + i, j]


@inlined
def _add_pilot_power(psi: Packs, precoded: Packs, precoder: Array, gain: float) -> None:
    """Ψ += gain · precoded · (Fᵀ ⊗ I)ᴴ, in the lower triangle."""
    size = len(psi) // len(precoder)
    for a in range(len(precoder)):
        for n in range(len(precoder)):
            if precoder[a, n] != 0:
                entry = splat(gain * conj(precoder[a, n]))
                for j in range(size):
                    for i in range(n * size + j, len(psi)):
                        psi[i, n * size + j] += precoded[i, a * size + j] * entry


@helper
def _group_count(groups: Array) -> int:
    count = 0
    for group in groups:
        count = max(count, group + 1)
    return count


@helper
def members_of(groups: Array, group: int) -> Array:
    """The UEs whose entry of `groups`, (K,), is `group`."""
    ues, count = whole_zeros((len(groups),)), 0
    for k in range(len(groups)):
        if groups[k] == group:
            ues[count] = k
            count += 1
    return ues[:count]


@helper
def is_group(ues: Array, groups: Array) -> bool:
    """Whether `ues`, of which there is at least one, have a pilot to themselves in `groups`."""
    others = 0
    for group in groups:
        others += group == groups[ues[0]]
    for k in ues:
        if groups[k] != groups[ues[0]]:
            return False
    return others == len(ues)


@helper
def estimate_group(
    root: Packs,
    estimated: Packs,
    places: Array,
    psi: Packs,
    channel: Packs,
    ues: Array,
    pilot_precoders: Array,
    gain: float,
) -> None:
    """At eight APs, write chol(Ψ) of the `ues` on one pilot, and their Xᴴ and R̂ at `places`."""
    set_identity(psi)
    for i in range(len(ues)):
        _precode(root[places[i]], pilot_precoders[ues[i]], gain, channel[ues[i]])
        _add_pilot_power(psi, root[places[i]], pilot_precoders[ues[i]], gain)
    cholesky(psi, 1.0)
    for place in places:
        solve_factor(root[place], psi, root[place])
        fill(estimated[place], splat(0.0))
        add_gram(estimated[place], root[place])
        mirror(estimated[place])


@kernel
def estimate(correlation: Array, groups: Array, pilot_precoders: Array) -> Statistics:
    """The statistics of the channel estimates.

    `correlation` is (M, K, NL, NL), `groups` (K,) counts pilots from 0 without gaps, and
    `pilot_precoders` is (K, N, N).
    """
    channel = pack_links(correlation)
    blocks, _, size, _ = channel.shape
    num_groups = _group_count(groups)
    gain = np.sqrt(num_groups * pilot_precoders.shape[1])
    root, estimated = empty(channel.shape), empty(channel.shape)
    psi = empty((blocks, num_groups, size, size))
    for group in range(num_groups):
        ues = members_of(groups, group)
        for b in range(blocks):
            factor, links = psi[b, group], channel[b]
            estimate_group(root[b], estimated[b], ues, factor, links, ues, pilot_precoders, gain)
    return Statistics(floats(channel), floats(root), floats(estimated), floats(psi))


@kernel
def estimate_changes(
    old: Statistics, old_groups: Array, groups: Array, pilot_precoders: Array
) -> Statistics:
    """`estimate` under other `groups` on as many pilots. A group that stays keeps its estimates."""
    channel, psi = packs(old.channel), empty(packs(old.psi).shape)
    gain = np.sqrt(psi.shape[1] * pilot_precoders.shape[1])
    root, estimated = empty(channel.shape), empty(channel.shape)
    for group in range(psi.shape[1]):
        ues = members_of(groups, group)
        stays = len(ues) > 0 and is_group(ues, old_groups)
        for b in range(len(channel)):
            factor = psi[b, group]
            if stays:
                copy(factor, packs(old.psi)[b, old_groups[ues[0]]])
                for k in ues:
                    copy(root[b, k], packs(old.root)[b, k])
                    copy(estimated[b, k], packs(old.estimated)[b, k])
            else:
                estimate_group(
                    root[b], estimated[b], ues, factor, channel[b], ues, pilot_precoders, gain
                )
    return Statistics(old.channel, floats(root), floats(estimated), floats(psi))


@kernel
def unpack(out: Array, packed: Array) -> None:
    """Write packs (M/8, K, rows, columns) into complex `out`, (M, K, rows, columns)."""
    unpack_links(out, packs(packed))


@kernel
def pilot_gradient(
    statistics: Statistics, groups: Array, pilot_precoders: Array, sensitivity: Array
) -> Array:
    """The gradient (K, N, N) in the pilot precoders of a function f of the products X_l X_kᴴ.

    `statistics` comes from `estimate`, and `sensitivity` is ∂f/∂conj(Xᴴ), (M/8, K, NL, NL).
    With Z_k = chol(Ψ)⁻ᴴ · sensitivity_k and the estimator G_k = chol(Ψ)⁻ᴴ X_kᴴ,
    ∂f/∂conj(F̃_k) = √τ_p (Z_k − Σ_l Z_l G_lᴴ · √τ_p F̃_k) R_k.
    """
    channel, root, psi = packs(statistics.channel), packs(statistics.root), packs(statistics.psi)
    num_ues, antennas, _ = pilot_precoders.shape
    size = channel.shape[2]
    gain = np.sqrt(psi.shape[1] * antennas)
    out = complex_zeros(pilot_precoders.shape)
    pulled = zeros((num_ues, size, size))
    through_psi, turned = zeros((size, size)), zeros((size, size))
    totals = zeros(pilot_precoders.shape)
    for b in range(len(channel)):
        for group in range(psi.shape[1]):
            # The adjoint of Σ_l Z_l G_lᴴ.
            fill(through_psi, splat(0.0))
            for k in range(num_ues):
                if groups[k] == group:
                    copy(pulled[k], packs(sensitivity)[b, k])
                    solve_adjoint_factor(psi[b, group], pulled[k])
                    multiply_adjoint(turned, root[b, k], pulled[k])
                    for i in range(size):
                        for j in range(size):
                            through_psi[i, j] += turned[i, j]
            solve_adjoint_factor(psi[b, group], through_psi)
            for k in range(num_ues):
                if groups[k] == group:
                    _subtract_precoded(pulled[k], through_psi, pilot_precoders[k], gain)
                    _add_block_traces(totals[k], pulled[k], channel[b, k])
    for k in range(num_ues):
        for a in range(antennas):
            for n in range(antennas):
                out[k, a, n] = 2 * gain * lane_sum(totals[k, a, n])
    return out


@inlined
def _subtract_precoded(out: Packs, matrix: Packs, precoder: Array, gain: float) -> None:
    """out −= gain · matrixᴴ · (Fᵀ ⊗ I)."""
    size = len(out) // len(precoder)
    for row in range(len(out)):
        for a in range(len(precoder)):
            for i in range(size):
                total = splat(0.0)
                for n in range(len(precoder)):
                    total += conj(matrix[n * size + i, row]) * precoder[a, n]
                out[row, a * size + i] -= total * gain


@inlined
def _add_block_traces(out: Packs, left: Packs, right: Packs) -> None:
    """out[a, n] += the trace of block (n, a) of left · right."""
    size = len(left) // len(out)
    for a in range(len(out)):
        for n in range(len(out)):
            total = out[a, n]
            for i in range(size):
                for j in range(len(left)):
                    total += left[n * size + i, j] * right[j, a * size + i]
            out[a, n] = total
