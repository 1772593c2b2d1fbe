"""Antenna arrays: lines of antennas half a wavelength apart. Angles are in radians."""

from functools import lru_cache

import numpy as np

from cfenv.arrays import Array

_NEGLIGIBLE = 1e-16


def array_response(antennas: int, azimuth: Array, elevation: Array) -> Array:
    """a[i] = exp(jπ i sin φ cos θ), (..., antennas), for a wave from the angles φ and θ, (...)."""
    return np.exp(
        1j * np.pi * (np.sin(azimuth) * np.cos(elevation))[..., None] * np.arange(antennas)
    )


def local_scattering(antennas: int, azimuth: Array, elevation: Array, spread: float) -> Array:
    """E{a aᴴ}, (..., antennas, antennas), when both angles have Gaussian errors of this `spread`.

    As sin φ cos θ = (sin(φ + θ) + sin(φ − θ)) / 2, and the errors of that sum and that difference
    are independent, the mean is a product of two Bessel series. No quadrature is needed.
    """
    if antennas == 1:
        return np.ones((*azimuth.shape, 1, 1), complex)
    even, odd = _bessel_series(antennas, spread)
    turns = np.exp(1j * np.stack([azimuth + elevation, azimuth - elevation]))
    powers = np.repeat(turns[..., None], len(even), -1).cumprod(-1) / turns[..., None]
    column = (powers.real @ even + 1j * (powers.imag @ odd)).prod(0)
    both_ways = np.concatenate([column, column[..., :0:-1].conj()], -1)
    return both_ways[..., np.subtract.outer(np.arange(antennas), np.arange(antennas))]


@lru_cache(maxsize=16)
def _bessel_series(antennas: int, spread: float) -> tuple[Array, Array]:
    """The coefficients of cos nα and of j sin nα in E{exp(jπ d sin(α + δ) / 2)}, (orders, d)."""
    count = 4 * antennas + 40
    angles, orders = 2 * np.pi * np.arange(2 * count) / (2 * count), np.arange(count)[:, None]
    waves = np.exp(0.5j * np.pi * np.outer(np.sin(angles), np.arange(antennas)))
    bessel = np.fft.fft(waves, axis=0).real[:count] / (2 * count)
    terms = np.where(orders, 2, 1) * bessel * np.exp(-((orders * spread) ** 2))
    needed = np.flatnonzero(abs(terms).max(1) > 10 * _NEGLIGIBLE)[-1] + 1
    return (terms * (orders % 2 == 0))[:needed], (terms * (orders % 2))[:needed]
