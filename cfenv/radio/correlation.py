"""The check that correlation matrices are Hermitian and positive semidefinite."""

import numpy as np

from cfenv.arrays import Array
from cfenv.formulas.algebra import adjoint, trace
from cfenv.kernels.observation import is_definite

# Flaws up to this share of a link's size are rounding: single precision leaves about 1e-7.
ROUNDING = 1e-6
SINGLE_PRECISION = float(np.finfo(np.float32).eps)
_DOUBLE_ROUNDING = 1e-15


def checked_correlation(correlation: Array, resolution: float) -> Array:
    """An exactly Hermitian, semidefinite copy of (M, K, NL, NL), or a ValueError."""
    size = abs(correlation).max((-2, -1))
    skew = abs(correlation - adjoint(correlation)).max((-2, -1))
    if (skew > ROUNDING * size).any():
        m, k = np.argwhere(skew > ROUNDING * size)[0]
        raise ValueError(
            f"correlation[{m}, {k}] is not Hermitian: it differs from its conjugate transpose by "
            f"{skew[m, k] / size[m, k]:.2g} of its largest entry. Give E{{h hᴴ}} for each link"
        )
    hermitian = np.ascontiguousarray((correlation + adjoint(correlation)) / 2)
    remove_rounding(hermitian, resolution)
    return hermitian


def remove_rounding(correlation: Array, resolution: float) -> None:
    """Zero, in place, the eigenvalues of (M, K, NL, NL) that only rounding put there.

    These are the negative ones, and those under `resolution` times the trace. Left in, they
    would give a rank-deficient link directions that it does not have.
    """
    links = correlation.reshape(-1, *correlation.shape[2:])
    suspects = np.flatnonzero(~is_definite(links, resolution or -_DOUBLE_ROUNDING))
    if not len(suspects):
        return
    values, vectors = np.linalg.eigh(links[suspects])
    negative = values[:, 0] < -ROUNDING * abs(values).sum(-1)
    if negative.any():
        m, k = divmod(int(suspects[negative][0]), correlation.shape[1])
        raise ValueError(
            f"correlation[{m}, {k}] is not positive semidefinite: its eigenvalues run from "
            f"{values[negative][0, 0]:.3g} to {values[negative][0, -1]:.3g}. "
            "Give E{h hᴴ} for each link"
        )
    values *= values > resolution * trace(links[suspects])[:, None]
    links[suspects] = (vectors * values[:, None]) @ adjoint(vectors)
