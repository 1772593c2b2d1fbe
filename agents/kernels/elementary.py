"""Elementary functions of real packs, good to about nine digits."""

import math
from collections.abc import Sequence

from llvmlite import ir
from numba import types
from numba.core.base import BaseContext
from numba.core.typing import Signature
from numba.extending import intrinsic

from cfenv.kernels.jit import inlined
from cfenv.kernels.packs import REAL_PACK, WIDTH, Lowering, Pack, if_greater

_BITS = ir.VectorType(ir.IntType(64), WIDTH)
_MANTISSA = _BITS([52] * WIDTH)
# Few processors convert between doubles and whole numbers of 64 bits.
_WHOLE = ir.VectorType(ir.IntType(32), WIDTH)
_LOG_2 = math.log(2)


@intrinsic
def _power_of_two(_: object, biased: types.Type) -> Lowering:
    """2ⁿ for n = ⌊biased⌋ − 1023."""

    def generate(
        context: BaseContext,
        builder: ir.IRBuilder,
        signature: Signature,
        arguments: Sequence[ir.Value],
    ) -> ir.Value:
        bits = builder.zext(builder.fptosi(arguments[0], _WHOLE), _BITS)
        return builder.bitcast(builder.shl(bits, _MANTISSA), arguments[0].type)

    return REAL_PACK(biased), generate


@intrinsic
def _biased_exponent(_: object, value: types.Type) -> Lowering:
    """⌊log₂ value⌋ + 1023."""

    def generate(
        context: BaseContext,
        builder: ir.IRBuilder,
        signature: Signature,
        arguments: Sequence[ir.Value],
    ) -> ir.Value:
        bits = builder.lshr(builder.bitcast(arguments[0], _BITS), _MANTISSA)
        return builder.sitofp(builder.trunc(bits, _WHOLE), arguments[0].type)

    return REAL_PACK(value), generate


@inlined
def at_least(value: Pack, low: Pack) -> Pack:
    """The greater of the two."""
    return if_greater(low, value, low, value)


@inlined
def at_most(value: Pack, high: Pack) -> Pack:
    """The lesser of the two."""
    return if_greater(value, high, high, value)


@inlined
def clamp(value: Pack, low: float, high: float) -> Pack:
    """The value, held within its bounds."""
    return at_most(at_least(value, low), high)


@inlined
def magnitude(value: Pack) -> Pack:
    """The absolute value."""
    return at_least(value, 0.0 - value)


@inlined
def exp(value: Pack) -> Pack:
    """The exponential, by Taylor's series after taking out a power of two."""
    bounded = clamp(value, -200.0, 200.0)
    power = _power_of_two(bounded * (1 / _LOG_2) + 1023.5)
    x = bounded - (_biased_exponent(power) - 1023.0) * _LOG_2
    tail = 1 / 24 + x * (1 / 120 + x * (1 / 720 + x * (1 / 5040 + x * (1 / 40320))))
    return (1.0 + x * (1.0 + x * (0.5 + x * (1 / 6 + x * tail)))) * power


@inlined
def log(value: Pack) -> Pack:
    """The logarithm of a positive value, by the series of artanh."""
    biased = _biased_exponent(value * math.sqrt(2))
    mantissa = value * _power_of_two(2046.0 - biased)
    x = (mantissa - 1.0) / (mantissa + 1.0)
    y = x * x
    series = 2.0 + y * (2 / 3 + y * (2 / 5 + y * (2 / 7 + y * (2 / 9 + y * (2 / 11)))))
    return x * series + (biased - 1023.0) * _LOG_2


@inlined
def sigmoid(value: Pack) -> Pack:
    """1 / (1 + e⁻ˣ)."""
    return 1.0 / (1.0 + exp(0.0 - value))
