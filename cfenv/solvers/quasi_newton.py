"""A compiled L-BFGS for many small matrices under power limits, for long runs of cheap steps.

A matrix is F = X / √(‖X‖² + s²), which has no kink at full power, with X = origin + left · Y ·
right. A point holds each matrix's Y and then its s, as (matrices, N² + 1) complex numbers.
"""

from collections.abc import Callable, Generator
from typing import NamedTuple

import numpy as np

from cfenv.formulas.algebra import squared_norm
from cfenv.kernels.jit import helper, kernel
from cfenv.kernels.linalg import adjoint_multiply, multiply, multiply_adjoint
from cfenv.kernels.storage import complex_zeros, real_zeros
from cfenv.solvers.iterations import finished
from cfenv.support.arrays import Array

_MEMORY = 10
_FIRST_STEP, _ENOUGH_GAIN, _FORGETTING = 0.3, 1e-4, 0.9


class Frame(NamedTuple):
    """The fixed factors of X, each complex (matrices, N, N)."""

    origin: Array
    left: Array
    right: Array


@kernel
def _matrices(frame: Frame, point: Array) -> tuple[Array, Array]:
    """F, (matrices, N, N), and √(‖X‖² + s²), (matrices,)."""
    count, side, _ = frame.origin.shape
    out, radii = complex_zeros(frame.origin.shape), real_zeros((count,))
    step, work = complex_zeros((side, side)), complex_zeros((side, side))
    for m in range(count):
        for i in range(side * side):
            step[i // side, i % side] = point[m, i]
        multiply(work, frame.left[m], step)
        multiply(step, work, frame.right[m])
        total = point[m, side * side].real * point[m, side * side].real
        for i in range(side):
            for j in range(side):
                entry = out[m, i, j] = frame.origin[m, i, j] + step[i, j]
                total += entry.real * entry.real + entry.imag * entry.imag
        radii[m] = np.sqrt(total)
        for i in range(side):
            for j in range(side):
                out[m, i, j] *= 1 / radii[m]
    return out, radii


@kernel
def _pull_back(frame: Frame, point: Array, matrices: Array, radii: Array, slope: Array) -> Array:
    """The gradient in the point, from the `slope` in the matrices."""
    count, side, _ = matrices.shape
    out = complex_zeros(point.shape)
    tangent, work = complex_zeros((side, side)), complex_zeros((side, side))
    for m in range(count):
        outward, scale = 0.0, 1 / radii[m]
        for i in range(side):
            for j in range(side):
                outward += (matrices[m, i, j].conjugate() * slope[m, i, j]).real
        for i in range(side):
            for j in range(side):
                tangent[i, j] = (slope[m, i, j] - outward * matrices[m, i, j]) * scale
        adjoint_multiply(work, frame.left[m], tangent)
        multiply_adjoint(tangent, work, frame.right[m])
        for i in range(side * side):
            out[m, i] = tangent[i // side, i % side]
        out[m, side * side] = -outward * scale * scale * point[m, side * side]
    return out


@helper
def _dot(a: Array, b: Array) -> float:
    # Two sums, so that each addition need not wait for the last.
    real = imaginary = 0.0
    for m in range(len(a)):
        for i in range(a.shape[1]):
            real += a[m, i].real * b[m, i].real
            imaginary += a[m, i].imag * b[m, i].imag
    return real + imaginary


@helper
def _add(out: Array, factor: float, a: Array) -> None:
    for m in range(len(a)):
        for i in range(a.shape[1]):
            out[m, i] += complex(factor * a[m, i].real, factor * a[m, i].imag)


@kernel
def _direction(gradient: Array, pairs: Array, count: int, sizes: Array) -> Array:
    """The two-loop recursion over the last of `count` `pairs` of a step and a gradient's fall.

    UEs differ widely in curvature, so each matrix gets a scale of its own. That comes from running
    means of its share in the steps and in the falls, `sizes`, (matrices, 2), which are updated.
    """
    out, shares = complex_zeros(gradient.shape), real_zeros((len(pairs), 2))
    _add(out, 1.0, gradient)
    oldest = count - len(pairs) if count > len(pairs) else 0
    for n in range(count - 1, oldest - 1, -1):
        pair, share = pairs[n % len(pairs)], shares[n % len(pairs)]
        share[1] = 1 / _dot(pair[0], pair[1])
        share[0] = share[1] * _dot(pair[0], out)
        _add(out, -share[0], pair[1])
    step, fall = pairs[(count - 1) % len(pairs), 0], pairs[(count - 1) % len(pairs), 1]
    scales, bend = real_zeros((len(out),)), 0.0
    length, drop = _dot(step, step), _dot(fall, fall)
    for m in range(len(out)):
        own = _dot(fall[m : m + 1], fall[m : m + 1])
        sizes[m, 0] = _FORGETTING * sizes[m, 0] + _dot(step[m : m + 1], step[m : m + 1]) / length
        sizes[m, 1] = _FORGETTING * sizes[m, 1] + own / drop
        scales[m] = np.sqrt((sizes[m, 0] + 1e-9) / (sizes[m, 1] + 1e-9))
        bend += scales[m] * own
    level = _dot(step, fall) / bend
    for m in range(len(out)):
        for i in range(out.shape[1]):
            out[m, i] *= level * scales[m]
    for n in range(oldest, count):
        pair, share = pairs[n % len(pairs)], shares[n % len(pairs)]
        _add(out, share[0] - share[1] * _dot(pair[1], out), pair[0])
    return out


def climb(
    value_and_slope: Callable[[Array], tuple[float, Array]],
    frame: Frame,
    least_slack: float,
    evaluations: int,
) -> tuple[Array, list[float]]:
    """Maximise over matrices (matrices, N, N) of norm at most 1, within so many `evaluations`.

    It starts at the frame's origin, with s at least `least_slack`. It gives the best matrices, and
    the value at the start and after each step.
    """
    return finished(steps(value_and_slope, frame, least_slack, evaluations))


def steps(
    value_and_slope: Callable[[Array], tuple[float, Array]],
    frame: Frame,
    least_slack: float,
    evaluations: int,
) -> Generator[Array, None, tuple[Array, list[float]]]:
    """`climb`, which yields the matrices after each step."""

    def evaluate(point: Array) -> tuple[float, Array, Array]:
        matrices, radii = _matrices(frame, point)
        value, slope = value_and_slope(matrices)
        return value, _pull_back(frame, point, matrices, radii, slope), matrices

    point = np.zeros((len(frame.origin), frame.origin[0].size + 1), complex)
    point[:, -1] = np.sqrt((1 - squared_norm(frame.origin)).clip(min=least_slack**2))
    return ascend(evaluate, point, evaluations)


def ascend(
    evaluate: Callable[[Array], tuple[float, Array, Array]], point: Array, evaluations: int
) -> Generator[Array, None, tuple[Array, list[float]]]:
    """`steps` from any complex `point`, each of whose rows gets a scale of its own.

    `evaluate` gives a point's value, its gradient, and what to yield for it.
    """
    value, gradient, best = evaluate(point)
    pairs, count = np.zeros((_MEMORY, 2, *point.shape), complex), 0
    history, sizes = [value], np.zeros((len(point), 2))
    step = gradient * (_FIRST_STEP / max(float(np.linalg.norm(gradient)), 1e-300))
    for _ in range(evaluations - 1):
        promised = np.vdot(gradient, step).real
        if not promised > 1e-13 * abs(value):
            break
        new_value, new_gradient, matrices = evaluate(point + step)
        if not (gain := new_value - value) >= _ENOUGH_GAIN * promised:
            step = step * min(0.5, max(0.1, promised / (2 * (promised - gain))))
            continue
        fall = gradient - new_gradient
        point, value, gradient, best = point + step, new_value, new_gradient, matrices
        history.append(value)
        yield best
        if np.vdot(step, fall).real > 1e-12 * np.vdot(fall, fall).real:
            pairs[count % _MEMORY, 0], pairs[count % _MEMORY, 1] = step, fall
            count += 1
        if count:
            step = _direction(gradient, pairs, count, sizes)
    return best, history
