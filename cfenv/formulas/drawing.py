"""Networks from random numbers, in NumPy: path loss, shadowing, pilots and correlation."""

from typing import NamedTuple

import numpy as np

from cfenv.arrays import Array
from cfenv.formulas.algebra import adjoint, trace


class Propagation(NamedTuple):
    """The constants of the large-scale model. Lengths are in metres."""

    period: float  # the side of the wrapped square, or infinity
    height: float
    offset_db: float  # the gain over noise at 1 m
    exponent: float
    ap_shadowing_db: float
    ue_shadowing_db: float
    decorrelation: float


def _distances(a: Array, b: Array, period: float) -> Array:
    apart = abs(a[:, :, None] - b[:, None]) % period
    return np.linalg.norm(np.minimum(apart, period - apart), axis=-1)


def _square_root(covariance: Array) -> Array:
    try:
        return np.linalg.cholesky(covariance)
    except np.linalg.LinAlgError:
        # Coincident sites, or a decorrelation distance near the wrapped side: take the nearest
        # positive semidefinite covariance.
        values, vectors = np.linalg.eigh(covariance)
        return (vectors * np.sqrt(values.clip(min=0))) @ vectors.T


def link_gains(positions: Array, normal: Array, num_aps: int, constants: Propagation) -> Array:
    """Gains over noise (B, M, K), from positions (B, M + K, 2) and normal draws (B, M + K).

    In dB: offset − 10 · exponent · log10(d) + σ_a a_m + σ_b b_k, where a and b are unit Gaussian
    fields with correlation 2^(−distance / decorrelation).
    """

    def field(sites: slice) -> Array:
        distances = _distances(positions[:, sites], positions[:, sites], constants.period)
        roots = np.stack([_square_root(c) for c in np.exp2(-distances / constants.decorrelation)])
        return (roots @ normal[:, sites, None])[..., 0]

    aps, ues = slice(num_aps), slice(num_aps, None)
    ground = _distances(positions[:, aps], positions[:, ues], constants.period)
    decibels = (
        constants.offset_db
        - 10 * constants.exponent * np.log10(np.hypot(ground, constants.height))
        + constants.ap_shadowing_db * field(aps)[:, :, None]
        + constants.ue_shadowing_db * field(ues)[:, None, :]
    )
    return 10 ** (decibels / 10)


def link_shadowing(ue_positions: Array, normal: Array, constants: Propagation) -> Array:
    """A unit Gaussian field over the UEs, (K, 2), for each AP, from normal draws (M, K)."""
    distances = _distances(ue_positions[None], ue_positions[None], constants.period)[0]
    return normal @ _square_root(np.exp2(-distances / constants.decorrelation)).T


def assign_pilots(gains: Array, max_power: Array, num_pilots: int) -> Array:
    """Each UE's pilot (B, K), from gains (B, M, K) and power limits (B, K).

    A UE joins, among the least filled groups, the one where it adds the least coherent
    interference Σ_l (Σ_m q_mk q_ml / (1 + Σ_j q_mj))². Here q is the pilot's SNR, l runs over
    the group and j over the group with k.
    """
    heard = num_pilots * max_power[:, None] * gains
    count, _, num_ues = gains.shape
    members = np.zeros((count, num_ues, num_pilots))
    for k in range(num_ues):
        own = heard[:, :, k, None]
        overlap = heard.mT @ (own / (1 + heard @ members + own))
        costs, sizes = (members * overlap**2).sum(1), members.sum(1)
        costs[sizes > sizes.min(-1, keepdims=True)] = np.inf
        members[np.arange(count), k, costs.argmin(-1)] = 1
    return members.argmax(-1)


def _eigenbasis(draws: Array, size: int) -> Array:
    """The eigenvectors of A Aᴴ, strongest first, from A's real and imaginary parts in turn."""
    matrix = (draws[:, 0::2] + 1j * draws[:, 1::2]).reshape(-1, size, size)
    product = matrix @ adjoint(matrix)
    return np.linalg.eigh(product / trace(product)[:, None, None])[1][..., ::-1]


def _power_coupling(draws: Array, rows: int, shares: tuple[float, float], kronecker: bool) -> Array:
    """Ωᵀ, (links, N, L), summing to 1, from 1 + NL uniform draws for each link."""
    coupling = 1 - draws[:, 1:].reshape(len(draws), -1, rows)
    coupling[:, 0] = -np.sort(-coupling[:, 0])
    coupling[:, 0] /= coupling[:, 0].sum(-1, keepdims=True)
    if coupling.shape[1] > 1:
        share = shares[0] + (shares[1] - shares[0]) * draws[:, 0, None, None]
        coupling[:, :1] *= share
        coupling[:, 1:] *= (1 - share) / coupling[:, 1:].sum((1, 2), keepdims=True)
    if kronecker:
        return coupling.sum(2, keepdims=True) * coupling.sum(1, keepdims=True)
    return coupling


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
    """Write R = (conj(U_t) ⊗ U_r) diag(vec Ω) (conj(U_t) ⊗ U_r)ᴴ into the B `rows` of `out`.

    `out` is (batch size, links, NL, NL), `gains` (B, links), `coupling_draws` (B, links, 1 + NL)
    and `basis_draws` (B, links, 2L² + 2N²). The strongest transmit direction holds a share of
    the power drawn between `shares`.
    """
    size, split = out.shape[-1], 2 * ap_antennas**2
    draws = basis_draws.reshape(gains.size, -1)
    receive = _eigenbasis(draws[:, :split], ap_antennas)
    transmit = _eigenbasis(draws[:, split:], size // ap_antennas)
    basis = transmit.conj()[:, :, None, :, None] * receive[:, None, :, None]
    basis = basis.reshape(*gains.shape, size, size)
    coupling = _power_coupling(coupling_draws.reshape(-1, 1 + size), ap_antennas, shares, kronecker)
    powers = size * gains[..., None] * coupling.reshape(*gains.shape, size)
    out[rows] = (basis * powers[..., None, :]) @ adjoint(basis)
