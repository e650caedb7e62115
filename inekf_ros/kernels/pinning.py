"""Hands a compiled function all its arrays at the cost of one.

At each call numba converts every argument to native form, which for a whole filter takes longer
than a step. So that is done once, into a buffer, and calls pass the buffer's address.
"""

from typing import Any

import numba
import numpy as np
from numba import types
from numba.core.registry import cpu_target
from numba.extending import NativeValue, intrinsic, models, register_model, unbox


class Pinned(types.NamedTuple):
    """A NamedTuple that Python passes as an `Address`."""


register_model(Pinned)(models.TupleModel)


class Address(int):
    """Keeps alive what it points to."""

    owners: tuple[Any, ...]


def pin(memory: Any, compiled_copy_native: Any) -> tuple[Address, Pinned]:
    kind = numba.typeof(memory)
    context = cpu_target.target_context
    context.refresh()
    buffer = np.zeros(context.get_abi_sizeof(context.get_value_type(kind)) // 8 + 1)
    compiled_copy_native(memory, buffer.ctypes.data)
    address = Address(buffer.ctypes.data)
    address.owners = (buffer, memory)
    return address, Pinned(kind.types, kind.instance_class)


def copy_native(memory: Any, address: int) -> None:
    _store(memory, address)  # type: ignore[call-arg]


@intrinsic
def _store(typing_context: Any, memory: Any, address: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[0], builder.inttoptr(values[1], values[0].type.as_pointer()))
        return context.get_dummy_value()

    return types.none(memory, address), emit


@unbox(Pinned)
def _load(kind: Pinned, address: Any, c: Any) -> NativeValue:
    pointer = c.pyapi.long_as_voidptr(address)
    native = c.context.get_value_type(kind).as_pointer()
    return NativeValue(c.builder.load(c.builder.bitcast(pointer, native)))
