"""Passes a nested NamedTuple of arrays to compiled functions as one pointer.

numba converts every argument at each call from Python, and copies a tuple field by field at each
call between compiled functions. For a whole filter either takes longer than a step. So the nested
NamedTuple is converted once, into a buffer, and a field is loaded from there where it is used.
This file uses numba's internals.
"""

from typing import Any

import numba
import numpy as np
from numba import types
from numba.core import cgutils
from numba.core.imputils import lower_getattr_generic
from numba.core.registry import cpu_target
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import NativeValue, intrinsic, models, register_model, unbox


class Pinned(types.Type):
    """A pointer to a NamedTuple in native form."""

    def __init__(self, contents: Any) -> None:
        self.contents = contents
        super().__init__(f"Pinned({contents.instance_class.__name__})")

    @property
    def key(self) -> Any:
        return self.contents

    def field(self, name: str) -> Any:
        kind = self.contents.types[self.contents.fields.index(name)]
        return Pinned(kind) if isinstance(kind, types.BaseNamedTuple) else kind


class Address(int):
    """How Python passes a `Pinned`. It keeps alive what it points to."""

    owners: tuple[Any, ...]


def pin(memory: Any, compiled_copy_native: Any) -> tuple[Address, Pinned]:
    """The argument that stands for ``memory``, and its numba type."""
    kind = numba.typeof(memory)
    context = cpu_target.target_context
    context.refresh()
    buffer = np.zeros(context.get_abi_sizeof(context.get_value_type(kind)) // 8 + 1)
    compiled_copy_native(memory, buffer.ctypes.data)
    address = Address(buffer.ctypes.data)
    address.owners = (buffer, memory)
    return address, Pinned(kind)


def copy_native(memory: Any, address: int) -> None:
    _store(memory, address)  # type: ignore[call-arg]


@intrinsic
def _store(typing_context: Any, memory: Any, address: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[0], builder.inttoptr(values[1], values[0].type.as_pointer()))
        return context.get_dummy_value()

    return types.none(memory, address), emit


@register_model(Pinned)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Pinned) -> None:
        super().__init__(manager, kind, manager[kind.contents].get_value_type().as_pointer())


@unbox(Pinned)
def _unbox(kind: Pinned, address: Any, c: Any) -> NativeValue:
    pointer = c.pyapi.long_as_voidptr(address)
    return NativeValue(c.builder.bitcast(pointer, c.context.get_value_type(kind)))


@infer_getattr
class _Fields(AttributeTemplate):
    key = Pinned

    def generic_resolve(self, kind: Pinned, name: str) -> Any:  # type: ignore[override]
        return kind.field(name) if name in kind.contents.fields else None


@lower_getattr_generic(Pinned)
def _fetch(context: Any, builder: Any, kind: Pinned, pointer: Any, name: str) -> Any:
    field = cgutils.gep_inbounds(builder, pointer, 0, kind.contents.fields.index(name))
    if isinstance(kind.field(name), Pinned):
        return field
    value = builder.load(field)
    value.set_metadata("invariant.load", builder.module.add_metadata([]))
    return value
