"""Networks from random numbers: path loss, shadowing, pilots and correlation."""

from typing import NamedTuple

import numpy as np

from cfenv.formulas.algebra import adjoint, indices, library
from cfenv.formulas.decompositions import left_basis, square_root
from cfenv.support.arrays import Array, Tensor

# Only on a square that wraps within so many decorrelation distances can shadowing's covariance
# have negative eigenvalues of any size.
_NEAR_WRAP = 40


class Propagation(NamedTuple):
    """The constants of the large-scale model. Lengths are in metres."""

    period: float  # the side of the wrapped square, or infinity
    height: float
    offset_db: float  # the gain over noise at 1 m
    exponent: float
    ap_shadowing_db: float
    ue_shadowing_db: float
    decorrelation: float


def _distances(a: Tensor, b: Tensor, period: float) -> Tensor:
    apart = abs(a[:, :, None] - b[:, None])
    if period < np.inf:
        apart = apart % period
        apart = library(a).minimum(apart, period - apart)
    return (apart**2).sum(-1) ** 0.5


def shadowing(positions: Tensor, normal: Tensor, constants: Propagation) -> Tensor:
    """Unit Gaussian fields over n sites, (B, n, 2), from normal draws (B, fields, n).

    Their correlation is 2^(−distance / decorrelation), or the nearest that is possible.
    """
    distances = _distances(positions, positions, constants.period)
    covariance = library(distances).exp2(-distances / constants.decorrelation)
    is_plain = constants.period > _NEAR_WRAP * constants.decorrelation
    return normal @ square_root(covariance, is_plain).mT


def link_gains(positions: Tensor, normal: Tensor, num_aps: int, constants: Propagation) -> Tensor:
    """Gains over noise (B, M, K), from positions (B, M + K, 2) and normal draws (B, M + K).

    In dB: offset − 10 · exponent · log10(d) + σ_a a_m + σ_b b_k, for `shadowing` fields a and b.
    """
    aps, ues = slice(num_aps), slice(num_aps, None)
    squared = _distances(positions[:, aps], positions[:, ues], constants.period) ** 2
    loss = 5 * constants.exponent * library(squared).log10(squared + constants.height**2)
    decibels = constants.offset_db - loss
    if constants.ap_shadowing_db or constants.ue_shadowing_db:
        at_aps, at_ues = (
            shadowing(positions[:, sites], normal[:, None, sites], constants)
            for sites in (aps, ues)
        )
        decibels = decibels + constants.ap_shadowing_db * at_aps.mT
        decibels = decibels + constants.ue_shadowing_db * at_ues
    return 10 ** (decibels / 10)


def assign_pilots(gains: Tensor, max_power: Tensor, num_pilots: int) -> Tensor:
    """Each UE's pilot (B, K), from gains (B, M, K) and power limits (B, K).

    A UE joins, among the least filled groups, the one where it adds the least coherent
    interference Σ_l (Σ_m q_mk q_ml / (1 + Σ_j q_mj))². Here q is the pilot's SNR, l runs over
    the group and j over the group with k.
    """
    xp, heard = library(gains), num_pilots * max_power[:, None] * gains
    members = _nobody(gains, num_pilots)
    for k in range(gains.shape[-1]):
        own = heard[:, :, k, None]
        overlap = heard.mT @ (own / (1 + heard @ members + own))
        costs, sizes = (members * overlap**2).sum(1), members.sum(1)
        members = _joined(members, k, xp.where(sizes > k // num_pilots, np.inf, costs))
    return members.argmax(-1)


def quietest_pilots(gains: Tensor, num_pilots: int) -> Tensor:
    """Each UE's pilot (B, K), from gains (B, M, K), by the textbook's rule.

    The first UEs get one each. Each later UE takes the pilot whose UEs so far have the least total
    gain at its strongest AP.
    """
    at_strongest = gains[indices(len(gains), gains)[:, None], gains.argmax(1)]
    members = _nobody(gains, num_pilots)
    for k in range(gains.shape[-1]):
        loads = (at_strongest[:, k, :, None] * members).sum(1)
        members = _joined(members, k, members.sum(1) if k < num_pilots else loads)
    return members.argmax(-1)


def _nobody(gains: Tensor, num_pilots: int) -> Tensor:
    """The table of which UE is on which pilot, (B, K, P), before any is."""
    return 0 * gains[:, 0, :, None] * indices(num_pilots, gains)


def _joined(members: Tensor, k: int, costs: Tensor) -> Tensor:
    """The table `members`, (B, K, P), with UE k on the pilot of the least `costs`, (B, P)."""
    ues, pilots = (indices(count, members) for count in members.shape[1:])
    return members + ((ues == k)[:, None] & (pilots == costs.argmin(-1)[:, None, None]))


def user_centric(gains: Tensor, groups: Tensor, num_pilots: int) -> Tensor:
    """The mask `serving`, (B, M, K), from the links' gains, (B, M, K), and the pilots, (B, K).

    A UE's strongest AP serves it, and each AP also serves its strongest UE on each pilot.
    """
    rows, aps, ues = (indices(count, gains) for count in gains.shape)
    on_pilot = groups[:, None] == indices(num_pilots, gains)[:, None]
    strongest = library(gains).where(on_pilot[:, :, None], gains[:, None], -1).argmax(-1)
    return (strongest[rows[:, None], groups].mT == ues) | (aps[:, None] == gains.argmax(1)[:, None])


def _eigenbasis(draws: Tensor, size: int) -> Tensor:
    """The eigenvectors of A Aᴴ, strongest first, from A's real and imaginary parts in turn."""
    return left_basis((draws[:, 0::2] + 1j * draws[:, 1::2]).reshape(-1, size, size))


def _power_coupling(
    draws: Tensor, rows: int, shares: tuple[float, float], kronecker: bool
) -> Tensor:
    """Ωᵀ, (links, N, L), summing to 1, from 1 + NL uniform draws for each link."""
    first, rest = draws[:, 1 : 1 + rows], 1 - draws[:, 1 + rows :]
    first = 1 - first[indices(len(first), first)[:, None], first.argsort(-1)]
    share = shares[0] + (shares[1] - shares[0]) * draws[:, :1] if rest.shape[-1] else 1
    parts = [share * first / first.sum(-1)[:, None], (1 - share) * rest / rest.sum(-1)[:, None]]
    coupling = library(draws).concatenate(parts, -1).reshape(len(draws), -1, rows)
    if kronecker:
        return coupling.sum(2)[:, :, None] * coupling.sum(1)[:, None]
    return coupling


def link_correlations(
    out: Array,
    rows: Array,
    gains: Array,
    draws: Array,
    ap_antennas: int,
    shares: tuple[float, float],
    kronecker: bool,
) -> None:
    """Write R = (conj(U_t) ⊗ U_r) diag(vec Ω) (conj(U_t) ⊗ U_r)ᴴ into B `rows` of `out`.

    `gains` is (B, links). A row of `draws` has 1 + NL numbers for each link's Ω, and then 2L² + 2N²
    for each link's bases. The strongest transmit direction holds a share of the power drawn between
    `shares`.
    """
    size, split = out.shape[-1], 2 * ap_antennas**2
    coupling_draws, draws = np.split(draws, [gains.shape[1] * (1 + size)], 1)
    draws = draws.reshape(gains.size, -1)
    receive = _eigenbasis(draws[:, :split], ap_antennas)
    transmit = _eigenbasis(draws[:, split:], size // ap_antennas)
    basis = transmit.conj()[:, :, None, :, None] * receive[:, None, :, None]
    coupling = _power_coupling(coupling_draws.reshape(-1, 1 + size), ap_antennas, shares, kronecker)
    amplitudes = (size * gains[..., None] * coupling.reshape(*gains.shape, size)) ** 0.5
    root = basis.reshape(*gains.shape, size, size) * amplitudes[..., None, :]
    out[rows] = root @ adjoint(root)
