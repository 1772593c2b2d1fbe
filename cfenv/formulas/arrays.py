"""Antenna arrays: lines of antennas half a wavelength apart. Angles are in radians."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from cfenv.formulas.algebra import constant, indices, library
from cfenv.support.arrays import Array, Tensor

_NEGLIGIBLE = 1e-16


class Angles(NamedTuple):
    """Each link's angles in radians, all (M, K). An azimuth of 0 is straight ahead of an array."""

    at_aps: Tensor
    at_ues: Tensor
    elevation: Tensor


class Geometry(NamedTuple):
    """Where the links run. The arrays may have leading axes."""

    positions: Tensor  # those of the APs and then of the UEs, (M + K, 2)
    heights: Tensor  # of each AP over each UE, (M, K)
    facing: Tensor  # the azimuth that each UE faces, (K,); APs face along x
    period: float  # the side of the wrapped square, or infinity

    @property
    def offsets(self) -> Tensor:
        """The shortest way over the ground from each AP to each UE, (M, K, 2)."""
        num_aps, side = self.heights.shape[-2], self.period
        direct = self.positions[..., None, num_aps:, :] - self.positions[..., :num_aps, None, :]
        return (direct + side / 2) % side - side / 2 if side < np.inf else direct

    @property
    def distances(self) -> Tensor:
        """Each link's length, with the difference in height, (M, K)."""
        return ((self.offsets**2).sum(-1) + self.heights**2) ** 0.5

    @property
    def angles(self) -> Angles:
        """The links' angles."""
        xp, offsets = library(self.positions), self.offsets
        azimuth = xp.arctan2(offsets[..., 1], offsets[..., 0])
        elevation = xp.arctan2(self.heights, (offsets**2).sum(-1) ** 0.5)
        return Angles(azimuth, azimuth + np.pi - self.facing[..., None, :], elevation)


def array_response(antennas: int, azimuth: Tensor, elevation: Tensor) -> Tensor:
    """a[i] = exp(jπ i sin φ cos θ), (..., antennas), for a wave from the angles φ and θ, (...)."""
    xp = library(azimuth)
    return _response(antennas, xp.sin(azimuth) * xp.cos(elevation))


def _response(antennas: int, along: Tensor) -> Tensor:
    """An array's response to a wave whose unit vector has the part `along` the array."""
    return library(along).exp(1j * np.pi * along[..., None] * indices(antennas, along))


def local_scattering(antennas: int, azimuth: Tensor, elevation: Tensor, spread: float) -> Tensor:
    """E{a aᴴ}, (..., antennas, antennas), when both angles have Gaussian errors of this `spread`.

    As sin φ cos θ = (sin(φ + θ) + sin(φ − θ)) / 2, and the errors of that sum and that difference
    are independent, the mean is a product of two Bessel series. No quadrature is needed.
    """
    xp, terms = library(azimuth), constant(bessel_series(antennas, spread), azimuth)
    if antennas == 1:
        return xp.ones_like(azimuth)[..., None, None] + 0j
    orders, places = indices(len(terms), terms), indices(antennas, terms)
    angles = xp.stack([azimuth + elevation, azimuth - elevation])[..., None]
    series = xp.cos(angles * orders[::2]) @ terms[::2]
    series = series + 1j * (xp.sin(angles * orders[1::2]) @ terms[1::2])
    apart = places[:, None] - places
    entries = (series[0] * series[1])[..., abs(apart)]
    return xp.where(apart < 0, entries.conj(), entries)


def scattered_links(
    geometry: Geometry, gains: Tensor, ap_antennas: int, ue_antennas: int, spread: float
) -> Tensor:
    """R, (..., M, K, NL, NL), under `local_scattering` at both ends, for `gains` (..., M, K)."""
    angles, size = geometry.angles, ap_antennas * ue_antennas
    at_aps = local_scattering(ap_antennas, angles.at_aps, angles.elevation, spread)
    at_ues = local_scattering(ue_antennas, angles.at_ues, angles.elevation, spread)
    at_ues = at_ues * gains[..., None, None]
    links = at_ues[..., :, None, :, None] * at_aps[..., None, :, None, :]
    return links.reshape(*gains.shape, size, size)


def lines_of_sight(
    geometry: Geometry,
    gains: Tensor,
    ap_antennas: int,
    ue_antennas: int,
    factor_db: float,
    decay_db: float,
) -> tuple[Tensor, Tensor]:
    """H̄, (..., M, K, L, N), with the share κ / (κ + 1) of `gains`, and the share that is left.

    The Rician factor κ falls with the distance (Özdogan, Björnson and Zhang, 2019).
    """
    angles, factor = geometry.angles, 10 ** ((factor_db - decay_db * geometry.distances) / 10)
    at_aps = array_response(ap_antennas, angles.at_aps, angles.elevation)
    at_ues = array_response(ue_antennas, angles.at_ues, angles.elevation)
    amplitude = ((gains * factor / (factor + 1)) ** 0.5)[..., None, None]
    return amplitude * at_aps[..., :, None] * at_ues[..., None, :], 1 / (factor + 1)


def traced_links(
    correlation: Array,
    line_of_sight: Array,
    rows: Array,
    paths: tuple[Array, Array],
    aps: Array,
    ues: Array,
    axes: Array,
    noise: float,
) -> None:
    """Write the links of B drops into `rows` of a batch. `aps`, `ues` and `axes` have an axis B."""
    for i, row in enumerate(rows):
        _traced(correlation[row], line_of_sight[row], paths, aps[i], ues[i], axes[i], noise)


def _traced(
    correlation: Array,
    line_of_sight: Array,
    paths: tuple[Array, Array],
    aps: Array,
    ues: Array,
    axes: Array,
    noise: float,
) -> None:
    """Write R, (M, K, NL, NL), and H̄, (M, K, L, N), between the places `aps` and `ues` of a city.

    `paths` are its `Pool`'s power and directions, and `axes`, (M + K, 2), those of the arrays.
    """
    (num_aps, num_ues, ap_antennas, ue_antennas), links = line_of_sight.shape, (aps[:, None], ues)
    amplitudes, directions = np.sqrt(paths[0][links] / noise), paths[1][links]
    at_aps = _response(ap_antennas, (directions[..., 0, :] * axes[:num_aps, None, None]).sum(-1))
    at_ues = _response(ue_antennas, (directions[..., 1, :] * axes[num_aps:, None]).sum(-1))
    each = at_ues[..., :, None] * (at_aps * amplitudes[..., None])[..., None, :]
    scattered = each[:, :, 1:].reshape(num_aps, num_ues, -1, ue_antennas * ap_antennas)
    correlation[:], line_of_sight[:] = scattered.mT @ scattered.conj(), each[:, :, 0].mT


@lru_cache(maxsize=16)
def bessel_series(antennas: int, spread: float) -> Array:
    """E{exp(jπ d sin(α + δ) / 2)}'s terms, (n, d): of cos nα for even n, and else of j sin nα."""
    count = 4 * antennas + 40
    angles, orders = 2 * np.pi * np.arange(2 * count) / (2 * count), np.arange(count)[:, None]
    waves = np.exp(0.5j * np.pi * np.outer(np.sin(angles), np.arange(antennas)))
    bessel = np.fft.fft(waves, axis=0).real[:count] / (2 * count)
    terms = np.where(orders, 2, 1) * bessel * np.exp(-((orders * spread) ** 2))
    needed = np.flatnonzero(abs(terms).max(1) > 10 * _NEGLIGIBLE)[-1] + 1
    return terms[:needed]
