"""Short code for indexing arrays, which is most of what kernels do.

numba's own code for `a[i, j]` copies the array's description and wraps negative indices around.
Leaving both out makes kernels compile sooner and run faster. **So a kernel must never use a
negative index on an array.** With NUMBA_BOUNDSCHECK=1, numba's own code is used.
"""

from typing import Any

import numba
from numba import types
from numba.core import cgutils
from numba.core.compiler_machinery import register_pass
from numba.core.lowering import Lower
from numba.core.typed_passes import NativeLowering
from numba.np.arrayobj import load_item, store_item


class _DirectIndexing(Lower):  # type: ignore[misc]
    def pre_lower(self) -> None:
        super().pre_lower()
        # Most loops run a handful of times. Unrolled, they run and compile more slowly.
        if not hasattr(self.func_ir.func_id.func, "has_long_loops"):
            self.function.attributes.add("optsize")

    def lower_getitem(self, resty: Any, expr: Any, value: Any, index: Any, signature: Any) -> Any:
        kind, indices = self.typeof(value.name), self._whole_indices(value, index)
        if not indices:
            return super().lower_getitem(resty, expr, value, index, signature)
        array, given = self.loadvar(value.name), signature.return_type
        pointer = self._address(kind, array, indices)
        if len(indices) == kind.ndim:
            item = load_item(self.context, self.builder, kind, pointer)
        else:
            item = self._view(kind, array, given, pointer)
            self.incref(given, item)
        return self.context.cast(self.builder, item, given, resty)

    def lower_setitem(self, target_var: Any, index_var: Any, value_var: Any, signature: Any) -> Any:
        kind, indices = self.typeof(target_var.name), self._whole_indices(target_var, index_var)
        if not indices or len(indices) < kind.ndim:
            return super().lower_setitem(target_var, index_var, value_var, signature)
        given = self.loadvar(value_var.name), self.typeof(value_var.name)
        item = self.context.cast(self.builder, *given, kind.dtype)
        pointer = self._address(kind, self.loadvar(target_var.name), indices)
        return store_item(self.context, self.builder, kind, item, pointer)

    def lower_expr(self, resty: Any, expr: Any) -> Any:
        if expr.op == "getattr" and expr.attr == "shape":
            kind = self.typeof(expr.value.name)
            if isinstance(kind, types.Array) and resty == types.UniTuple(types.intp, kind.ndim):
                return self._field(kind, self.loadvar(expr.value.name), "shape")
        return super().lower_expr(resty, expr)

    def _whole_indices(self, array: Any, index: Any) -> list[Any]:
        """The indices, if they are whole numbers and the array is contiguous."""
        kind, index_kind = self.typeof(array.name), self.typeof(index.name)
        is_tuple = isinstance(index_kind, types.BaseTuple)
        kinds = list(index_kind) if is_tuple else [index_kind]
        if numba.config.BOUNDSCHECK or not isinstance(kind, types.Array) or kind.layout != "C":
            return []
        if not all(isinstance(each, types.Integer) for each in kinds):
            return []
        value = self.loadvar(index.name)
        values = cgutils.unpack_tuple(self.builder, value, len(kinds)) if is_tuple else [value]
        pairs = zip(values, kinds, strict=True)
        return [self.context.cast(self.builder, *pair, types.intp) for pair in pairs]

    def _field(self, kind: Any, array: Any, name: str, *within: int) -> Any:
        place = self.context.data_model_manager[kind].get_field_position(name)
        return self.builder.extract_value(array, [place, *within])

    def _address(self, kind: Any, array: Any, indices: list[Any]) -> Any:
        offset = indices[0]
        for axis in range(1, kind.ndim):
            offset = self.builder.mul(offset, self._field(kind, array, "shape", axis))
            if axis < len(indices):
                offset = self.builder.add(offset, indices[axis])
        return self.builder.gep(self._field(kind, array, "data"), [offset], inbounds=True)

    def _view(self, kind: Any, array: Any, view_kind: Any, pointer: Any) -> Any:
        """The array of type `view_kind` at `pointer`, which has the last axes of `array`."""
        model, builder = self.context.data_model_manager[view_kind], self.builder
        view, count = model.get_value_type()(None), cgutils.intp_t(1)
        for axis in range(view_kind.ndim):
            for name in ("strides", "shape"):
                length = self._field(kind, array, name, kind.ndim - view_kind.ndim + axis)
                view = builder.insert_value(view, length, [model.get_field_position(name), axis])
            count = builder.mul(count, length)
        shared = {name: self._field(kind, array, name) for name in ("meminfo", "itemsize")}
        for name, value in (shared | {"nitems": count, "data": pointer}).items():
            view = builder.insert_value(view, value, model.get_field_position(name))
        return view


@register_pass(mutates_CFG=True, analysis_only=False)
class DirectLowering(NativeLowering):  # type: ignore[misc]
    """numba's pass from its own form of a function to LLVM's, with that indexing."""

    _name = "cfenv_direct_lowering"
    lowering_class = _DirectIndexing
