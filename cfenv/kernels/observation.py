"""Correlation matrices to and from their normalised real form, and their validity."""

import numpy as np

from cfenv.kernels.indexing import quick
from cfenv.kernels.jit import kernel
from cfenv.kernels.linalg import cholesky, trace
from cfenv.kernels.packs import WIDTH, conj
from cfenv.kernels.storage import (
    block_count,
    complex_zeros,
    get_lane,
    lane_count,
    real_zeros,
    set_lane,
    whole_zeros,
    zeros,
)
from cfenv.support.arrays import Array


def normalize(out: Array, correlation: Array) -> Array:
    """Write (Re R + Im R) / tr R into `out`, both (links, NL, NL), and return the traces."""
    links, size, _ = correlation.shape
    return _normalize_flat(out.reshape(links, -1), correlation.reshape(links, -1), size)


@kernel
def _normalize_flat(target: Array, parts: Array, size: int) -> Array:
    traces = real_zeros((len(parts),))
    for link in range(len(parts)):
        for i in range(size):
            traces[link] += parts[link, i * (size + 1)].real
        scale = 1 / traces[link] if traces[link] > 1e-300 else 0.0
        for i in range(size * size):
            target[link, i] = (parts[link, i].real + parts[link, i].imag) * scale
    return traces


@kernel
def restore(normalized: Array, traces: Array) -> Array:
    """The inverse of `normalize`: complex (links, NL, NL)."""
    links, size, _ = normalized.shape
    out = complex_zeros((links, size, size))
    for link in range(links):
        half = 0.5 * traces[link]
        for i in range(size):
            for j in range(size):
                ahead, back = half * normalized[link, i, j], half * normalized[link, j, i]
                out[link, i, j] = complex(ahead + back, ahead - back)
    return out


@kernel
def _faint_pivots(correlation: Array, margin: float) -> Array:
    links, size, _ = correlation.shape
    out = whole_zeros((links,))
    factor = zeros((size, size))
    for b in range(block_count(links)):
        for lane in range(lane_count(links, b)):
            matrix = correlation[b * WIDTH + lane]
            scale = 1 / max(trace(matrix), 1e-300)
            for i in range(size):
                for j in range(i):
                    set_lane(factor, (i, j, lane), conj(matrix[j, i]) * scale)
                set_lane(factor, (i, i, lane), matrix[i, i].real * scale - margin)
        cholesky(factor, 1e-40)
        for lane in range(lane_count(links, b)):
            for i in range(size):
                # A pivot at the floor leaves 1e20 on the inverted diagonal.
                if not get_lane(factor, (i, i, lane)).real < 1e19:
                    out[b * WIDTH + lane] += 1
    return out


def is_definite(correlation: Array, margin: float) -> Array:
    """Whether all eigenvalues of each (links, NL, NL) matrix exceed `margin` times its trace."""
    return _faint_pivots(correlation, margin) == 0


@kernel
def transmit_correlations(
    correlation: Array, line_of_sight: Array | None, ap_antennas: int
) -> tuple[Array, Array]:
    """See `cfenv.formulas.observation.transmit_correlations`."""
    antennas = correlation.shape[1] // ap_antennas
    out = np.empty((len(correlation), antennas, antennas))
    traces, entries, sums = np.empty(len(correlation)), quick(correlation), quick(out)
    for link in range(len(out)):
        scattered = 0.0
        for a in range(antennas):
            for c in range(a + 1):
                total = 0j
                for i in range(ap_antennas):
                    total += entries[link, a * ap_antennas + i, c * ap_antennas + i]
                scattered += total.real if a == c else 0.0
                if line_of_sight is not None:
                    for i in range(ap_antennas):
                        total += line_of_sight[link, i, a] * conj(line_of_sight[link, i, c])
                sums[link, a, c], sums[link, c, a] = (
                    total.real - total.imag,
                    total.real + total.imag,
                )
        traces[link] = scattered
    return out, traces
