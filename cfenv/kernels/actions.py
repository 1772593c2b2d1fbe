"""From precoders to the numbers of an action."""

import numpy as np

from cfenv.kernels.jit import kernel
from cfenv.kernels.linalg import eigh, multiply_adjoint
from cfenv.kernels.packs import WIDTH, if_greater, sqrt
from cfenv.kernels.storage import block_count, get_lane, lane_count, real_zeros, set_lane, zeros
from cfenv.support.arrays import Array


@kernel
def encode_data(precoders: Array, max_power: Array) -> tuple[Array, float]:
    """(F Fᴴ / p)^½ − I / √N in real form, (K, N, N), and the largest ‖F‖² / p."""
    num_ues, size, _ = precoders.shape
    out, fullest = real_zeros(precoders.shape), 0.0
    matrix, vectors, work = zeros((size, size)), zeros((size, size)), zeros((size, size))
    for b in range(block_count(num_ues)):
        for lane in range(lane_count(num_ues, b)):
            scale, share = 1 / np.sqrt(max_power[b * WIDTH + lane]), 0.0
            for i in range(size):
                for j in range(size):
                    entry = precoders[b * WIDTH + lane, i, j] * scale
                    set_lane(work, (i, j, lane), entry)
                    share += entry.real * entry.real + entry.imag * entry.imag
            fullest = share if share > fullest else fullest
        multiply_adjoint(matrix, work, work)
        eigh(matrix, vectors)
        for j in range(size):
            value = sqrt(if_greater(matrix[j, j].real, 0.0, matrix[j, j].real, 0.0))
            for i in range(size):
                work[i, j] = vectors[i, j] * value
        multiply_adjoint(matrix, work, vectors)
        for lane in range(lane_count(num_ues, b)):
            for i in range(size):
                for j in range(size):
                    entry = get_lane(matrix, (i, j, lane))
                    out[b * WIDTH + lane, i, j] = entry.real + entry.imag
                out[b * WIDTH + lane, i, i] -= 1 / np.sqrt(size)
    return out, fullest
