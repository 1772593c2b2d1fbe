"""Correlation matrices to and from their normalised real form, and their validity, in NumPy."""

import numpy as np

from cfenv.formulas.algebra import adjoint, to_hermitian, to_real, trace
from cfenv.support.arrays import Array


def normalize(out: Array, correlation: Array) -> Array:
    """Write (Re R + Im R) / tr R into `out`, both (links, NL, NL), and return the traces."""
    traces = trace(correlation)
    out[:] = to_real(correlation) / np.where(traces > 1e-300, traces, np.inf)[:, None, None]
    return traces


def restore(normalized: Array, traces: Array) -> Array:
    """The inverse of `normalize`: complex (links, NL, NL)."""
    return np.ascontiguousarray(to_hermitian(normalized) * traces[:, None, None])


def is_definite(correlation: Array, margin: float) -> Array:
    """Whether all eigenvalues of each (links, NL, NL) matrix exceed `margin` times its trace."""
    return np.linalg.eigvalsh(correlation)[:, 0] > margin * trace(correlation)


def transmit_correlations(
    correlation: Array, line_of_sight: Array | None, ap_antennas: int
) -> tuple[Array, Array]:
    """Each link's E{Hᴴ H} in real form, (links, N, N), with any H̄, and tr R."""
    antennas = correlation.shape[1] // ap_antennas
    total = np.einsum("laici->lca", correlation.reshape(-1, *(antennas, ap_antennas) * 2))
    steady = 0 if line_of_sight is None else adjoint(line_of_sight) @ line_of_sight
    return to_real(total + steady), trace(correlation)
