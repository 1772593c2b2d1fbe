"""Centralized MMSE combining for one coherence block."""

from typing import NamedTuple

from cfenv.arrays import Tensor
from cfenv.formulas.algebra import adjoint, library, rate_from_error
from cfenv.formulas.estimation import Statistics
from cfenv.formulas.links import received, with_noise
from cfenv.formulas.lsfd import side_by_side


class Combining(NamedTuple):
    """The MMSE combiner, in the KN×KN form that costs O(M)."""

    whitened: Tensor  # rx(C)⁻¹ G, (B, ML, KN), for G = [Ĥ_k F_k]
    inverse: Tensor  # J = (I + Gᴴ rx(C)⁻¹ G)⁻¹, (B, KN, KN)
    error: Tensor  # E_k, the diagonal blocks of J, (B, K, N, N)

    @property
    def combiners(self) -> Tensor:
        """[V_k] = Q⁻¹ G, (B, ML, KN)."""
        return self.whitened @ self.inverse

    @property
    def rates(self) -> Tensor:
        """Each UE's rate in nats, (B, K)."""
        return rate_from_error(self.error)


def combine(statistics: Statistics, estimates: Tensor, precoders: Tensor) -> Combining:
    """Q = G Gᴴ + blockdiag_m rx_m(C) and E_k = I − F_kᴴ Ĥ_kᴴ V_k, for Ĥ (B, M, K, L, N)."""
    xp = library(estimates)
    batch, _, num_ues, _, antennas = estimates.shape
    noise = with_noise(received(statistics.error, (precoders @ adjoint(precoders))[:, None]))
    tall = estimates.swapaxes(1, 2).reshape(batch, num_ues, -1, antennas)
    effective = side_by_side(tall @ precoders)
    whitened = xp.linalg.inv(noise) @ effective.reshape(*noise.shape[:3], -1)
    whitened = whitened.reshape(effective.shape)
    inverse = xp.linalg.inv(with_noise(adjoint(effective) @ whitened))
    blocks = inverse.reshape(batch, num_ues, antennas, num_ues, antennas)
    return Combining(whitened, inverse, xp.einsum("bkakc->bkac", blocks))
