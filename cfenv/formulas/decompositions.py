"""Factors and inverses of small matrices.

torch's usual forms wait for the device, to see whether they have failed. These never do.
"""

import itertools

import numpy as np

from cfenv.formulas.algebra import adjoint, identity, library, trace
from cfenv.support.arrays import Tensor, either

# These settle the sign of every eigenvalue above `_LOADING` times the matrix's norm.
_SIGN_STEPS, _LOADING = 24, 1e-4


def cholesky(matrix: Tensor) -> Tensor:
    """The lower factor of positive definite matrices (..., n, n)."""
    xp = library(matrix)
    return np.linalg.cholesky(matrix) if xp is np else xp.linalg.cholesky_ex(matrix)[0]


def inverse(matrix: Tensor) -> Tensor:
    """The inverse of matrices (..., n, n)."""
    xp = library(matrix)
    return np.linalg.inv(matrix) if xp is np else xp.linalg.inv_ex(matrix)[0]


def solve(matrix: Tensor, right: Tensor) -> Tensor:
    """matrix⁻¹ · right, for (..., n, n) and (..., n, c)."""
    xp = library(matrix)
    return np.linalg.solve(matrix, right) if xp is np else xp.linalg.solve_ex(matrix, right)[0]


def square_root(covariance: Tensor, is_semidefinite: bool = False) -> Tensor:
    """A factor of the nearest positive semidefinite matrix to each real one of (B, n, n)."""
    if library(covariance) is np:
        return np.stack([_numpy_root(each) for each in covariance])
    eye = identity(covariance.shape[-1], covariance)
    if is_semidefinite:
        return cholesky(covariance + _LOADING * eye)
    # The Newton-Schulz iteration gives the sign S, and (C + S C) / 2 has no negative eigenvalues.
    norm = covariance.sum(-1).amax(-1)[:, None, None]
    sign = covariance / norm
    for _ in range(_SIGN_STEPS):
        sign = sign @ (1.5 * eye - 0.5 * sign @ sign)
    return cholesky((covariance + sign @ covariance) / 2 + _LOADING * norm * eye)


def _numpy_root(covariance: Tensor) -> Tensor:
    try:
        return np.linalg.cholesky(covariance)
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(covariance)
        return (vectors * np.sqrt(values.clip(min=0))) @ vectors.T


def left_basis(matrix: Tensor) -> Tensor:
    """The eigenvectors of A Aᴴ as columns, strongest first, for complex A, (B, n, n)."""
    xp, size = library(matrix), matrix.shape[-1]
    if xp is np:
        product = matrix @ adjoint(matrix)
        return np.linalg.eigh(product / trace(product)[:, None, None])[1][..., ::-1]
    # Jacobi's rotations make the columns orthogonal. The batch is last, for long inner loops.
    columns = list(either(matrix).permute(2, 1, 0).contiguous())
    sweeps = 1 if size == 2 else size.bit_length() + 2
    for i, j in list(itertools.combinations(range(size), 2)) * sweeps:
        columns[i], columns[j] = _rotated(columns[i], columns[j])
    turned = xp.stack(columns).permute(2, 1, 0)
    lengths = (turned.real**2 + turned.imag**2).sum(1, keepdim=True) ** 0.5
    order = lengths.argsort(-1, descending=True).expand(turned.shape)
    return (turned / lengths).gather(-1, order)


def _rotated(a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
    """Two columns, (n, B), turned in their plane until they are orthogonal."""
    xp, overlap = library(a), (a.conj() * b).sum(0)
    excess = ((b - a).conj() * (b + a)).sum(0).real / 2
    reach = (excess**2 + overlap.real**2 + overlap.imag**2) ** 0.5
    tangent = overlap * (1 / (excess + xp.copysign(reach + 1e-30, excess)))
    cosine = (1 + tangent.real**2 + tangent.imag**2) ** -0.5
    sine, cosine = tangent * cosine, cosine + 0j
    return cosine * a - sine.conj() * b, sine * a + cosine * b
