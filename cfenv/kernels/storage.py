"""Arrays of packs: allocation, single lanes, and the float view in which Python holds them."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Signature
from numba.extending import intrinsic

from cfenv.kernels.indexing import QuickArray
from cfenv.kernels.jit import inlined
from cfenv.kernels.packs import COMPLEX_PACK, REAL_PACK, WIDTH, Lowering, Packs
from cfenv.support.arrays import Array

_CACHE_LINE = 64

# glibc keeps freed memory only up to twice the largest block that it has seen freed. Without this
# one, which is never touched, page faults on the kernels' work arrays double a large task's time.
np.empty(30_000_000, np.uint8)


def aligned_empty(shape: tuple[int, ...], allocate: Callable[[int], Array] = np.empty) -> Array:
    """Room for floats that starts on a cache line, which kernels read much faster."""
    size = math.prod(shape)
    memory = allocate(size + _CACHE_LINE // 8)
    start = -memory.ctypes.data % _CACHE_LINE // 8
    return memory[start : start + size].reshape(shape)


def aligned_copy(array: Array) -> Array:
    """A copy of some packs, as Python holds them."""
    out = aligned_empty(array.shape)
    out[...] = array
    return out


def _view(
    context: BaseContext,
    builder: ir.IRBuilder,
    kind: types.Type,
    memory: ir.Value,
    data: ir.Value,
    shape: Sequence[ir.Value],
) -> ir.Value:
    """A C-ordered array of type `kind` at `data`, which takes over a reference to `memory`."""
    item = context.get_data_type(kind.dtype)
    strides = [context.get_constant(types.intp, context.get_abi_sizeof(item))]
    for length in reversed(shape[1:]):
        strides.insert(0, builder.mul(strides[0], length))
    view = context.make_array(kind)(context, builder)
    pointer = builder.bitcast(data, item.as_pointer())
    context.populate_array(
        view, data=pointer, shape=shape, strides=strides, itemsize=strides[-1], meminfo=memory
    )
    return view._getvalue()


@intrinsic
def packs(_: object, array: types.Type) -> Lowering:
    """View floats of shape (..., 16) as packs of shape (...)."""
    kind = QuickArray(COMPLEX_PACK, array.ndim - 1)

    def generate(
        context: BaseContext,
        builder: ir.IRBuilder,
        signature: Signature,
        arguments: Sequence[ir.Value],
    ) -> ir.Value:
        source = context.make_array(array)(context, builder, arguments[0])
        shape = cgutils.unpack_tuple(builder, source.shape)[:-1]
        context.nrt.incref(builder, array, arguments[0])
        return _view(context, builder, kind, source.meminfo, source.data, shape)

    return kind(array), generate


@intrinsic
def floats(_: object, array: types.Type) -> Lowering:
    """View packs of shape (...) as floats of shape (..., 16), or (..., 8) if real, for Python."""
    kind = types.Array(types.float64, array.ndim + 1, "C")

    def generate(
        context: BaseContext,
        builder: ir.IRBuilder,
        signature: Signature,
        arguments: Sequence[ir.Value],
    ) -> ir.Value:
        source = context.make_array(array)(context, builder, arguments[0])
        last = context.get_constant(types.intp, WIDTH * (1 + array.dtype.is_complex))
        shape = [*cgutils.unpack_tuple(builder, source.shape), last]
        context.nrt.incref(builder, array, arguments[0])
        return _view(context, builder, kind, source.meminfo, source.data, shape)

    return kind(array), generate


def _allocation(
    kind: types.Type, shape: types.Type, cleared: bool = True
) -> Callable[..., ir.Value]:
    """What numba calls to generate a new array that starts on a cache line."""

    def generate(
        context: BaseContext,
        builder: ir.IRBuilder,
        signature: Signature,
        arguments: Sequence[ir.Value],
    ) -> ir.Value:
        given = zip(cgutils.unpack_tuple(builder, arguments[0]), shape, strict=True)
        lengths = [context.cast(builder, *pair, types.intp) for pair in given]
        size = cgutils.intp_t(context.get_abi_sizeof(context.get_data_type(kind.dtype)))
        for length in lengths:
            size = builder.mul(size, length)
        memory = context.nrt.meminfo_alloc_aligned(builder, size, _CACHE_LINE)
        data = context.nrt.meminfo_data(builder, memory)
        if cleared:
            cgutils.memset(builder, data, size, 0)
        return _view(context, builder, kind, memory, data, lengths)

    return generate


@intrinsic
def zeros(_: object, shape: types.Type) -> Lowering:
    """A new array of zero packs."""
    kind = QuickArray(COMPLEX_PACK, len(shape))
    return kind(shape), _allocation(kind, shape)


@intrinsic
def empty(_: object, shape: types.Type) -> Lowering:
    """Room for packs, every one of which must be written."""
    kind = QuickArray(COMPLEX_PACK, len(shape))
    return kind(shape), _allocation(kind, shape, False)


@intrinsic
def real_pack_empty(_: object, shape: types.Type) -> Lowering:
    """Likewise for real packs."""
    kind = QuickArray(REAL_PACK, len(shape))
    return kind(shape), _allocation(kind, shape, False)


def _plain_zeros(dtype: types.Type) -> Callable[..., Packs]:
    """Like `np.zeros` for one type, whose many overloads would each be compiled for each use."""

    @intrinsic
    def allocate(_: object, shape: types.Type) -> Lowering:
        kind = (
            QuickArray(dtype, len(shape))
            if dtype is REAL_PACK
            else types.Array(dtype, len(shape), "C")
        )
        return kind(shape), _allocation(kind, shape)

    return allocate


real_zeros, complex_zeros, whole_zeros, real_pack_zeros = map(
    _plain_zeros, (types.float64, types.complex128, types.int64, REAL_PACK)
)


@inlined
def counting(count: int) -> Array:
    """0, 1, …, count − 1."""
    numbers = whole_zeros((count,))
    for i in range(count):
        numbers[i] = i
    return numbers


def _lane_pointers(
    context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Sequence[ir.Value]
) -> list[ir.Value]:
    kind, index_kinds = signature.args[:2]
    array = context.make_array(kind)(context, builder, arguments[0])
    values = zip(cgutils.unpack_tuple(builder, arguments[1]), index_kinds, strict=True)
    *index, lane = (context.cast(builder, *pair, types.intp) for pair in values)
    pack = cgutils.get_item_pointer(context, builder, kind, array, index)
    start = builder.bitcast(pack, ir.DoubleType().as_pointer())
    real = builder.gep(start, [lane])
    return [real, builder.gep(real, [cgutils.intp_t(WIDTH)])]


@intrinsic
def get_lane(_: object, array: types.Type, index: types.Type) -> Lowering:
    """One complex number of an array of packs; the last entry of `index` is the lane."""

    def generate(
        context: BaseContext,
        builder: ir.IRBuilder,
        signature: Signature,
        arguments: Sequence[ir.Value],
    ) -> ir.Value:
        value = context.make_complex(builder, types.complex128)
        pointers = _lane_pointers(context, builder, signature, arguments)
        value.real, value.imag = map(builder.load, pointers)
        return value._getvalue()

    return types.complex128(array, index), generate


@intrinsic
def set_lane(_: object, array: types.Type, index: types.Type, value: types.Type) -> Lowering:
    """Write the number that `get_lane` reads."""

    def generate(
        context: BaseContext,
        builder: ir.IRBuilder,
        signature: Signature,
        arguments: Sequence[ir.Value],
    ) -> ir.Value:
        for part, pointer in enumerate(_lane_pointers(context, builder, signature, arguments)):
            builder.store(builder.extract_value(arguments[2], part), pointer)
        return context.get_dummy_value()

    return types.void(array, index, types.complex128), generate


@intrinsic
def prefetch(_: object, array: types.Type, index: types.Type) -> Lowering:
    """Start loading the pack at `index`, whose last entry is a lane, into the cache."""

    def generate(
        context: BaseContext,
        builder: ir.IRBuilder,
        signature: Signature,
        arguments: Sequence[ir.Value],
    ) -> ir.Value:
        for pointer in _lane_pointers(context, builder, signature, arguments):
            address = builder.bitcast(pointer, cgutils.voidptr_t)
            kind = ir.FunctionType(ir.VoidType(), [address.type, *[cgutils.int32_t] * 3])
            function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
            # To be read, kept in the second-level cache, and as data.
            builder.call(function, [address, *map(cgutils.int32_t, (0, 2, 1))])
        return context.get_dummy_value()

    return types.void(array, index), generate


@inlined
def block_count(count: int) -> int:
    """How many packs hold `count` numbers."""
    return (count + WIDTH - 1) // WIDTH


@inlined
def lane_count(count: int, block: int) -> int:
    """How many of `count` numbers fall into pack number `block`."""
    return min(WIDTH, count - block * WIDTH)
