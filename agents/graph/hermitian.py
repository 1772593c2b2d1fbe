"""Hermitian matrices as real tensors Re H + Im H, on which inner products are plain sums."""

from functools import cache

import torch
from torch import Tensor

from cfenv.formulas.algebra import to_hermitian, to_real
from cfenv.formulas.links import by_blocks


def square(matrices: Tensor) -> Tensor:
    """H², for matrices (..., N, N) in real form."""
    flipped = matrices.mT
    return 0.5 * (matrices @ (matrices + flipped) + flipped @ (matrices - flipped))


def unit_norm(matrices: Tensor) -> Tensor:
    """Matrices (..., N, N) scaled to a Frobenius norm of 1."""
    return matrices * (matrices.square().sum((-2, -1), keepdim=True) + 1e-20).rsqrt()


@cache
def partial_traces(ap_antennas: int, ue_antennas: int) -> Tensor:
    """The matrix ((NL)², N² + L²) from a link's flat correlation to E{Hᴴ H} and E{H Hᴴ}."""
    size = ap_antennas * ue_antennas
    with torch.inference_mode(False):
        basis = to_hermitian(torch.eye(size**2).reshape(-1, size, size))
        blocks = by_blocks(basis, ue_antennas).reshape(-1, *[ue_antennas] * 2, *[ap_antennas] * 2)
        transmit, receive = torch.einsum("xabii->xba", blocks), torch.einsum("xaaij->xij", blocks)
        return torch.cat([to_real(transmit).flatten(1), to_real(receive).flatten(1)], 1)


def eigenvectors(matrices: Tensor, broadening: float = 0.05) -> Tensor:
    """The complex eigenvectors, strongest first, of matrices (..., N, N) in real form.

    The gradient is first-order perturbation theory with the gaps broadened, so it stays finite
    where eigenvalues meet.
    """
    hermitian = to_hermitian(matrices)
    values, vectors = torch.linalg.eigh(hermitian.detach())
    gaps = values[..., None, :] - values[..., :, None]
    change = vectors.mH @ (hermitian - hermitian.detach()) @ vectors
    return (vectors + vectors @ (change * gaps / (gaps**2 + broadening**2))).flip(-1)
