"""The updates of `model.py`, compiled. The lanes are pairs of a UE and an offset."""

import numpy as np

from cfenv.kernels import linalg
from cfenv.kernels.jit import helper, kernel
from cfenv.kernels.packs import WIDTH, Packs, splat
from cfenv.kernels.storage import (
    block_count,
    complex_zeros,
    get_lane,
    lane_count,
    real_zeros,
    set_lane,
    zeros,
)
from cfenv.kernels.update import minimize_quadratic
from cfenv.support.arrays import Array

UPDATES = 10
# Observations are in single precision, so fainter directions are rounding.
LOADING = 1e-9
LEAST_RATE = 1e-9


@helper
def _load(out: Packs, matrix: Array, lane: int) -> None:
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            set_lane(out, (i, j, lane), matrix[i, j])


@helper
def _add_received(out: Packs, blocks: Packs, sent: Packs) -> None:
    for a in range(len(sent)):
        for b in range(len(sent)):
            for i in range(len(out)):
                for j in range(len(out)):
                    out[i, j] += sent[a, b] * blocks[a * len(sent) + b, i * len(out) + j]


@helper
def _add_transmitted(out: Packs, blocks: Packs, weight: Packs) -> None:
    for a in range(len(out)):
        for b in range(len(out)):
            total = out[a, b]
            for i in range(len(weight)):
                for j in range(len(weight)):
                    total += weight[j, i] * blocks[b * len(out) + a, i * len(weight) + j]
            out[a, b] = total


@helper
def _add_between(out: Packs, sign: float, outer: Packs, inner: Packs, work: Packs) -> None:
    """out += sign · outer inner outerᴴ, with room for two matrices in `work`."""
    linalg.multiply(work[0], outer, inner)
    linalg.multiply_adjoint(work[1], work[0], outer)
    for a in range(len(out)):
        for b in range(len(out)):
            out[a, b] += work[1, a, b] * sign


@kernel
def updates(
    channel: Array,
    estimated: Array,
    direct: Array,
    noise: Array,
    price: Array,
    steps: Array,
    offsets: Array,
) -> tuple[Array, Array]:
    """The shapes, (U, J, N, N), and the rates, (U, J)."""
    (count, links, rows, _), size, rungs = noise.shape, price.shape[1], offsets.shape[1]
    out, rates = complex_zeros((count, rungs, size, size)), real_zeros((count, rungs))
    whole, known = zeros(channel.shape[1:]), zeros(channel.shape[1:])
    steady, coupling, solved = (
        zeros(direct.shape[1:]),
        zeros(direct.shape[1:]),
        zeros(direct.shape[1:]),
    )
    others, heard, work = zeros(noise.shape[1:]), zeros((rows, rows)), zeros((9, size, size))
    shape, sent, matrix, gain, pull, inner, spread = (
        work[2],
        work[3],
        work[4],
        work[5],
        work[6],
        work[7],
        work[8],
    )
    quadratic, linear = complex_zeros((WIDTH, size, size)), complex_zeros((WIDTH, size, size))
    values, limits = real_zeros((WIDTH,)), real_zeros((WIDTH,))
    for block in range(block_count(count * rungs)):
        lanes, has_line = lane_count(count * rungs, block), False
        shapes = complex_zeros((WIDTH, size, size))
        for lane in range(WIDTH):
            ue, limits[lane] = (block * WIDTH + min(lane, lanes - 1)) // rungs, 1.0
            for a in range(size):
                shapes[lane, a, a] = 1 / np.sqrt(size)
            for m in range(links):
                _load(whole[m], channel[ue, m], lane)
                _load(known[m], estimated[ue, m], lane)
                _load(steady[m], direct[ue, m], lane)
                _load(others[m], noise[ue, m], lane)
                has_line |= linalg.trace(direct[ue, m]) > 0
        linalg.set_identity(heard)
        for m in range(links):
            linalg.fill(coupling[m], splat(0.0))
            _add_transmitted(coupling[m], known[m], heard)

        for update in range(UPDATES + 1):
            for lane in range(WIDTH):
                _load(shape, shapes[lane], lane)
            linalg.multiply_adjoint(sent, shape, shape)
            linalg.fill(gain, splat(0.0))
            for m in range(links):
                linalg.copy(heard, others[m])
                _add_received(heard, whole[m], sent)
                linalg.fill(matrix, splat(0.0))
                _add_transmitted(matrix, known[m], heard)
                loading = linalg.trace(matrix) * LOADING + 1e-200
                for a in range(size):
                    matrix[a, a] += loading
                if has_line:
                    _add_between(matrix, -1.0, steady[m], sent, work)
                linalg.cholesky(matrix, loading)
                linalg.solve_factor(solved[m], matrix, coupling[m])
                linalg.add_gram(gain, solved[m])
                linalg.solve_adjoint_factor(matrix, solved[m])
            linalg.mirror(gain)
            linalg.multiply(pull, gain, shape)
            linalg.adjoint_multiply(matrix, shape, pull)
            for a in range(size):
                matrix[a, a] += 1.0
            linalg.cholesky(matrix, 1.0)
            for lane in range(lanes):
                ue, rung = divmod(block * WIDTH + lane, rungs)
                rates[ue, rung] = 0.0
                for a in range(size):
                    rates[ue, rung] -= 2 * np.log(get_lane(matrix, (a, a, lane)).real)
                    for b in range(size):
                        out[ue, rung, a, b] = shapes[lane, a, b]
            if update == UPDATES:
                break

            linalg.set_identity(sent)
            linalg.adjoint_multiply(spread, shape, sent)
            linalg.solve_factor(spread, matrix, spread)
            linalg.adjoint_multiply(inner, spread, spread)
            linalg.fill(matrix, splat(0.0))
            _add_between(matrix, 1.0, gain, inner, work)
            for m in range(links):
                linalg.fill(spread, splat(0.0))
                _add_between(spread, 1.0, solved[m], inner, work)
                linalg.fill(heard, splat(0.0))
                _add_received(heard, known[m], spread)
                _add_transmitted(matrix, whole[m], heard)
                if has_line:
                    _add_between(matrix, -1.0, steady[m], spread, work)
            for lane in range(lanes):
                ue, rung = divmod(block * WIDTH + lane, rungs)
                wanted = offsets[ue, rung] - steps[ue, 0] * np.log(max(rates[ue, rung], LEAST_RATE))
                values[lane] += (steps[ue, 1] if update else 1.0) * (wanted - values[lane])
                cost = np.exp(-min(max(values[lane], -50.0), 50.0))
                for a in range(size):
                    for b in range(size):
                        quadratic[lane, a, b] = (
                            get_lane(matrix, (a, b, lane)) + cost * price[ue, a, b]
                        )
                        linear[lane, a, b] = get_lane(pull, (a, b, lane))
            shapes = minimize_quadratic(quadratic, linear, limits)
    return out, rates
