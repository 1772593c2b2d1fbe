"""`cfenv.formulas.noise`, with series in place of the functions that LLVM cannot vectorise."""

import math

import numpy as np

from cfenv.formulas.noise import FIRST, PHASE_BITS, SECOND, STRIDE
from cfenv.kernels.jit import inlined, kernel
from cfenv.support.arrays import Array


@inlined
def _log(value: float) -> float:
    """The logarithm of a positive value, by the series of artanh."""
    exponent = (np.float64(value * math.sqrt(2)).view(np.int64) >> 52) - 1023
    mantissa = np.int64(np.float64(value).view(np.int64) - (exponent << 52)).view(np.float64)
    x = (mantissa - 1.0) / (mantissa + 1.0)
    y = x * x
    series = 2 + y * (2 / 3 + y * (2 / 5 + y * (2 / 7 + y * (2 / 9 + y * (2 / 11 + y * (2 / 13))))))
    return x * series + np.int32(exponent) * math.log(2)


@inlined
def _turned(turns: float) -> tuple[float, float]:
    """The cosine and the sine of at most half a turn, from the series for a quarter of it."""
    x = turns * (math.pi / 2)
    y = x * x
    cos = 1 / 24 - y * (1 / 720 - y * (1 / 40320 - y * (1 / 3628800 - y * (1 / 479001600))))
    sin = 1 / 120 - y * (1 / 5040 - y * (1 / 362880 - y * (1 / 39916800)))
    cos, sin = 1 - y * (1 / 2 - y * cos), x * (1 - y * (1 / 6 - y * sin))
    cos, sin = cos * cos - sin * sin, 2 * cos * sin
    return cos * cos - sin * sin, 2 * cos * sin


@kernel
def fill_normal(out: Array, key: np.uint64) -> None:
    """Fill complex `out`, (n,), with the unit Gaussians of the stream `key`."""
    for i in range(len(out)):
        bits = key + np.uint64(i) * STRIDE
        bits = (bits ^ bits >> np.uint64(30)) * FIRST
        bits = (bits ^ bits >> np.uint64(27)) * SECOND
        bits ^= bits >> np.uint64(31)
        uniform = (np.int64(bits >> np.uint64(PHASE_BITS)) + 0.5) * 2.0 ** (PHASE_BITS - 64)
        phase = np.int32(bits & np.uint64(2**PHASE_BITS - 1))
        cos, sin = _turned(phase * 2.0**-PHASE_BITS - 0.5)
        magnitude = math.sqrt(-_log(uniform))
        out[i] = complex(magnitude * cos, magnitude * sin)
