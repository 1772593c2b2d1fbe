"""The distributed downlink of Demir, Björnson and Sanguinetti (2021), in NumPy or in torch.

AP m sends UE i's symbol along w_mi = v_mi / √E‖v_mi‖², with the amplitude a_mi = √ρ_mi.
"""

from typing import NamedTuple

from cfenv.formulas.algebra import adjoint, indices, library, squared_norm
from cfenv.formulas.decompositions import inverse
from cfenv.formulas.estimation import Statistics
from cfenv.formulas.links import with_noise
from cfenv.support.arrays import Tensor

TINY = 1e-300


class Gains(NamedTuple):
    """The moments of h_mkᴴ w_mi, which no action changes. The axes are (..., K of i, M, K of k)."""

    mean: Tensor  # complex, and 0 unless k shares i's pilot
    variance: Tensor


def mr_gains(statistics: Statistics) -> Gains:
    """For v = ĥ, in closed form, on B networks."""
    links = statistics.root.shape[:3]
    root, channel, estimated = (
        each.reshape(*links, -1)
        for each in (statistics.root, statistics.channel, statistics.estimated)
    )
    mean, variance = root @ adjoint(root), (estimated @ adjoint(channel)).real
    if statistics.line_of_sight is not None:  # The AP knows it, so that part does not vary.
        steady = squared_norm(statistics.line_of_sight)[..., None] * _eye(mean)
        mean, variance = mean + steady, variance - steady**2
    energy = mean.diagonal(0, -2, -1).real
    scales = _scales(energy, statistics.serving)
    mean = mean * _partners(statistics.sharing.groups) * scales
    return Gains(mean.swapaxes(1, 2), (variance * scales**2).swapaxes(1, 2))


def mmse_sums(statistics: Statistics, estimates: Tensor, power: Tensor) -> list[Tensor]:
    """Over the `estimates`, (B, M, K, S, L, 1), the sums of ĥ_kᴴ v_i and of E|h_kᴴ v_i|², both
    (B, M, K, K), and of ‖v_i‖², (B, M, K). v is local MMSE for UEs of uplink `power`, (B, K)."""
    xp, side, sums = library(estimates), estimates.shape[-2], []
    errors = statistics.error.reshape(*estimates.shape[:3], side, side)
    for ap in range(estimates.shape[1]):
        known, error = estimates[:, ap, ..., 0].swapaxes(1, 2), errors[:, ap]
        served = power if statistics.serving is None else power * statistics.serving[:, ap]
        heard = (known.mT * served[:, None, None]) @ known.conj()
        heard = with_noise(heard + (served[..., None, None] * error).sum(1)[:, None])
        directions = known @ inverse(heard).mT
        products = directions @ adjoint(known)
        outer = xp.einsum("bsia,bsic->biac", directions.conj(), directions)
        second = (abs(products) ** 2).sum(1) + xp.einsum("biac,bkac->bik", outer, error).real
        sums.append((products.sum(1), second, (abs(directions) ** 2).sum((1, 3))))
    return [xp.stack(list(each), 1) for each in zip(*sums, strict=True)]


def sampled_gains(sums: list[Tensor], count: int, groups: Tensor, serving: Tensor | None) -> Gains:
    """From the `mmse_sums` of `count` samples."""
    first, second, energy = (each / count for each in sums)
    scales = _scales(energy, serving)
    mean = first * (_partners(groups) * scales)
    variance = (second * scales**2 - (mean.real**2 + mean.imag**2)).clip(min=0)
    return Gains(mean.swapaxes(1, 2), variance.swapaxes(1, 2))


def heard(gains: Gains, amplitudes: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Under `amplitudes`, (..., M, K): the power of each UE's signal, (..., K); and the
    interference that UE i's symbol brings to UE k, and its mean there, both (..., K, K)."""
    sent = amplitudes.mT[..., None, :]
    mean = ((sent + 0j) @ gains.mean)[..., 0, :]
    coherent, scattered = mean.real**2 + mean.imag**2, (sent**2 @ gains.variance)[..., 0, :]
    return coherent.diagonal(0, -2, -1), coherent * ~_eye(coherent) + scattered, mean


def rates(gains: Gains, amplitudes: Tensor) -> Tensor:
    """The hardening bound in nats, (..., K), for a UE that knows only its mean channel."""
    signal, interference, _ = heard(gains, amplitudes)
    return library(signal).log1p(signal / (interference.sum(-2) + 1))


def prices(gains: Gains, mean: Tensor, harm: Tensor) -> tuple[Tensor, Tensor]:
    """What a link's amplitude a costs, if interference at each UE costs `harm`, (..., K).

    Half that cost's slope is the first plus a times the second, both (..., M, K).
    """
    pulls = mean.conj() * harm[..., None, :] * ~_eye(mean)
    coherent, scattered = gains.mean @ pulls[..., None], gains.variance @ harm[..., None, :, None]
    return coherent[..., 0].real.mT, scattered[..., 0].mT


def slopes(gains: Gains, amplitudes: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """One network's `rates`, and the gradient of their weighted sum in the amplitudes."""
    signal, interference, mean = heard(gains, amplitudes)
    noise = interference.sum(0) + 1
    useful = weights / (signal + noise)
    coherent, scattered = prices(gains, mean, useful * signal / noise)
    slope = gains.mean.diagonal(0, 0, 2).real * useful * signal**0.5
    return library(signal).log1p(signal / noise), 2 * (slope - coherent - amplitudes * scattered)


def _scales(energy: Tensor, serving: Tensor | None) -> Tensor:
    """1 / √E‖v‖², (B, M, K, 1), or 0 on a link that is dead or not served."""
    used = energy > TINY if serving is None else (energy > TINY) & serving
    return (used / energy.clip(min=TINY) ** 0.5)[..., None]


def _partners(groups: Tensor) -> Tensor:
    return groups[:, None, :, None] == groups[:, None, None]


def _eye(square: Tensor) -> Tensor:
    ues = indices(square.shape[-1], square)
    return ues[:, None] == ues
