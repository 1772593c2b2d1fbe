"""The numba type of our arrays of packs, with short code for `a[i, j]`.

Indexing is most of what a kernel does. **These arrays take no negative index**, as wrapping one
around would slow the innermost loops. With NUMBA_BOUNDSCHECK=1 they are indexed as any other.
"""

import operator
from collections.abc import Sequence

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Signature
from numba.extending import intrinsic, lower_builtin, models, register_model

from cfenv.kernels.packs import Lowering


class QuickArray(types.Array):  # type: ignore[misc]
    """An array without negative indices. It is declared unaligned, as a copied one may be."""

    def __init__(self, dtype: types.Type, ndim: int, layout: str = "C") -> None:
        super().__init__(
            dtype, ndim, layout, name=f"quick({dtype}, {ndim}, {layout})", aligned=False
        )

    def copy(
        self,
        dtype: types.Type | None = None,
        ndim: int | None = None,
        layout: str | None = None,
        readonly: bool | None = None,
    ) -> "QuickArray":
        """The type of a view, which numba asks for."""
        return QuickArray(dtype or self.dtype, ndim or self.ndim, layout or self.layout)


@intrinsic
def quick(_: object, array: types.Array) -> Lowering:
    """An array of plain numbers as a `QuickArray`, for an innermost loop."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, _: Signature, arguments: Sequence[ir.Value]
    ) -> ir.Value:
        context.nrt.incref(builder, array, arguments[0])
        return arguments[0]

    return QuickArray(array.dtype, array.ndim, array.layout)(array), generate


register_model(QuickArray)(models.ArrayModel)
_FIELDS = "meminfo", "parent", "nitems", "itemsize", "data", "shape", "strides"


def _field(builder: ir.IRBuilder, array: ir.Value, name: str, *within: int) -> ir.Value:
    return builder.extract_value(array, [_FIELDS.index(name), *within])


def _address(
    context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Sequence[ir.Value]
) -> ir.Value | None:
    """Where `array[index]` begins, for the first two arguments; None if numba must find that."""
    (kind, index_kind), (array, index) = signature.args[:2], arguments[:2]
    is_tuple = isinstance(index_kind, types.BaseTuple)
    kinds = list(index_kind) if is_tuple else [index_kind]
    is_plain = kind.layout == "C" and all(isinstance(each, types.Integer) for each in kinds)
    if context.enable_boundscheck or not is_plain:
        return None
    builder.function.attributes.add("optsize")  # See `packs._lowered`.
    values = cgutils.unpack_tuple(builder, index, len(kinds)) if is_tuple else [index]
    offset, *rest = (
        context.cast(builder, *pair, types.intp) for pair in zip(values, kinds, strict=True)
    )
    for axis in range(1, kind.ndim):
        offset = builder.mul(offset, _field(builder, array, "shape", axis))
        offset = builder.add(offset, rest[axis - 1]) if axis <= len(rest) else offset
    return builder.gep(_field(builder, array, "data"), [offset], inbounds=True)


def _as_numba_does(
    function: object,
    context: BaseContext,
    builder: ir.IRBuilder,
    signature: Signature,
    arguments: Sequence[ir.Value],
) -> ir.Value:
    own, *rest = signature.args
    usual = types.Array(own.dtype, own.ndim, own.layout, aligned=False)
    return context.get_function(function, signature.return_type(usual, *rest))(builder, arguments)


@lower_builtin(operator.getitem, QuickArray, types.Integer)
@lower_builtin(operator.getitem, QuickArray, types.BaseTuple)
def _get(
    context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Sequence[ir.Value]
) -> ir.Value:
    if (start := _address(context, builder, signature, arguments)) is None:
        return _as_numba_does(operator.getitem, context, builder, signature, arguments)
    kind, result, array = signature.args[0], signature.return_type, arguments[0]
    if not isinstance(result, types.Array):
        return builder.load(start, align=8)
    view, count = context.get_value_type(result)(None), cgutils.intp_t(1)
    for axis in range(result.ndim):
        for name in ("strides", "shape"):
            length = _field(builder, array, name, kind.ndim - result.ndim + axis)
            view = builder.insert_value(view, length, [_FIELDS.index(name), axis])
        count = builder.mul(count, length)
    shared = {name: _field(builder, array, name) for name in ("meminfo", "itemsize")}
    for name, value in (shared | {"nitems": count, "data": start}).items():
        view = builder.insert_value(view, value, _FIELDS.index(name))
    context.nrt.incref(builder, result, view)
    return view


@lower_builtin(operator.setitem, QuickArray, types.Integer, types.Any)
@lower_builtin(operator.setitem, QuickArray, types.BaseTuple, types.Any)
def _set(
    context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Sequence[ir.Value]
) -> ir.Value:
    kind, index, given = signature.args
    is_one = kind.ndim == (len(index) if isinstance(index, types.BaseTuple) else 1)
    if not is_one or (start := _address(context, builder, signature, arguments)) is None:
        return _as_numba_does(operator.setitem, context, builder, signature, arguments)
    builder.store(context.cast(builder, arguments[2], given, kind.dtype), start, align=8)
    return context.get_dummy_value()
