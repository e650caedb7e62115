"""Mutable records that kernels can use: declare the fields as annotations, then call `new`."""

from collections.abc import Sequence
from typing import Any, TypeVar, get_type_hints

import numpy as np

from inekf_ros.kernels.jit import COMPILED

_R = TypeVar("_R", bound="Record")


class Record:
    """Fields are `float`, `int`, `bool`, `Vec` or `Mat`, and start at zero.

    Compiled, a record is a row of a NumPy record array. Interpreted, it is a plain object, whose
    attributes Python reads much faster.
    """

    @classmethod
    def table(cls: type[_R], rows: Sequence[dict[str, Any]]) -> Sequence[_R]:
        dtype = _dtype(cls)
        array = np.zeros(len(rows), dtype)
        for index, fields in enumerate(rows):
            for name, value in fields.items():
                array[name][index] = value
        if COMPILED:
            return array.view(np.recarray)  # type: ignore[return-value]
        records = [cls() for _ in rows]
        for record, row in zip(records, array, strict=True):
            vars(record).update(zip(dtype.names or (), row.tolist(), strict=True))
        return records

    @classmethod
    def new(cls: type[_R], **fields: Any) -> _R:
        return cls.table([fields])[0]


def _dtype(cls: type) -> np.dtype:
    scalars = {float: "f8", int: "i8", bool: "?"}
    fields = [
        (name, scalars[kind]) if kind in scalars else (name, "f8", kind.__metadata__[0])
        for name, kind in get_type_hints(cls, include_extras=True).items()
    ]
    hidden = [field[0] for field in fields if hasattr(np.record, field[0])]
    assert not hidden, f"NumPy's own attributes would hide the fields {hidden}"
    return np.dtype(fields, align=True)
