"""Passes a nested NamedTuple of arrays to compiled functions as one pointer.

numba converts every argument at each call from Python, and copies a tuple field by field at each
call between compiled functions. For a whole filter either takes longer than a step. So the nested
NamedTuple is converted once, into a buffer, and a field is loaded from there where it is used.
This file uses numba's internals.
"""

import ctypes
from typing import Any

import numba
import numpy as np
from numba import types
from numba.core import cgutils
from numba.core.imputils import lower_getattr_generic
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import NativeValue, models, register_model, unbox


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


def pin(memory: Any) -> tuple[Address, Pinned]:
    """The argument that stands for ``memory``, and its numba type."""
    buffer = _native(memory)
    address = Address(ctypes.addressof(buffer))
    address.owners = (buffer, memory)
    return address, Pinned(numba.typeof(memory))


def _native(value: Any) -> Any:
    """A tuple, array, record or scalar, laid out as in numba's data model."""
    if isinstance(value, tuple):
        items = [_native(item) for item in value]
        fields = [(f"item{k}", type(item)) for k, item in enumerate(items)]
        return type("Tuple", (ctypes.Structure,), {"_fields_": fields})(*items)
    if isinstance(value, np.ndarray):
        owners = (0, 0)  # numba's reference count and Python object, which kernels never use
        words = (*owners, value.size, value.itemsize, value.ctypes.data)
        words += value.shape + value.strides
        return (ctypes.c_ssize_t * len(words))(*words)
    if isinstance(value, np.void):
        return ctypes.c_void_p(np.frombuffer(value.data, np.uint8).ctypes.data)
    return np.ctypeslib.as_ctypes_type(np.asarray(value).dtype)(value)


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
