"""Stacks of small complex matrices, (rows, N, N) as packs, and their real form in tables."""

import math
from typing import TypeAlias

from cfenv.kernels.jit import helper, inlined
from cfenv.kernels.linalg import copy, multiply
from cfenv.kernels.packs import Pack, Packs, conj
from cfenv.kernels.storage import empty

from .elementary import log, magnitude
from .tables import Table, blank_table, constant, new_table

Stack: TypeAlias = Packs


@inlined
def side_of(flat: Table) -> int:
    """N, for a table of N² features."""
    return int(math.sqrt(flat.shape[1]) + 0.5)


@helper
def traces(flat: Table) -> Table:
    """The trace of each row's flat matrix."""
    out, side = new_table(len(flat), 1), side_of(flat)
    for r in range(len(flat)):
        for i in range(side):
            out[r, 0] += flat[r, i * (side + 1)]
    return out


@helper
def as_matrices(flat: Table) -> Stack:
    """Hermitian matrices from their real form, Re H + Im H."""
    side = side_of(flat)
    out = empty((len(flat), side, side))
    for r in range(len(flat)):
        for i in range(side):
            for j in range(side):
                ahead, back = flat[r, i * side + j], flat[r, j * side + i]
                out[r, i, j] = 0.5 * (ahead + back) + 0.5j * (ahead - back)
    return out


@helper
def as_table(matrices: Stack) -> Table:
    """The inverse of `as_matrices`."""
    rows, side, _ = matrices.shape
    out = blank_table(rows, side * side)
    for r in range(rows):
        for i in range(side):
            for j in range(side):
                out[r, i * side + j] = matrices[r, i, j].real + matrices[r, i, j].imag
    return out


@helper
def adjoint(a: Stack) -> Stack:
    """aᴴ."""
    out = empty(a.shape)
    for r in range(len(a)):
        for i in range(a.shape[1]):
            for j in range(a.shape[1]):
                out[r, i, j] = conj(a[r, j, i])
    return out


@helper
def product(a: Stack, b: Stack) -> Stack:
    """a b."""
    out = empty(a.shape)
    for r in range(len(a)):
        multiply(out[r], a[r], b[r])
    return out


@helper
def sandwich(a: Stack, b: Stack) -> Stack:
    """a b aᴴ."""
    return product(product(a, b), adjoint(a))


@helper
def plus_identity(a: Stack) -> Stack:
    """a += I."""
    for r in range(len(a)):
        for i in range(a.shape[1]):
            a[r, i, i] += 1.0
    return a


@inlined
def squared_norm(matrix: Packs) -> Pack:
    """The squared Frobenius norm of one row's matrix."""
    total = constant(0.0)
    for i in range(len(matrix)):
        for j in range(len(matrix)):
            total += (matrix[i, j] * conj(matrix[i, j])).real
    return total


@helper
def invert(a: Stack) -> tuple[Stack, Table]:
    """The inverses of Hermitian matrices, and log |det|, by Gauss-Jordan elimination."""
    rows, side, _ = a.shape
    out, volume = empty(a.shape), new_table(rows, 1)
    for r in range(rows):
        matrix, determinant = out[r], constant(1.0)
        copy(matrix, a[r])
        for p in range(side):
            pivot = matrix[p, p].real
            determinant, inverse = determinant * pivot, 1.0 / pivot
            matrix[p, p] = constant(1.0) + 0j
            for j in range(side):
                matrix[p, j] *= inverse
            for i in range(side):
                if i != p:
                    factor = matrix[i, p]
                    matrix[i, p] = constant(0.0) + 0j
                    for j in range(side):
                        matrix[i, j] -= factor * matrix[p, j]
        volume[r, 0] = log(magnitude(determinant))
    return out, volume
