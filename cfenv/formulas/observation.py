"""Correlation matrices to and from their normalised real form, and their validity, in NumPy."""

import numpy as np

from cfenv.formulas.algebra import to_hermitian, to_real, trace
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
