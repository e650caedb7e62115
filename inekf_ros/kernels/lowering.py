"""Emits short LLVM IR for the commonest statements of kernels: calls, indexing and squares.

numba's general code for each is several times as long, which costs time both to emit and to
optimise. Anything else is left to numba. This file uses numba's internals.
"""

import operator
from collections.abc import Callable
from typing import Any

from numba.core import cgutils, types
from numba.core.compiler_machinery import register_pass
from numba.core.lowering import Lower
from numba.core.typed_passes import NativeLowering
from numba.np.arrayobj import load_item, store_item


class _KernelLower(Lower):
    def lower_getitem(self, resty: Any, expr: Any, value: Any, index: Any, signature: Any) -> Any:
        kind, indices = self.typeof(value.name), self._indices(value, index)
        if indices is None:
            return super().lower_getitem(resty, expr, value, index, signature)
        array = self.loadvar(value.name)
        address = self._address(kind, array, indices)
        if len(indices) == kind.ndim:
            item = load_item(self.context, self.builder, kind, address)
        else:
            item = self._view(kind, array, address, signature.return_type)
        return self.context.cast(self.builder, item, signature.return_type, resty)

    def lower_setitem(self, target_var: Any, index_var: Any, value_var: Any, signature: Any) -> Any:
        kind, item_kind = self.typeof(target_var.name), self.typeof(value_var.name)
        indices = self._indices(target_var, index_var)
        if indices is None or len(indices) < kind.ndim or not isinstance(item_kind, types.Number):
            return super().lower_setitem(target_var, index_var, value_var, signature)
        item = self.context.cast(self.builder, self.loadvar(value_var.name), item_kind, kind.dtype)
        address = self._address(kind, self.loadvar(target_var.name), indices)
        return store_item(self.context, self.builder, kind, item, address)

    def lower_binop(self, resty: Any, expr: Any, op: Any) -> Any:
        is_square = op is operator.pow and type(expr.static_rhs) is int and expr.static_rhs == 2
        if is_square and self.typeof(expr.lhs.name) == resty == types.float64:
            base = self.loadvar(expr.lhs.name)
            return self.builder.fmul(base, base)
        return super().lower_binop(resty, expr, op)

    def _indices(self, array: Any, index: Any) -> list[Any] | None:
        """None unless integers index a C-contiguous array."""
        kind, index_kind = self.typeof(array.name), self.typeof(index.name)
        is_tuple = isinstance(index_kind, types.BaseTuple)
        kinds = {types.unliteral(item) for item in (index_kind if is_tuple else [index_kind])}
        is_contiguous = isinstance(kind, types.Array) and kind.layout == "C"
        if not is_contiguous or kinds != {types.intp} or self.context.enable_boundscheck:
            return None
        value = self.loadvar(index.name)
        return cgutils.unpack_tuple(self.builder, value) if is_tuple else [value]

    def _address(self, kind: Any, array: Any, indices: list[Any]) -> Any:
        builder, model = self.builder, self.context.data_model_manager[kind]
        offset = None
        for axis in range(kind.ndim):
            size = builder.extract_value(array, [model.get_field_position("shape"), axis])
            if offset is not None:
                offset = builder.mul(offset, size)
            if axis < len(indices):
                index = indices[axis]
                is_from_end = builder.icmp_signed("<", index, index.type(0))
                index = builder.select(is_from_end, builder.add(index, size), index)
                offset = index if offset is None else builder.add(offset, index)
        return builder.gep(model.get(builder, array, "data"), [offset])

    def _view(self, kind: Any, array: Any, address: Any, view_kind: Any) -> Any:
        """The last axes of an array, from ``address`` on."""
        builder, models = self.builder, self.context.data_model_manager
        model, position = models[view_kind], models[view_kind].get_field_position
        view = model.set(builder, model.get_value_type()(None), address, "data")
        view = model.set(builder, view, models[kind].get(builder, array, "itemsize"), "itemsize")
        count = cgutils.intp_t(1)
        for axis, source in enumerate(range(kind.ndim - view_kind.ndim, kind.ndim)):
            size = builder.extract_value(array, [position("shape"), source])
            stride = builder.extract_value(array, [position("strides"), source])
            view = builder.insert_value(view, size, [position("shape"), axis])
            view = builder.insert_value(view, stride, [position("strides"), axis])
            count = builder.mul(count, size)
        return model.set(builder, view, count, "nitems")


@register_pass(mutates_CFG=True, analysis_only=False)
class KernelLowering(NativeLowering):
    _name = "kernel_lowering"
    lowering_class = _KernelLower


def kernel_call(descriptor: Any, library: Any) -> Callable[..., Any]:
    """The call of a kernel that returns no `Optional`. An exception goes straight to the caller."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        callee = context.declare_function(builder.module, descriptor)
        result = cgutils.alloca_once(builder, callee.args[0].type.pointee)
        exception = builder.function.args[1]
        arguments = context.get_arg_packer(descriptor.argtypes).as_arguments(builder, values)
        status = builder.call(callee, [result, exception, *arguments])
        with cgutils.if_unlikely(builder, builder.icmp_signed("!=", status, status.type(0))):
            builder.ret(status)
        context.add_linking_libs([library])
        return context.get_returned_value(builder, descriptor.restype, builder.load(result))

    return emit
