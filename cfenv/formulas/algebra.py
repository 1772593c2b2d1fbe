"""Matrix helpers, and the numerical constants that the compiled kernels share."""

import sys
from typing import Any

import numpy as np

from cfenv.support.arrays import Tensor, either

# A disturbance matrix is loaded with LOADING · epsilon · (the size of its terms). That is more
# noise than rounding can remove, so singular precoders never gain from rounding.
LOADING = 4.0
# Sums over samples gather more rounding error than a closed form.
SAMPLED_SCALE = 64.0
# A link weaker than this carries nothing. The keys are the bytes of a real number.
DEAD_SCALE = {4: 1e-15, 8: 1e-150}
# An eigenvalue of the quadratic model below this share of its trace is a rounded zero.
NULL_EIGENVALUE = 1e-14
NEWTON_STEPS = 60
_NUMPYS = (np.ndarray, np.generic, float, int, list, tuple)


def library(array: Tensor | float) -> Any:
    """numpy or torch, whichever made `array`."""
    return np if isinstance(array, _NUMPYS) else sys.modules["torch"]


def array_namespace(array: Tensor) -> Any:
    """The library of an array, with which one formula serves the environment and autograd alike.

    Args:
        array: a NumPy array or a torch tensor.

    Returns:
        The module `numpy` or `torch`. Both have `exp`, `log2`, `where`, `einsum` and `linalg`.
    """
    return library(array)


def adjoint(matrix: Tensor) -> Tensor:
    """The conjugate transpose of the last two axes."""
    return matrix.mT.conj()


def moved(array: Tensor, source: int, destination: int) -> Tensor:
    """`moveaxis`, in a form that `torch.vmap` takes."""
    if library(array) is np:
        return np.moveaxis(array, source, destination)
    return either(array).movedim(source, destination)


def identity(size: int, like: Tensor) -> Tensor:
    """An identity matrix with the type and device of `like`."""
    return library(like).eye(size, dtype=like.dtype, device=like.device)


def indices(count: int, like: Tensor) -> Tensor:
    """0, 1, …, count − 1 on the device of `like`."""
    return library(like).arange(count, device=like.device)


def constant(values: object, like: Tensor) -> Tensor:
    """Real `values` with the precision and on the device of `like`."""
    return library(like).asarray(values, dtype=like.real.dtype, device=like.device)


def trace(matrix: Tensor) -> Tensor:
    """The real part of the trace over the last two axes."""
    return matrix.diagonal(0, -2, -1).real.sum(-1)


def squared_norm(matrix: Tensor) -> Tensor:
    """tr(F Fᴴ) over the last two axes: a precoder's power."""
    if type(matrix) is np.ndarray:  # This makes no array of the squares.
        flat = matrix.reshape(*matrix.shape[:-2], matrix.shape[-2] * matrix.shape[-1])
        return np.vecdot(flat, flat).real
    return (matrix.real**2 + matrix.imag**2).sum((-2, -1))


def to_real(hermitian: Tensor) -> Tensor:
    """Re H + Im H: one real matrix that holds all of a Hermitian one and has the same norm."""
    return hermitian.real + hermitian.imag


def to_hermitian(real: Tensor) -> Tensor:
    """The inverse of `to_real`."""
    return real * (0.5 + 0.5j) + real.mT * (0.5 - 0.5j)


def load_diagonal(matrix: Tensor, scale: Tensor) -> Tensor:
    """Make a positive semidefinite matrix (..., N, N) invertible; `scale` (...) is its terms' size.

    Solving with the result gives the pseudo-inverse's answer for right sides in the range.
    """
    xp = library(matrix)
    precision = xp.finfo(scale.dtype)
    alive = scale > DEAD_SCALE[precision.bits // 8]
    loading = xp.where(alive, LOADING * float(precision.eps) * scale, 1.0)
    return matrix + loading[..., None, None] * identity(matrix.shape[-1], matrix)


def rate_from_error(error: Tensor) -> Tensor:
    """−ln det E, in nats, of MSE matrices (..., N, N)."""
    return -library(error).linalg.slogdet(error)[1]
