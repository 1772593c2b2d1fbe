"""The I-WMMSE update.

With the receiver and W_k = μ_k E_k⁻¹ held fixed, the weighted MSE is the quadratic
Σ_k tr(F_kᴴ T_k F_k) − 2 Re tr(F_kᴴ B_k). Each `*_model` gives T and B, both (B, K, N, N),
for weights μ, (B, K).
"""

from collections.abc import Iterable

from cfenv.formulas import lsfd
from cfenv.formulas.algebra import NEWTON_STEPS, NULL_EIGENVALUE, adjoint, indices, library, trace
from cfenv.formulas.centralized import Combining
from cfenv.formulas.estimation import Sharing, Statistics
from cfenv.formulas.links import received, transmitted
from cfenv.support.arrays import Tensor


def _mse_weights(error: Tensor, weights: Tensor) -> Tensor:
    return weights[..., None, None] * library(error).linalg.inv(error)


def _at_partners(sharing: Sharing, gains: Tensor, weight: Tensor) -> Tensor:
    """Σ_m Σ_l c_mlkᴴ W_l c_mlk, (B, K, N, N), from c (B, M, K, G, N, N)."""
    terms = (adjoint(gains) @ weight[:, None, :, None] @ gains).sum(1)
    chosen = sharing.partners[..., None] == indices(terms.shape[1], terms)
    return library(terms).einsum("blgk,blgac->bkac", chosen + 0 * terms[..., :1, 0], terms)


def _lsfd_model(
    statistics: Statistics, decoding: lsfd.Decoding, coupling: Tensor, weights: Tensor
) -> tuple[Tensor, ...]:
    """T's coherent part, B, A W Aᴴ, c_mlk = A_mlᴴ Λ_mlk, and W.

    Under limited fronthaul, A weighs the quantiser's output over √g. The coherent part then has
    what the signals add to the quantisers' noise, Σ (1 − g) cᴴ W c.
    """
    weight, combiners = _mse_weights(decoding.error, weights), decoding.weights
    local, sharing = adjoint(combiners)[:, :, :, None] @ coupling, statistics.sharing
    kept = 1 if statistics.fidelity is None else statistics.fidelity[..., None, None, None]
    gains = (kept**0.5 * local).sum(1)
    coherent = _at_partners(sharing, gains[:, None], weight)
    if statistics.fidelity is not None:
        coherent = coherent + _at_partners(sharing, (1 - kept) ** 0.5 * local, weight)
    spread = combiners @ weight[:, None] @ adjoint(combiners)
    return coherent, adjoint(gains[:, :, -1]) @ weight, spread, local, weight


def mr_model(
    statistics: Statistics, decoding: lsfd.Decoding, coupling: Tensor, weights: Tensor
) -> tuple[Tensor, Tensor]:
    """T adds Σ_m tx(R_mk, Y_m), with Y_m = Σ_l E{Ĥ_ml A W Aᴴ Ĥ_mlᴴ}, less Σ_m G A W Aᴴ G."""
    coherent, linear, spread, _, _ = _lsfd_model(statistics, decoding, coupling, weights)
    harm = received(statistics.estimated, spread)
    leakage = transmitted(statistics.channel, harm)
    if statistics.line_of_sight is not None:
        direct = lsfd.direct_gain(statistics)
        leakage = leakage - direct @ spread @ direct
    return coherent + leakage.sum(1), linear


def sampled_model(
    statistics: Statistics,
    chunks: Iterable[Tensor],
    precoders: Tensor,
    decoded: tuple[lsfd.Decoding, Tensor],
    weights: Tensor,
    mmse: bool = True,
) -> tuple[Tensor, Tensor]:
    """T adds Σ_m [mean Ĥᴴ Y Ĥ + tx(C, mean Y) − Σ_l c_mlkᴴ W_l c_mlk], Y = Σ_l V A W Aᴴ Vᴴ."""
    coherent, linear, spread, local, weight = _lsfd_model(statistics, *decoded, weights)
    sampled: Tensor | float = 0
    count = 0
    for estimates in chunks:
        combiners = estimates
        if mmse:
            covariance = lsfd.local_covariance(statistics, estimates, precoders)
            combiners = lsfd.apply_at_each_ap(library(estimates).linalg.inv(covariance), estimates)
        weighted = (lsfd.stack_samples(combiners) @ spread).reshape(estimates.shape)
        harm = lsfd.at_each_ap(weighted) @ adjoint(lsfd.at_each_ap(combiners))
        harmed = lsfd.stack_samples(lsfd.apply_at_each_ap(harm, estimates))
        known = adjoint(lsfd.stack_samples(estimates)) @ harmed
        sampled = sampled + (known + transmitted(statistics.error, harm.sum(2))).sum(1)
        count += estimates.shape[3]
    return coherent + sampled / count - _at_partners(statistics.sharing, local, weight), linear


def centralized_model(
    statistics: Statistics, estimates: Tensor, combining: Combining, weights: Tensor
) -> tuple[Tensor, Tensor]:
    """Y = Σ_l V_l W_l V_lᴴ; T_k = Ĥ_kᴴ Y Ĥ_k + Σ_m tx(C_mk, Y_mm); B_k = Ĥ_kᴴ V_k W_k."""
    batch, num_aps, num_ues, rows, antennas = estimates.shape
    combiners = combining.combiners
    by_ue = combiners.reshape(batch, -1, num_ues, antennas).swapaxes(1, 2)
    weighted_by_ue = by_ue @ _mse_weights(combining.error, weights)
    weighted = lsfd.side_by_side(weighted_by_ue)
    heard = adjoint(estimates.swapaxes(1, 2).reshape(batch, num_ues, -1, antennas))
    known = (heard @ weighted[:, None]) @ adjoint(heard @ combiners[:, None])
    at_aps = (batch, num_aps, rows, -1)
    harm = weighted.reshape(at_aps) @ adjoint(combiners.reshape(at_aps))
    return known + transmitted(statistics.error, harm).sum(1), heard @ weighted_by_ue


def minimize_quadratic(quadratic: Tensor, linear: Tensor, max_power: Tensor) -> Tensor:
    """F_k = (T_k + λ_k I)⁻¹ B_k with the least λ_k ≥ 0 that meets the power limit, (..., K).

    In T's eigenbasis the power is Σ_i e_i / (t_i + λ)². Newton's method on its inverse square
    root climbs to the root from below. B has nothing in T's null space, so F gets nothing there.
    """
    xp = library(quadratic)
    size = trace(quadratic)[..., None, None]
    scale = (size > 1e-150) / size.clip(min=1e-150)
    values, vectors = xp.linalg.eigh(quadratic * scale)
    values = xp.where(values > NULL_EIGENVALUE, values, xp.inf)
    rotated = adjoint(vectors) @ (linear * scale)
    energies = (abs(rotated) ** 2).sum(-1) / max_power[..., None]
    multiplier = xp.amax(energies**0.5 - values, -1).clip(min=0)[..., None]
    for _ in range(NEWTON_STEPS):
        terms = energies / (values + multiplier) ** 2
        power = terms.sum(-1)[..., None]
        if (power <= 1 + 1e-15).all():
            break
        slope = (terms / (values + multiplier)).sum(-1)[..., None].clip(min=1e-300)
        multiplier = multiplier + (power**0.5 - 1).clip(min=0) * power / slope
    return vectors @ (rotated / (values + multiplier)[..., None])
