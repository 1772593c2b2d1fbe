"""Centralized MMSE combining for one coherence block."""

from typing import NamedTuple

from cfenv.formulas import decompositions
from cfenv.formulas.algebra import adjoint, identity, library, rate_from_error
from cfenv.formulas.estimation import Statistics
from cfenv.formulas.links import received, with_noise
from cfenv.formulas.lsfd import side_by_side
from cfenv.support.arrays import Tensor


class Combining(NamedTuple):
    """The MMSE combiner, in the KN×KN form that costs O(M)."""

    whitened: Tensor  # rx(C)⁻¹ G, (B, ML, KN), for G = [Ĥ_k F_k]
    # J = (I + Gᴴ rx(C)⁻¹ G)⁻¹, (B, KN, KN). With clusters, each UE's columns are from its own J.
    inverse: Tensor
    error: Tensor  # E_k, the diagonal blocks of J, (B, K, N, N)
    serving: Tensor | None = None  # (B, M, K)

    @property
    def combiners(self) -> Tensor:
        """[V_k] = Q⁻¹ G, (B, ML, KN)."""
        combiners = self.whitened @ self.inverse
        if self.serving is None:
            return combiners
        batch, num_aps, num_ues = self.serving.shape
        by_link = combiners.reshape(batch, num_aps, -1, num_ues, self.error.shape[-1])
        return (by_link * self.serving[:, :, None, :, None]).reshape(combiners.shape)

    @property
    def rates(self) -> Tensor:
        """Each UE's rate in nats, (B, K)."""
        return rate_from_error(self.error)


def quantised(
    statistics: Statistics, estimates: Tensor, kept: Tensor | float
) -> tuple[Statistics, Tensor]:
    """What `combine` takes when each AP quantises its antennas' data with the fidelity `kept`.

    Q then gains (1/g − 1) rx(R), which is as if the estimates were √g Ĥ, and their error
    g C + (1 − g) R.
    """
    error = kept * statistics.error + (1 - kept) * statistics.channel
    return statistics._replace(error=error), kept**0.5 * estimates


def combine(statistics: Statistics, estimates: Tensor, precoders: Tensor) -> Combining:
    """Q = G Gᴴ + blockdiag_m rx_m(C) and E_k = I − F_kᴴ Ĥ_kᴴ V_k, for Ĥ (B, M, K, L, N)."""
    xp = library(estimates)
    batch, _, num_ues, _, antennas = estimates.shape
    noise = with_noise(received(statistics.error, (precoders @ adjoint(precoders))[:, None]))
    tall = estimates.swapaxes(1, 2).reshape(batch, num_ues, -1, antennas)
    effective = side_by_side(tall @ precoders)
    whitened = decompositions.inverse(noise) @ effective.reshape(*noise.shape[:3], -1)
    whitened = whitened.reshape(effective.shape)
    if statistics.serving is None:
        inverse = decompositions.inverse(with_noise(adjoint(effective) @ whitened))
    else:
        inverse = _columns_by_cluster(effective, whitened, statistics.serving)
    blocks = inverse.reshape(batch, num_ues, antennas, num_ues, antennas)
    return Combining(whitened, inverse, xp.einsum("bkakc->bkac", blocks), statistics.serving)


def _columns_by_cluster(effective: Tensor, whitened: Tensor, serving: Tensor) -> Tensor:
    """Each UE's N columns of the J whose sum runs over its own APs, side by side: (B, KN, KN)."""
    (batch, num_aps, num_ues), streams = serving.shape, effective.shape[-1]
    left, right = (each.reshape(batch, num_aps, -1, streams) for each in (effective, whitened))
    by_ap = (adjoint(left) @ right).reshape(batch, num_aps, -1)
    grams = ((serving.mT + 0 * by_ap[:, :1, :1]) @ by_ap).reshape(batch, num_ues, streams, streams)
    own = identity(streams, grams).reshape(1, num_ues, -1, streams).mT
    return side_by_side(decompositions.solve(with_noise(grams), own))
