"""Pilot precoders from simple rules."""

import numpy as np

from cfenv import Network
from cfenv.formulas.algebra import adjoint, squared_norm
from cfenv.support.arrays import Array, Tensor

from .heuristics import transmit_directions

# A stream's pilot has its share of the data's power to this exponent. One under the least share
# leaves its sequence to a partner. These were chosen on validation drops.
_EXPONENT, _LEAST_SHARE = 0.6, 0.01
# MR combines with the estimates of unused directions too, however faint their pilots are.
_FAINT = 1e-8


def separated_pilots(network: Network) -> Array:
    """Pilots that favour strong directions, and put partners' on different sequences."""
    amplitudes = 0.7 ** np.arange(network.ue_antennas)
    pilots = transmit_directions(network) * (amplitudes / np.linalg.norm(amplitudes))
    placed = np.take_along_axis(pilots, pilot_places(network)[:, None], -1)
    return placed * np.sqrt(network.max_power)[:, None, None]


def pilot_places(network: Network) -> Array:
    """Which of a UE's directions goes on each pilot sequence, (K, N). Partners' orders differ."""
    places = np.tril(network.groups[:, None] == network.groups, -1).sum(-1)[:, None]
    sequences = np.arange(network.ue_antennas)
    return (np.where(places % 2, sequences[::-1], sequences) - places // 2) % len(sequences)


def matched_pilots(network: Network, precoders: Array) -> Array:
    """Pilots, (K, N, N), that follow the data `precoders`. Partners' take different sequences."""
    directions = np.linalg.eigh(precoders @ adjoint(precoders)).eigenvectors[..., ::-1]
    placed = np.take_along_axis(directions, pilot_places(network)[:, None], -1)
    return follow(precoders, placed, network.max_power)


def follow(precoders: Tensor, directions: Tensor, max_power: Tensor) -> Tensor:
    """Pilots at full power along the columns of `directions`, in NumPy or in torch."""
    parts = adjoint(precoders) @ directions
    powers = (parts.real**2 + parts.imag**2).sum(-2)
    shares = powers / (powers.sum(-1)[..., None] + 1e-300)
    wanted = shares ** (4 + _EXPONENT) / (shares**4 + _LEAST_SHARE**4) + _FAINT
    pilots = directions * wanted[..., None, :] ** 0.5
    return pilots * (max_power / squared_norm(pilots))[..., None, None] ** 0.5
