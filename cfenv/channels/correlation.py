"""The check that correlation matrices are Hermitian and positive semidefinite."""

import numpy as np

from cfenv.formulas.algebra import adjoint, trace
from cfenv.kernels.forms import form_of
from cfenv.support.arrays import Array

# Flaws up to this share of a link's size are rounding: single precision leaves about 1e-7.
ROUNDING = 1e-6
SINGLE_PRECISION = float(np.finfo(np.float32).eps)
_DOUBLE_ROUNDING = 1e-15
# Rounding an amplitude to single precision leaves a power of about the square of that precision.
_FALSE_DIRECTION = 8 * SINGLE_PRECISION**2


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


def remove_rounding(correlation: Array, resolution: float, backend: str = "compiled") -> bool:
    """Zero, in place, the eigenvalues of (M, K, NL, NL) that only rounding put there.

    These are the negative ones, and those under `resolution` times the trace. Left in, they
    would give a rank-deficient link directions that it does not have. It gives whether any link
    is rank-deficient.
    """
    links = correlation.reshape(-1, *correlation.shape[2:])
    is_definite = form_of("observation", backend).is_definite
    suspects = np.flatnonzero(~is_definite(links, resolution or -_DOUBLE_ROUNDING))
    if not len(suspects):
        return False
    suspects = suspects[links[suspects].any((1, 2))]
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
    return True


def remove_false_directions(
    correlation: Array, line_of_sight: Array | None, antennas: int, backend: str = "compiled"
) -> None:
    """Take out, in place, the transmit directions that links owe to single precision alone.

    A link of one path leaves a UE of N `antennas` in one direction. Rounding adds a faint second
    one, and LSFD would use that to cancel interference, however faint it is. `correlation` is
    (M, K, NL, NL) and has been through `remove_rounding`, and `line_of_sight` is (M, K, L, N).
    """
    if antennas == 1:
        return
    size = correlation.shape[-1]
    links = correlation.reshape(-1, antennas, size // antennas, antennas, size // antennas)
    sent = np.einsum("iajbj->iab", links)
    if line_of_sight is not None:
        steady = line_of_sight.reshape(len(links), -1, antennas)
        sent = sent + steady.mT @ steady.conj()
    is_definite = form_of("observation", backend).is_definite
    suspects = np.flatnonzero(~is_definite(sent, _FALSE_DIRECTION) & (trace(sent) > 0))
    if len(suspects):
        values, vectors = np.linalg.eigh(sent[suspects])
        real = values > _FALSE_DIRECTION * values.sum(-1, keepdims=True)
        keep = (vectors * real[:, None]) @ adjoint(vectors)
        half = (keep @ links[suspects].reshape(len(keep), antennas, -1)).reshape(-1, size, size)
        both = keep @ adjoint(half).reshape(len(keep), antennas, -1)
        links[suspects] = both.reshape(-1, *links.shape[1:])
        if line_of_sight is not None:
            steady[suspects] = steady[suspects] @ keep.mT
