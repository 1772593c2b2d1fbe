"""A quick stream of complex Gaussian numbers, in which each depends only on its place.

SplitMix64 (Steele, Lea and Flood, 2014) hashes the place, and the method of Box and Muller turns
the hash's upper 36 bits into a magnitude and its lower 28 into a phase.
"""

import numpy as np

from cfenv.support.arrays import Array

STRIDE, FIRST, SECOND = map(np.uint64, (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB))
PHASE_BITS = 28


def fill_normal(out: Array, key: np.uint64) -> None:
    """Fill complex `out`, (n,), with the unit Gaussians of the stream `key`."""
    bits = key + np.arange(len(out), dtype=np.uint64) * STRIDE
    bits = (bits ^ bits >> 30) * FIRST
    bits = (bits ^ bits >> 27) * SECOND
    bits ^= bits >> 31
    uniform = ((bits >> PHASE_BITS) + 0.5) * 2.0 ** (PHASE_BITS - 64)
    turns = (bits & 2**PHASE_BITS - 1) * 2.0**-PHASE_BITS - 0.5
    out[:] = np.sqrt(-np.log(uniform)) * np.exp(2j * np.pi * turns)
