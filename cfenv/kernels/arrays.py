"""Links between antenna arrays. Arguments mean what they do in `cfenv.formulas.arrays`.

An angle α is held as e^{jα}, which takes no trigonometry.
"""

import numpy as np

from cfenv.kernels.jit import helper, inlined, kernel
from cfenv.kernels.packs import WIDTH, Packs, conj, splat
from cfenv.kernels.storage import block_count, get_lane, lane_count, real_zeros, set_lane, zeros
from cfenv.support.arrays import Array

Geometry = tuple[Array, Array, Array, float]


@inlined
def _turn(angle: float) -> complex:
    return complex(np.cos(angle), np.sin(angle))


@inlined
def _facing_back(facing: Array) -> Array:
    """What turns an azimuth at the AP into that at each UE, as real pairs, (K, 2)."""
    turns = real_zeros((len(facing), 2))
    for k in range(len(facing)):
        turns[k, 0], turns[k, 1] = -np.cos(facing[k]), np.sin(facing[k])
    return turns


@inlined
def _link(geometry: Geometry, m: int, k: int) -> tuple[complex, complex, float]:
    """A link's azimuth at the AP, its elevation and its length."""
    positions, heights, _, period = geometry
    ue, height = len(heights) + k, heights[m, k]
    x, y = positions[ue, 0] - positions[m, 0], positions[ue, 1] - positions[m, 1]
    if period < np.inf:
        x, y = x - period * np.floor(x / period + 0.5), y - period * np.floor(y / period + 0.5)
    ground, length = np.sqrt(x * x + y * y), np.sqrt(x * x + y * y + height * height)
    azimuth = complex(x / ground, y / ground) if ground > 0 else complex(1.0, 0.0)
    elevation = complex(ground / length, height / length) if length > 0 else complex(1.0, 0.0)
    return azimuth, elevation, length


@inlined
def _scattering(column: Packs, azimuth: Packs, elevation: Packs, terms: Array) -> None:
    """The first column of `local_scattering`."""
    column[0] = splat(1.0)
    for d in range(1, len(column)):
        column[d] = splat(1.0)
        for turn in (azimuth * elevation, azimuth * conj(elevation)):
            power, even, odd = splat(1.0), splat(0.0), splat(0.0)
            for order in range(len(terms)):
                if order % 2:
                    odd += power * terms[order, d]
                else:
                    even += power * terms[order, d]
                power *= turn
            column[d] *= 0.5 * (even + odd + conj(even - odd))


@kernel
def scattered_links(
    out: Array, geometry: Geometry, gains: Array, ap_terms: Array, ue_terms: Array
) -> None:
    """Write R into `out`, (M K, NL, NL), given each end's `bessel_series`. The lanes are links."""
    num_ues, rows, antennas = gains.shape[1], ap_terms.shape[1], ue_terms.shape[1]
    angles, at_aps, at_ues = zeros((3,)), zeros((rows,)), zeros((antennas,))
    back = _facing_back(geometry[2])
    for b in range(block_count(len(out))):
        lanes = lane_count(len(out), b)
        for lane in range(lanes):
            m, k = divmod(b * WIDTH + lane, num_ues)
            azimuth, elevation, _ = _link(geometry, m, k)
            set_lane(angles, (0, lane), azimuth)
            set_lane(angles, (1, lane), azimuth * complex(back[k, 0], back[k, 1]))
            set_lane(angles, (2, lane), elevation)
        _scattering(at_aps, angles[0], angles[2], ap_terms)
        _scattering(at_ues, angles[1], angles[2], ue_terms)
        for lane in range(lanes):
            link = b * WIDTH + lane
            gain = gains[link // num_ues, link % num_ues]
            for a in range(antennas):
                for c in range(a + 1):
                    weight = gain * get_lane(at_ues, (a - c, lane))
                    for i in range(rows):
                        for j in range(rows):
                            entry = get_lane(at_aps, (abs(i - j), lane))
                            entry = weight * (entry if i >= j else entry.conjugate())
                            out[link, a * rows + i, c * rows + j] = entry
                            out[link, c * rows + j, a * rows + i] = entry.conjugate()


@inlined
def _plane_wave(out: Array, amplitude: float, along_ap: float, along_ue: float) -> None:
    """One path's channel, (L, N)."""
    ap_step, ue_step, first = _turn(np.pi * along_ap), _turn(np.pi * along_ue), amplitude + 0j
    for i in range(out.shape[0]):
        entry = first
        for n in range(out.shape[1]):
            out[i, n] = entry
            entry *= ue_step
        first *= ap_step


@kernel
def split_off_lines_of_sight(
    correlation: Array,
    line_of_sight: Array,
    geometry: Geometry,
    gains: Array,
    factor_db: float,
    decay_db: float,
) -> None:
    """Write the `lines_of_sight`, and leave `correlation` only its share."""
    back, size = _facing_back(geometry[2]), correlation.shape[2]
    for m in range(gains.shape[0]):
        for k in range(gains.shape[1]):
            azimuth, elevation, length = _link(geometry, m, k)
            factor = np.exp(np.log(10) / 10 * (factor_db - decay_db * length))
            left, at_ue = 1 / (factor + 1), azimuth * complex(back[k, 0], back[k, 1])
            along = azimuth.imag * elevation.real, at_ue.imag * elevation.real
            amplitude = np.sqrt(gains[m, k] * factor * left)
            _plane_wave(line_of_sight[m, k], amplitude, along[0], along[1])
            for i in range(size):
                for j in range(size):
                    correlation[m, k, i, j] *= left


@kernel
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


@helper
def _traced(
    correlation: Array,
    line_of_sight: Array,
    paths: tuple[Array, Array],
    aps: Array,
    ues: Array,
    axes: Array,
    noise: float,
) -> None:
    """Write R, (M, K, NL, NL), and H̄, (M, K, L, N), between a city's places `aps` and `ues`."""
    num_aps, num_ues, rows, antennas = line_of_sight.shape
    for m in range(num_aps):
        for k in range(num_ues):
            power, directions = paths[0][aps[m], ues[k]], paths[1][aps[m], ues[k]]
            link, wave, ue = correlation[m, k], line_of_sight[m, k], num_aps + k
            for i in range(rows * antennas):
                for j in range(rows * antennas):
                    link[i, j] = 0
            # The direct path comes last, and so stays in `wave`.
            for path in range(len(power) - 1, -1, -1):
                if power[path] > 0 or path == 0:
                    ends = directions[path]
                    along_ap = ends[0, 0] * axes[m, 0] + ends[0, 1] * axes[m, 1]
                    along_ue = ends[1, 0] * axes[ue, 0] + ends[1, 1] * axes[ue, 1]
                    _plane_wave(wave, np.sqrt(power[path] / noise), along_ap, along_ue)
                if power[path] > 0 and path > 0:
                    # A plane wave's products depend only on how far apart the antennas are.
                    for a in range(antennas):
                        for i in range(rows):
                            link[a * rows + i, 0] += wave[i, a] * wave[0, 0].real
                            if i > 0 and a > 0:
                                link[a * rows, i] += wave[0, a] * wave[i, 0].conjugate()
            _fill_diagonals(link, rows, antennas)


@inlined
def _fill_diagonals(link: Array, rows: int, antennas: int) -> None:
    """Complete R from its first column and the first rows of the blocks under the first."""
    for a in range(antennas):
        for c in range(a + 1):
            for i in range(rows):
                for j in range(rows if a > c else i + 1):
                    first = (a - c) * rows
                    entry = link[first + i - j, 0] if i >= j else link[first, j - i]
                    link[a * rows + i, c * rows + j] = entry
                    link[c * rows + j, a * rows + i] = entry.conjugate()
