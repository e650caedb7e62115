"""The input buffer: one row for each sample, in the order of arrival.

Python packs rows with `struct`, which is far quicker than passing arrays to compiled code. A result
does not depend on how many rows are processed at once.
"""

import math
import struct
from collections.abc import Callable, Sequence
from operator import itemgetter
from typing import NamedTuple

import numpy as np

LENGTH = 1024  # rows
KIND, STAMP, VALUES = range(3)  # columns; the first two hold int64
IMU, JOINTS, CONTACTS, RESET = range(4)  # kinds

Picker = Callable[[Sequence[float]], Sequence[float]]

_MOST_ORDERS = 64  # of names that are cached, in case a driver shuffles them


class InputBuffer(NamedTuple):
    rows: np.ndarray
    integers: np.ndarray  # the same bytes


def new_buffer(most_values: int) -> InputBuffer:
    rows = np.zeros((LENGTH, VALUES + most_values))
    return InputBuffer(rows, rows.view(np.int64))


def packer(values: int) -> Callable[..., None]:
    """``pack(buffer, byte offset, kind, stamp, *values)``."""
    return struct.Struct(f"qq{values}d").pack_into


class NameOrder:
    """Puts named values in the order of ``wanted``, with NaN for those that are absent."""

    def __init__(self, wanted: Sequence[str]) -> None:
        self.wanted = tuple(wanted)
        self._pickers: dict[tuple[str, ...], Picker | None] = {}
        self.unknown: tuple[str, ...] = ()  # names that were given and are not wanted

    def picker(self, names: tuple[str, ...]) -> Picker | None:
        """None where the names are in order already."""
        try:
            return self._pickers[names]
        except KeyError:
            if len(self._pickers) == _MOST_ORDERS:
                self._pickers.clear()
            return self._pickers.setdefault(names, self._new_picker(names))

    def _new_picker(self, names: tuple[str, ...]) -> Picker | None:
        if names == self.wanted:
            return None
        index = {name: k for k, name in enumerate(names)}
        self.unknown = tuple(name for name in index if name and name not in self.wanted)
        places = [index.get(name, len(names)) for name in self.wanted]
        if len(places) > 1 and len(names) not in places:
            return itemgetter(*places)
        return lambda values: [values[k] if k < len(names) else math.nan for k in places]
