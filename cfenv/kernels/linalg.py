"""Linear algebra on small matrices of packs or of plain complex numbers, in place.

The busiest routines take two rows or columns at a time, which shares loads and halves the loop
overhead. An odd last one is simply computed twice.
"""

from cfenv.kernels.jit import helper, inlined
from cfenv.kernels.packs import Pack, Packs, as_complex, conj, if_greater, lane_sum, splat, sqrt

_MAX_SWEEPS = 40


@inlined
def fill(out: Packs, value: Pack) -> None:
    """Set every entry of a matrix."""
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            out[i, j] = value


@inlined
def copy(out: Packs, a: Packs) -> None:
    """out = a."""
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            out[i, j] = a[i, j]


@inlined
def set_identity(out: Packs) -> None:
    """out = I, for packs."""
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            out[i, j] = splat(1.0 if i == j else 0.0)


@inlined
def mirror(a: Packs) -> None:
    """Complete a Hermitian matrix from its lower triangle."""
    for i in range(len(a)):
        for j in range(i):
            a[j, i] = conj(a[i, j])


@inlined
def trace(a: Packs) -> Pack:
    """The real part of the trace."""
    total = a[0, 0].real
    for i in range(1, len(a)):
        total += a[i, i].real
    return total


@inlined
def add_lane_sums(out: Packs, a: Packs) -> None:
    """Add the sum of a's lanes to a matrix of plain numbers."""
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            out[i, j] += lane_sum(a[i, j])


@inlined
def multiply(out: Packs, a: Packs, b: Packs) -> None:
    """out = a b."""
    for i in range(0, out.shape[0], 2):
        below = min(i + 1, out.shape[0] - 1)
        for j in range(out.shape[1]):
            first, second = a[i, 0] * b[0, j], a[below, 0] * b[0, j]
            for n in range(1, a.shape[1]):
                first += a[i, n] * b[n, j]
                second += a[below, n] * b[n, j]
            out[i, j], out[below, j] = first, second


@inlined
def adjoint_multiply(out: Packs, a: Packs, b: Packs) -> None:
    """out = aᴴ b."""
    for i in range(0, out.shape[0], 2):
        below = min(i + 1, out.shape[0] - 1)
        for j in range(out.shape[1]):
            first, second = conj(a[0, i]) * b[0, j], conj(a[0, below]) * b[0, j]
            for n in range(1, a.shape[0]):
                first += conj(a[n, i]) * b[n, j]
                second += conj(a[n, below]) * b[n, j]
            out[i, j], out[below, j] = first, second


@inlined
def multiply_adjoint(out: Packs, a: Packs, b: Packs) -> None:
    """out = a bᴴ."""
    for i in range(0, out.shape[0], 2):
        below = min(i + 1, out.shape[0] - 1)
        for j in range(out.shape[1]):
            first, second = a[i, 0] * conj(b[j, 0]), a[below, 0] * conj(b[j, 0])
            for n in range(1, a.shape[1]):
                first += a[i, n] * conj(b[j, n])
                second += a[below, n] * conj(b[j, n])
            out[i, j], out[below, j] = first, second


@inlined
def add_gram(out: Packs, a: Packs) -> None:
    """out += aᴴ a, in the lower triangle and in some entries next to it."""
    for i in range(0, len(out), 2):
        below = min(i + 1, len(out) - 1)
        for j in range(0, below + 1, 2):
            right = min(j + 1, below)
            first, second = out[i, j], out[below, j]
            third, fourth = out[i, right], out[below, right]
            for n in range(a.shape[0]):
                first += conj(a[n, i]) * a[n, j]
                second += conj(a[n, below]) * a[n, j]
                third += conj(a[n, i]) * a[n, right]
                fourth += conj(a[n, below]) * a[n, right]
            out[i, j], out[below, j] = first, second
            out[i, right], out[below, right] = third, fourth


@inlined
def add_outer(out: Packs, a: Packs) -> None:
    """out += a aᴴ, in the lower triangle."""
    last = a.shape[1] - 1
    for i in range(len(out)):
        for j in range(i + 1):
            # Two sums, so that a long row does not wait on each addition in turn.
            even, odd = out[i, j], a[i, last] * conj(a[j, last])
            for n in range(0, last - 1, 2):
                even += a[i, n] * conj(a[j, n])
                odd += a[i, n + 1] * conj(a[j, n + 1])
            if last % 2:
                even += a[i, last - 1] * conj(a[j, last - 1])
            out[i, j] = even + odd


@inlined
def subtract_outer(out: Packs, a: Packs) -> None:
    """out −= a aᴴ, in the lower triangle."""
    for i in range(len(out)):
        for j in range(i + 1):
            total = out[i, j]
            for n in range(a.shape[1]):
                total -= a[i, n] * conj(a[j, n])
            out[i, j] = total


@inlined
def cholesky(a: Packs, floor: Pack) -> None:
    """Overwrite the lower triangle with the Cholesky factor, whose diagonal is stored inverted.

    `floor` is a known bound under the eigenvalues; it keeps rounding from spoiling a pivot.
    """
    for j in range(len(a)):
        pivot = a[j, j].real
        for n in range(j):
            pivot -= (a[j, n] * conj(a[j, n])).real
        inverse = 1.0 / sqrt(if_greater(pivot, floor, pivot, floor))
        a[j, j] = as_complex(inverse)
        for i in range(j + 1, len(a)):
            total = a[i, j]
            for n in range(j):
                total -= a[i, n] * conj(a[j, n])
            a[i, j] = total * inverse


@inlined
def solve_factor(out: Packs, factor: Packs, b: Packs) -> None:
    """out = factor⁻¹ b, for the output of `cholesky`; out may be b."""
    for i in range(len(factor)):
        inverse = factor[i, i].real
        for j in range(0, out.shape[1], 2):
            right = min(j + 1, out.shape[1] - 1)
            first, second = b[i, j], b[i, right]
            for n in range(i):
                first -= factor[i, n] * out[n, j]
                second -= factor[i, n] * out[n, right]
            out[i, j], out[i, right] = first * inverse, second * inverse


@inlined
def solve_adjoint_factor(factor: Packs, b: Packs) -> None:
    """b = factor⁻ᴴ b, for the output of `cholesky`."""
    for i in range(len(factor) - 1, -1, -1):
        inverse = factor[i, i].real
        for j in range(0, b.shape[1], 2):
            right = min(j + 1, b.shape[1] - 1)
            first, second = b[i, j], b[i, right]
            for n in range(i + 1, len(factor)):
                first -= conj(factor[n, i]) * b[n, j]
                second -= conj(factor[n, i]) * b[n, right]
            b[i, j], b[i, right] = first * inverse, second * inverse


@helper
def eigh(a: Packs, vectors: Packs) -> None:
    """Diagonalise Hermitian packs of norm about 1 by Jacobi rotations, which need no branches.

    The unsorted eigenvalues end on a's diagonal, the eigenvectors in the columns of `vectors`.
    """
    size = len(a)
    set_identity(vectors)
    for _ in range(_MAX_SWEEPS):
        remainder = splat(0.0)
        for p in range(size):
            for q in range(p):
                remainder += a[p, q] * conj(a[p, q])
        if lane_sum(remainder).real < 1e-31:
            return
        # Pairs with the same p ^ q share no index, so the processor can overlap their work.
        for difference in range(1, 2 * size - 2):
            for p in range(size):
                if p < p ^ difference < size:
                    _rotate(a, vectors, p, p ^ difference)


@inlined
def _rotate(a: Packs, vectors: Packs, p: int, q: int) -> None:
    """Zero a[p, q] by a rotation in the plane (p, q)."""
    entry = a[p, q]
    gap = 0.5 * (a[q, q].real - a[p, p].real)
    square, sign = (entry * conj(entry)).real, if_greater(0.0, gap, -1.0, 1.0)
    adjacent = sign * gap + sqrt(gap * gap + square + 1e-300)
    scale = 1.0 / sqrt(adjacent * adjacent + square)
    cosine, sine = adjacent * scale, entry * (sign * scale)
    shift = sign * square / adjacent
    a[p, p] -= shift
    a[q, q] += shift
    a[p, q] = a[q, p] = splat(0.0)
    for i in range(len(a)):
        if i != p and i != q:
            left, right = _turned(a[i, p], a[i, q], cosine, sine)
            a[i, p], a[i, q], a[p, i], a[q, i] = left, right, conj(left), conj(right)
    for i in range(len(a)):  # These come last, as the next rotation need not wait for them.
        vectors[i, p], vectors[i, q] = _turned(vectors[i, p], vectors[i, q], cosine, sine)


@inlined
def _turned(left: Pack, right: Pack, cosine: Pack, sine: Pack) -> tuple[Pack, Pack]:
    return cosine * left - conj(sine) * right, cosine * right + sine * left
