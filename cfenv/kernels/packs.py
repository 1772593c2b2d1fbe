"""A numba number type that holds eight complex numbers, one for each SIMD lane.

A pack stores eight real parts and then eight imaginary parts. It has the usual arithmetic and
mixes with scalars, so a kernel reads like the scalar code for one link while it computes eight.
LLVM maps the lanes to whatever vector registers the processor has.
"""

import itertools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Signature
from numba.extending import (
    intrinsic,
    lower_builtin,
    models,
    overload,
    overload_attribute,
    register_model,
    type_callable,
)

WIDTH = 8

Pack: TypeAlias = Any
Packs: TypeAlias = Any
# The real and the imaginary vector of a value in LLVM; the second is None for a real value.
Parts: TypeAlias = tuple[ir.Value, ir.Value]
# What an intrinsic gives numba: its signature, and the function that generates its code.
Lowering: TypeAlias = tuple[Signature, Callable[..., ir.Value]]

_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_PAIR = ir.LiteralStructType([_VECTOR, _VECTOR])
_INDEX = ir.IntType(32)
# LLVM may fuse a product with a sum. If it could reorder sums too, it would do so each time that a
# helper is linked, and results would depend on what the cache holds.
_FLAGS = ("contract",)
_INLINED = {"forceinline": True}


class _Product(tuple[ir.Value, ir.Value]):
    """The `Parts` of a complex product, with the two `terms` that each of them is the sum of."""

    terms: tuple[Parts, Parts]


class PackType(types.Type):  # type: ignore[misc]
    """The numba type of eight complex or eight real numbers."""

    def __init__(self, is_complex: bool) -> None:
        self.is_complex = is_complex
        super().__init__(name="ComplexPack" if is_complex else "RealPack")


@register_model(PackType)
class _PackModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: object, kind: PackType) -> None:
        super().__init__(manager, kind, _PAIR if kind.is_complex else _VECTOR)


COMPLEX_PACK, REAL_PACK = PackType(True), PackType(False)


def _is_complex(kind: types.Type) -> bool:
    return kind == COMPLEX_PACK or isinstance(kind, types.Complex)


def _broadcast(builder: ir.IRBuilder, scalar: ir.Value) -> ir.Value:
    first = builder.insert_element(_VECTOR(ir.Undefined), scalar, _INDEX(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INDEX, WIDTH)(None))


def _split(context: BaseContext, builder: ir.IRBuilder, kind: types.Type, value: ir.Value) -> Parts:
    if kind == REAL_PACK:
        return value, None
    if hasattr(value, "product"):
        return value.product
    if not _is_complex(kind):
        return _broadcast(builder, context.cast(builder, value, kind, types.float64)), None
    real, imag = builder.extract_value(value, 0), builder.extract_value(value, 1)
    if kind == COMPLEX_PACK:
        return real, imag
    return _broadcast(builder, real), _broadcast(builder, imag)


def _join(builder: ir.IRBuilder, parts: Parts) -> ir.Value:
    real, imag = parts
    pair = builder.insert_value(_PAIR(ir.Undefined), real, 0)
    pair = builder.insert_value(pair, _VECTOR(None) if imag is None else imag, 1)
    if isinstance(parts, _Product):
        pair.product = parts
    return pair


def _lowered(rule: Callable[..., Parts]) -> Callable[..., ir.Value]:
    """What numba calls to generate a function of packs and scalars, from its LLVM `rule`."""

    def generate(
        context: BaseContext,
        builder: ir.IRBuilder,
        signature: Signature,
        arguments: Sequence[ir.Value],
    ) -> ir.Value:
        # Loops over packs run a handful of times. Unrolled, they compile and run more slowly.
        builder.function.attributes.add("optsize")
        pairs = zip(signature.args, arguments, strict=True)
        parts = rule(builder, *(_split(context, builder, *pair) for pair in pairs))
        return _join(builder, parts) if signature.return_type.is_complex else parts[0]

    return generate


def _define(
    function: Callable[..., object],
    count: int,
    rule: Callable[..., Parts],
    result: PackType | None = None,
) -> None:
    """Give `function`, of `count` arguments, the `rule` wherever one of them is a pack.

    The instructions go straight into the caller: an overload would be compiled for each use.
    """

    def typer(*kinds: types.Type) -> PackType | None:
        if not any(isinstance(kind, PackType) for kind in kinds):
            return None
        return result or (COMPLEX_PACK if any(map(_is_complex, kinds)) else REAL_PACK)

    fixed = {
        1: lambda a: typer(a),
        2: lambda a, b: typer(a, b),
        4: lambda a, b, c, d: typer(a, b, c, d),
    }
    type_callable(function)(lambda _: fixed[count])
    operands = itertools.product([PackType, types.Number], repeat=count)
    for kinds in (kinds for kinds in operands if PackType in kinds):
        lower_builtin(function, *kinds)(_lowered(rule))


def _add(builder: ir.IRBuilder, a: Parts, b: Parts) -> Parts:
    if isinstance(b, _Product):  # Term by term, a complex multiply-add is four instructions.
        return _add(builder, _add(builder, a, b.terms[0]), b.terms[1])
    real = builder.fadd(a[0], b[0], flags=_FLAGS)
    if a[1] is None or b[1] is None:
        return real, b[1] if a[1] is None else a[1]
    return real, builder.fadd(a[1], b[1], flags=_FLAGS)


def _subtract(builder: ir.IRBuilder, a: Parts, b: Parts) -> Parts:
    for term in b.terms if isinstance(b, _Product) else [b]:
        a = _add(builder, a, _negate(builder, term))
    return a


def _negate(builder: ir.IRBuilder, a: Parts) -> Parts:
    return builder.fneg(a[0], flags=_FLAGS), _conjugate(builder, a)[1]


def _conjugate(builder: ir.IRBuilder, a: Parts) -> Parts:
    return a[0], None if a[1] is None else builder.fneg(a[1], flags=_FLAGS)


def _multiply(builder: ir.IRBuilder, a: Parts, b: Parts) -> Parts:
    def times(x: ir.Value, y: ir.Value) -> ir.Value:
        return None if x is None or y is None else builder.fmul(x, y, flags=_FLAGS)

    if a[1] is None or b[1] is None:
        return times(a[0], b[0]), times(a[0], b[1]) or times(a[1], b[0])
    first = times(a[0], b[0]), times(a[0], b[1])
    second = builder.fneg(times(a[1], b[1]), flags=_FLAGS), times(a[1], b[0])
    product = _Product(_add(builder, first, second))
    product.terms = first, second
    return product


def _divide_by_real(builder: ir.IRBuilder, a: Parts, b: Parts) -> Parts:
    if b[1] is not None:
        raise TypeError("a pack can only be divided by a real value")
    return builder.fdiv(a[0], b[0]), None if a[1] is None else builder.fdiv(a[1], b[0])


def _square_root(builder: ir.IRBuilder, a: Parts) -> Parts:
    signature = ir.FunctionType(_VECTOR, [_VECTOR])
    function = cgutils.get_or_insert_function(builder.module, signature, f"llvm.sqrt.v{WIDTH}f64")
    return builder.call(function, [a[0]]), None


def _select(builder: ir.IRBuilder, a: Parts, b: Parts, above: Parts, otherwise: Parts) -> Parts:
    return builder.select(builder.fcmp_ordered(">", a[0], b[0]), above[0], otherwise[0]), None


for _symbol in (operator.add, operator.iadd):
    _define(_symbol, 2, _add)
for _symbol in (operator.sub, operator.isub):
    _define(_symbol, 2, _subtract)
for _symbol in (operator.mul, operator.imul):
    _define(_symbol, 2, _multiply)
_define(operator.truediv, 2, _divide_by_real)


@intrinsic
def _real_part(_: object, pack: types.Type) -> Lowering:
    return REAL_PACK(pack), _lowered(lambda _, a: a)


@intrinsic
def _imaginary_part(_: object, pack: types.Type) -> Lowering:
    return REAL_PACK(pack), _lowered(lambda _, a: (a[1] or _VECTOR(None), None))


overload_attribute(PackType, "real", jit_options=_INLINED)(lambda a: lambda a: _real_part(a))
overload_attribute(PackType, "imag", jit_options=_INLINED)(lambda a: lambda a: _imaginary_part(a))


def conj(value: Pack) -> Pack:
    """The complex conjugate."""
    return value.conjugate()


def sqrt(value: Pack) -> Pack:
    """The square root of a real value."""
    return math.sqrt(value)


def as_complex(value: Pack) -> Pack:
    """A real value with a zero imaginary part, as arrays store it."""
    return value + 0j


def if_greater(a: Pack, b: Pack, above: Pack, otherwise: Pack) -> Pack:
    """`above` where a > b and `otherwise` elsewhere, for real values."""
    return above if a > b else otherwise


def _extend_to_packs(
    function: Callable[..., object],
    count: int,
    rule: Callable[..., Parts],
    result: PackType | None = None,
) -> None:
    """Give a scalar function a second body for packs, so that one algorithm serves both."""
    _define(function, count, rule, result)

    @overload(function, strict=False, jit_options=_INLINED)
    def for_scalars(*kinds: types.Type) -> Callable[..., object] | None:
        return None if any(isinstance(kind, PackType) for kind in kinds) else function


_extend_to_packs(conj, 1, _conjugate)
_extend_to_packs(sqrt, 1, _square_root, REAL_PACK)
_extend_to_packs(as_complex, 1, lambda _, a: a, COMPLEX_PACK)
_extend_to_packs(if_greater, 4, _select, REAL_PACK)


@intrinsic
def splat(_: object, value: types.Type) -> Lowering:
    """A complex pack with the scalar `value` in every lane."""

    def generate(
        context: BaseContext,
        builder: ir.IRBuilder,
        signature: Signature,
        arguments: Sequence[ir.Value],
    ) -> ir.Value:
        return _join(builder, _split(context, builder, value, arguments[0]))

    return COMPLEX_PACK(value), generate


@intrinsic
def lane_sum(_: object, pack: types.Type) -> Lowering:
    """The complex sum of a pack's lanes."""

    def generate(
        context: BaseContext,
        builder: ir.IRBuilder,
        signature: Signature,
        arguments: Sequence[ir.Value],
    ) -> ir.Value:
        double = ir.DoubleType()
        reduce = cgutils.get_or_insert_function(
            builder.module,
            ir.FunctionType(double, [double, _VECTOR]),
            f"llvm.vector.reduce.fadd.v{WIDTH}f64",
        )
        total = context.make_complex(builder, types.complex128)
        total.real, total.imag = (
            double(0)
            if part is None
            else builder.call(reduce, [double(0), part], fastmath=("reassoc",))
            for part in _split(context, builder, pack, arguments[0])
        )
        return total._getvalue()

    return types.complex128(pack), generate
