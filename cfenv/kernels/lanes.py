"""Between plain arrays and packs, by transposing tiles of 8 × 8 floats in registers."""

from collections.abc import Sequence

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Signature
from numba.extending import intrinsic

from cfenv.kernels.jit import helper, inlined
from cfenv.kernels.packs import COMPLEX_PACK, REAL_PACK, WIDTH, Lowering, Packs
from cfenv.kernels.storage import block_count, empty, lane_count
from cfenv.support.arrays import Array

_VECTOR, _MASK = (ir.VectorType(each, WIDTH) for each in (ir.DoubleType(), ir.IntType(1)))
_TILE = types.UniTuple(types.intp, 4)


@intrinsic
def _transpose(
    _: object, out: types.Array, __: object, source: types.Array, ___: object
) -> Lowering:
    """Transpose a tile of `source` into one of `out`. What lies outside the first reads as zero.

    A tile is (its first float, the floats from row to row, its rows, its columns).
    """
    for kind in (out, source):
        is_double = kind.dtype in (types.float64, types.complex128, COMPLEX_PACK, REAL_PACK)
        if kind.layout != "C" or not is_double:
            raise TypeError(f"{kind} cannot go into lanes: give contiguous double precision")

    def generate(
        context: BaseContext, builder: ir.IRBuilder, _: Signature, arguments: Sequence[ir.Value]
    ) -> ir.Value:
        def rows_of(kind: types.Type, array: ir.Value, tile: ir.Value) -> list[list[ir.Value]]:
            first, stride, rows, columns = cgutils.unpack_tuple(builder, tile)
            data = context.make_array(kind)(context, builder, array).data
            data = builder.bitcast(data, ir.DoubleType().as_pointer())
            bits = builder.sub(builder.shl(rows.type(1), columns), rows.type(1))
            found = []
            for row in map(rows.type, range(WIDTH)):
                start = builder.gep(data, [builder.add(first, builder.mul(stride, row))])
                own = builder.select(builder.icmp_signed("<", row, rows), bits, bits.type(0))
                mask = builder.bitcast(builder.trunc(own, ir.IntType(WIDTH)), _MASK)
                found.append(
                    [builder.bitcast(start, _VECTOR.as_pointer()), cgutils.int32_t(8), mask]
                )
            return found

        def masked(name: str, result: ir.Type, *given: ir.Value) -> ir.Value:
            kind = ir.FunctionType(result, [each.type for each in given])
            name = f"llvm.masked.{name}.v{WIDTH}f64.p0"
            return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), given)

        rows = [masked("load", _VECTOR, *r, _VECTOR(None)) for r in rows_of(source, *arguments[2:])]
        for _stage in range(WIDTH.bit_length() - 1):  # Each deals out the even and the odd lanes.
            rows = [
                builder.shuffle_vector(*rows[i : i + 2], _every_second(odd))
                for odd in (0, 1)
                for i in range(0, WIDTH, 2)
            ]
        for row, place in zip(rows, rows_of(out, *arguments[:2]), strict=True):
            masked("store", ir.VoidType(), row, *place)
        return context.get_dummy_value()

    return types.void(out, _TILE, source, _TILE), generate


def _every_second(first: int) -> ir.Value:
    return ir.VectorType(cgutils.int32_t, WIDTH)(list(range(first, 2 * WIDTH, 2)))


@inlined
def to_lanes(out: Packs, numbers: Array, first: int, stride: int, lanes: int) -> None:
    """Fill lane i of `out` from float `first` + i · `stride` on, and unused lanes with zeros."""
    count = out.size * out.itemsize // (8 * WIDTH)
    for at in range(0, count, WIDTH):
        if count - at >= WIDTH:  # Some processors are slow to store under a mask.
            tile = first + at, stride, lanes, WIDTH
            _transpose(out, (WIDTH * at, WIDTH, WIDTH, WIDTH), numbers, tile)
        else:
            tile = first + at, stride, lanes, count - at
            _transpose(out, (WIDTH * at, WIDTH, count - at, WIDTH), numbers, tile)


@inlined
def from_lanes(numbers: Array, packed: Packs, first: int, stride: int, lanes: int) -> None:
    """The inverse of `to_lanes`."""
    count = packed.size * packed.itemsize // (8 * WIDTH)
    for at in range(0, count, WIDTH):
        part = min(WIDTH, count - at)
        tile = WIDTH * at, WIDTH, part, WIDTH
        if part == lanes == WIDTH:
            _transpose(numbers, (first + at, stride, WIDTH, WIDTH), packed, tile)
        else:
            _transpose(numbers, (first + at, stride, lanes, part), packed, tile)


@helper
def pack_links(matrices: Array) -> Packs:
    """(M, K, rows, columns) complex numbers as (M/8, K, rows, columns) packs."""
    num_aps, num_ues, rows, columns = matrices.shape
    packed, numbers = (
        empty((block_count(num_aps), num_ues, rows, columns)),
        np.ascontiguousarray(matrices),
    )
    stride = 2 * num_ues * rows * columns
    for b in range(len(packed)):
        to_lanes(packed[b], numbers, b * WIDTH * stride, stride, lane_count(num_aps, b))
    return packed


@helper
def unpack_links(out: Array, packed: Packs) -> None:
    """The inverse of `pack_links`, written into `out`."""
    stride = 2 * out.size // len(out)
    for b in range(len(packed)):
        from_lanes(out, packed[b], b * WIDTH * stride, stride, lane_count(len(out), b))
