"""The two linear maps of a link's correlation matrix A, (NL, NL), with L×L blocks A^ab."""

from cfenv.formulas.algebra import identity
from cfenv.support.arrays import Tensor


def by_blocks(correlation: Tensor, ue_antennas: int) -> Tensor:
    """(..., NL, NL) as (..., N², L²), each row one block, so that both maps are matrix products."""
    *batch, size, _ = correlation.shape
    rows = size // ue_antennas
    split = correlation.reshape(*batch, ue_antennas, rows, ue_antennas, rows)
    return split.swapaxes(-3, -2).reshape(*batch, ue_antennas**2, rows**2)


def _square(flat: Tensor) -> Tensor:
    side = round(flat.shape[-1] ** 0.5)
    return flat.reshape(*flat.shape[:-1], side, side)


def received(blocks: Tensor, covariance: Tensor) -> Tensor:
    """Σ_k Σ_ab F̄_k[a, b] A_mk^ab = Σ_k E{H F̄ Hᴴ}, (B, M, L, L).

    `blocks` is (B, M, K, N², L²) and `covariance` is (B, 1 or M, K, N, N).
    """
    batch, num_aps, _, _, width = blocks.shape
    flat = covariance.reshape(batch, covariance.shape[1], 1, -1)
    return _square((flat @ blocks.reshape(batch, num_aps, -1, width))[:, :, 0])


def with_noise(covariance: Tensor) -> Tensor:
    """A received covariance plus the unit noise."""
    return covariance + identity(covariance.shape[-1], covariance)


def transmitted(blocks: Tensor, weight: Tensor) -> Tensor:
    """tr(Y_m A_mk^ba) at [a, b], which is E{Hᴴ Y H}, (B, M, K, N, N); Y is (B, M, L, L)."""
    batch, num_aps, num_ues, _, width = blocks.shape
    flat = blocks.reshape(batch, num_aps, -1, width) @ weight.mT.reshape(batch, num_aps, width, 1)
    return _square(flat.reshape(batch, num_aps, num_ues, -1)).mT


def unstack(vectors: Tensor, ue_antennas: int) -> Tensor:
    """vec(H), (..., NL), as H, (..., L, N)."""
    return vectors.reshape(*vectors.shape[:-1], ue_antennas, -1).mT


def steady_correlation(line_of_sight: Tensor) -> Tensor:
    """h̄ h̄ᴴ, (..., NL, NL), of lines of sight H̄, (..., L, N)."""
    vectors = line_of_sight.mT.reshape(*line_of_sight.shape[:-2], -1)
    return vectors[..., :, None] * vectors[..., None, :].conj()
