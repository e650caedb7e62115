"""The compiled bodies of small.py: vectors and matrices as tuples, their arithmetic unrolled.

Each body is written once over `Scalar`, whose arithmetic emits instructions in place, so no
operator needs a numba function of its own. This file uses numba's internals.
"""

import operator
from collections import namedtuple
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.imputils import lower_builtin, lower_getattr
from numba.core.typing.templates import (
    AbstractTemplate,
    AttributeTemplate,
    infer_getattr,
    infer_global,
)
from numba.extending import type_callable

from inekf_ros.kernels import blocks, small
from inekf_ros.kernels.jit import OPTIONS

Vec3 = namedtuple("Vec3", "x y z")
Mat3 = namedtuple("Mat3", "xx xy xz yx yy yz zx zy zz")
VEC = types.NamedUniTuple(types.float64, 3, Vec3)
MAT = types.NamedUniTuple(types.float64, 9, Mat3)
REAL = types.float64
_TUPLE_OF_NDIM = {1: VEC, 2: MAT}


class Scalar:
    """A float64, or a vector of them side by side, in the function being compiled."""

    def __init__(self, builder: Any, value: Any) -> None:
        self.builder, self.value = builder, value

    def _emit(self, instruction: Callable[..., Any], other: Any) -> Any:
        if not isinstance(other, Scalar):
            return NotImplemented
        return Scalar(
            self.builder, instruction(self.value, other.value, flags=sorted(OPTIONS["fastmath"]))
        )

    def __add__(self, other: Any) -> Any:
        return self._emit(self.builder.fadd, other)

    def __sub__(self, other: Any) -> Any:
        return self._emit(self.builder.fsub, other)

    def __mul__(self, other: Any) -> Any:
        return self._emit(self.builder.fmul, other)

    def __truediv__(self, other: Any) -> Any:
        return self._emit(self.builder.fdiv, other)

    def __neg__(self) -> "Scalar":
        return Scalar(self.builder, self.builder.fneg(self.value))


def _unpack(builder: Any, kind: Any, value: Any) -> Any:
    if kind == REAL:
        return Scalar(builder, value)
    scalars = np.array([Scalar(builder, item) for item in _items(builder, value)])
    return scalars.reshape(3, 3) if kind == MAT else scalars


def _pack(builder: Any, result: Any) -> Any:
    if isinstance(result, Scalar):
        return result.value
    return _tuple(builder, [scalar.value for scalar in np.ravel(result)])


def _tuple(builder: Any, items: list[Any]) -> Any:
    value = cgutils.pack_array(builder, items)
    value.packed_items = items  # so that the next operation need not extract them
    return value


def _items(builder: Any, value: Any) -> list[Any]:
    return getattr(value, "packed_items", None) or cgutils.unpack_tuple(builder, value)


def _define(function: Any, result: Any, arguments: tuple[Any, ...]) -> None:
    """Compile ``function`` by running it on NumPy arrays of `Scalar`."""

    @infer_global(function)
    class _Typing(AbstractTemplate):
        def generic(self, given: Any, keywords: Any) -> Any:
            plain = tuple(REAL if isinstance(t, types.Integer) else t for t in given)
            return result(*arguments) if plain == arguments else None

    @lower_builtin(function, *arguments)
    def _(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        operands = [_unpack(builder, *pair) for pair in zip(arguments, values, strict=True)]
        return _pack(builder, function(*operands))


for _kind in (VEC, MAT):
    _define(operator.add, _kind, (_kind, _kind))
    _define(operator.sub, _kind, (_kind, _kind))
    _define(operator.neg, _kind, (_kind,))
    _define(operator.mul, _kind, (_kind, REAL))
    _define(operator.mul, _kind, (REAL, _kind))
    _define(operator.truediv, _kind, (_kind, REAL))
    _define(operator.matmul, _kind, (MAT, _kind))
_define(small.vec, VEC, (REAL,) * 3)
_define(small.mat, MAT, (REAL,) * 9)
_define(small.components, VEC, (VEC,))
_define(small.entries, MAT, (MAT,))
_define(small.outer, MAT, (VEC, VEC))
_define(small.dot, REAL, (VEC, VEC))


@infer_getattr
class _MatAttributes(AttributeTemplate):
    key = MAT

    def resolve_T(self, kind: Any) -> Any:
        return MAT


@lower_getattr(MAT, "T")
def _transpose(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    return _pack(builder, _unpack(builder, MAT, value).T)


def _addresses(context: Any, builder: Any, kind: Any, array: Any, *block: Any) -> list[Any]:
    """Of the entries of a vector or matrix: the array's first, or those from this corner on."""
    first, number = _member(context, builder, kind, array, "data"), cgutils.intp_t
    if kind.layout == "C":
        shape = _member(context, builder, kind, array, "shape") if kind.ndim == 2 else None
        steps = [builder.extract_value(shape, 1), number(1)] if shape else [number(1)]
    else:
        strides = cgutils.unpack_tuple(builder, _member(context, builder, kind, array, "strides"))
        steps = [builder.sdiv(stride, number(8)) for stride in strides]
    for index, step in zip(block, steps, strict=False):
        first = builder.gep(first, [builder.mul(index, step)])
    addresses = [first]
    for step in steps:
        starts, addresses = addresses, []
        for start in starts:
            second = builder.gep(start, [step])
            addresses += [start, second, builder.gep(second, [step])]
    return addresses


def _member(context: Any, builder: Any, kind: Any, array: Any, name: str) -> Any:
    return context.data_model_manager[kind].get(builder, array, name)


type_callable(small.get)(lambda _: lambda a: a if a in (VEC, MAT) else _TUPLE_OF_NDIM[a.ndim])
type_callable(blocks.block)(lambda _: lambda P, i, j: MAT)
type_callable(small.put)(lambda _: lambda array, a: _none_if(a == _TUPLE_OF_NDIM[array.ndim]))
type_callable(blocks.put_block)(lambda _: lambda P, i, j, M: _none_if(M == MAT))
type_callable(blocks.add_rows)(
    lambda _: lambda A, i, M, B, j: _none_if(M == MAT and A.layout == B.layout == "C")
)


def _none_if(arguments_fit: bool) -> Any:
    return types.none if arguments_fit else None


@lower_builtin(small.get, types.NamedUniTuple)
def _get_value(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return values[0]


@lower_builtin(small.get, types.Array)
@lower_builtin(blocks.block, types.Array, types.Integer, types.Integer)
def _get(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    addresses = _addresses(context, builder, signature.args[0], *values)
    return _tuple(builder, [builder.load(address) for address in addresses])


@lower_builtin(small.put, types.Array, types.NamedUniTuple)
@lower_builtin(blocks.put_block, types.Array, types.Integer, types.Integer, MAT)
def _put(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    addresses = _addresses(context, builder, signature.args[0], *values[:-1])
    for address, item in zip(addresses, _items(builder, values[-1]), strict=True):
        builder.store(item, address)
    return context.get_dummy_value()


@lower_builtin(blocks.add_rows, types.Array, types.Integer, MAT, types.Array, types.Integer)
def _add_rows(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    """Vectorised by hand: on rows this short, LLVM's own loop spends most of its time on checks."""
    A, B = (context.make_array(signature.args[k])(context, builder, values[k]) for k in (0, 3))
    lanes = ir.VectorType(ir.DoubleType(), blocks.LANES)
    number, first_lane = cgutils.intp_t, ir.VectorType(cgutils.int32_t, blocks.LANES)(None)
    width = builder.udiv(builder.extract_value(A.shape, 1), number(blocks.LANES))

    def spread(entry: Scalar) -> Scalar:
        vector = builder.insert_element(lanes(None), entry.value, number(0))
        return Scalar(builder, builder.shuffle_vector(vector, vector, first_lane))

    def addresses(array: Any, first_row: Any, column: Any) -> list[Any]:
        data = builder.bitcast(array.data, lanes.as_pointer())
        rows = [builder.add(first_row, number(k)) for k in range(3)]
        return [builder.gep(data, [builder.add(builder.mul(r, width), column)]) for r in rows]

    def load(pointers: list[Any]) -> np.ndarray:
        return np.array([Scalar(builder, builder.load(pointer, align=8)) for pointer in pointers])

    M = np.array([[spread(entry) for entry in row] for row in _unpack(builder, MAT, values[2])])
    with cgutils.for_range(builder, width) as loop:
        target, source = addresses(A, values[1], loop.index), addresses(B, values[4], loop.index)
        total, rows = load(target), load(source)
        for k in range(3):
            total = total + M[:, k] * rows[k]
        for pointer, result in zip(target, total, strict=True):
            builder.store(result.value, pointer, align=8)
    return context.get_dummy_value()
