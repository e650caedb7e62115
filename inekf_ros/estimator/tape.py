"""Writes samples onto the tape, each value in its own column whatever order the caller has."""

import math
import struct
from collections.abc import Callable, Sequence
from operator import itemgetter

Picker = Callable[[Sequence[float]], Sequence[float]]

_MOST_ORDERS = 64


class Columns:
    """Puts named values in the order of ``wanted``, with NaN for those that are absent."""

    def __init__(self, wanted: Sequence[str]) -> None:
        self._wanted = tuple(wanted)
        self._pickers: dict[tuple[str, ...], Picker | None] = {}
        self.strangers: tuple[str, ...] = ()  # names that came and are not wanted

    def picker(self, names: tuple[str, ...]) -> Picker | None:
        """None where the names are in order already."""
        try:
            return self._pickers[names]
        except KeyError:
            if len(self._pickers) == _MOST_ORDERS:
                self._pickers.clear()
            return self._pickers.setdefault(names, self._new_picker(names))

    def _new_picker(self, names: tuple[str, ...]) -> Picker | None:
        if names == self._wanted:
            return None
        index = {name: k for k, name in enumerate(names)}
        self.strangers = tuple(name for name in index if name and name not in self._wanted)
        places = [index.get(name, len(names)) for name in self._wanted]
        if len(places) > 1 and len(names) not in places:
            return itemgetter(*places)
        return lambda values: [values[k] if k < len(names) else math.nan for k in places]


def packer(values: int) -> Callable[..., None]:
    """``pack(tape, byte offset, kind, stamp, *values)``."""
    return struct.Struct(f"qq{values}d").pack_into
