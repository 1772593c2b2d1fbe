"""Pilots that follow the data precoders, written once for NumPy and for torch."""

from cfenv.arrays import Tensor
from cfenv.formulas.algebra import adjoint, squared_norm

# MR combines with the estimates of a UE's unused directions too, however faint their pilots are.
_FAINT = 0.003


def follow(precoders: Tensor, directions: Tensor, max_power: Tensor) -> Tensor:
    """Pilots at full power, (..., K, N, N), along the columns of `directions`, like the data."""
    powers = (abs(adjoint(precoders) @ directions) ** 2).sum(-2)
    shares = powers / (powers.sum(-1)[..., None] + 1e-300)
    # A faint stream needs less than its share, which leaves its sequence to a partner.
    pilots = directions * ((shares**2 / (shares + 0.02) + _FAINT**2) ** 0.5)[..., None, :]
    return pilots * (max_power / squared_norm(pilots))[..., None, None] ** 0.5
