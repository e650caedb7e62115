"""Read chosen fields from a serialised message without deserialising all of it.

The first message is parsed once, with bounds checks, to find the fields' offsets. A later message
with the same lengths and names has the same layout, and costs only one comparison.
"""

import struct
from collections.abc import Callable, Iterable, Sequence
from typing import Generic, TypeVar

from inekf_ros.messages.schema import NUMBERS, SEQUENCE, STRINGS, Field, Schema, Step

# In one message. An array of bytes, or of numbers that are not read, counts as one field.
MAX_FIELDS = 100_000
_MAX_CACHED_SIZES = 32  # distinct message sizes whose layouts are kept, per topic
_MAX_LAYOUTS_PER_SIZE = 8
_CDR_BYTE_ORDERS = {b"\0\0": ">", b"\0\1": "<"}
_SIZES = {code: struct.calcsize("<" + code) for code in NUMBERS.values()}

Unpack = Callable[[bytes], tuple]
_Wanted = list[tuple[str, Sequence[Step]]]  # each path, with its remaining steps
_Bound = TypeVar("_Bound")


class DamagedMessage(Exception):
    """The bytes are not a valid message of this type."""


class MessageLayout:
    """The byte offsets of the fields at ``paths`` in ``data``.

    A path through an array selects from every element. A path that ends at a nested message selects
    all its fields, and one that ends at a sequence of messages gives its length.
    """

    def __init__(self, schema: Schema, paths: dict[str, Sequence[Step]], data: bytes) -> None:
        self._schema, self._data, self._budget = schema, data, MAX_FIELDS
        self._numbers: dict[str, list[tuple[int, int, str]]] = {path: [] for path in paths}
        self._texts: dict[str, list[str]] = {path: [] for path in paths}
        self._guards: list[tuple[int, int, str]] = []
        self._order, self._position = "<", 0
        if not schema.ros1:
            self._order = _CDR_BYTE_ORDERS.get(bytes(data[:2]), "")
            if not self._order:
                raise DamagedMessage("it has no CDR header")
            self._guards.append((self._take(4), 2, "s"))
        self._walk_message(schema.name, list(paths.items()))
        self.guard = self._unpacker(self._guards)
        self.guarded = self.guard(data)

    def numbers(self, path: str) -> Unpack:
        """A function that unpacks the numbers at ``path`` from any message with this layout."""
        return self._unpacker(self._numbers.get(path, ()))

    def count(self, path: str) -> int:
        return sum(count for _, count, _ in self._numbers[path])

    def span(self, path: str) -> slice:
        """The byte range of the single array of numbers at ``path``."""
        for start, count, code in self._numbers[path]:
            return slice(start, start + count * _SIZES[code])
        return slice(0)

    def texts(self, path: str) -> tuple[str, ...]:
        return tuple(self._texts.get(path, ()))

    def _unpacker(self, spans: Iterable[tuple[int, int, str]]) -> Unpack:
        parts, end = [self._order], 0
        for start, count, code in spans:
            parts.append(f"{start - end}x{count}{code}")
            end = start + count * _SIZES.get(code, 1)
        return struct.Struct("".join(parts)).unpack_from

    def _walk_message(self, type_name: str, wanted: _Wanted) -> None:
        for field in self._schema.types[type_name]:
            self._walk_field(field, [w for w in wanted if not w[1] or w[1][0].field is field])

    def _walk_field(self, field: Field, wanted: _Wanted) -> None:
        count = 1 if field.length is None else field.length
        if field.length == SEQUENCE:
            count = self._take_length()
        if field.type in NUMBERS:
            self._take_numbers(NUMBERS[field.type], count, wanted)
            return
        if field.length == SEQUENCE and field.type not in STRINGS:
            counted = [w for w in wanted if len(w[1]) == 1 and w[1][0].is_array]
            for path, _ in counted:
                self._numbers[path].append((self._position - 4, 1, "I"))
            wanted = [w for w in wanted if w not in counted]
        self._spend(count)
        for i in range(count):
            inner = [(p, s[1:]) for p, s in wanted if not s or s[0].element in (None, i)]
            if field.type in STRINGS:
                self._take_string(4 if field.type == "wstring" else 1, inner)
            else:
                self._walk_message(field.type, inner)

    def _take_numbers(self, code: str, count: int, wanted: _Wanted) -> None:
        self._spend(count if wanted and code != "B" else 1)
        if not count:  # an empty sequence is not aligned
            return
        size = _SIZES[code]
        start = self._take(count * size, size)
        for path, steps in wanted:
            element = steps[0].element if steps else None
            if element is None:
                self._numbers[path].append((start, count, code))
            elif element < count:
                self._numbers[path].append((start + element * size, 1, code))

    def _take_string(self, character_size: int, wanted: _Wanted) -> None:
        size = self._take_length() * character_size
        start = self._take(size)
        if wanted:
            self._guards[-1] = (start - 4, size + 4, "s")
            text = bytes(self._data[start : start + size]).rstrip(b"\0").decode(errors="replace")
            for path, _ in wanted:
                self._texts[path].append(text)

    def _take_length(self) -> int:
        start = self._take(4, 4)
        self._guards.append((start, 4, "s"))
        return struct.unpack_from(self._order + "I", self._data, start)[0]

    def _take(self, size: int, alignment: int = 1) -> int:
        start = self._position
        if not self._schema.ros1:
            start += (4 - start) % alignment  # CDR aligns from the end of its 4-byte header
        self._position = start + size
        if self._position > len(self._data):
            raise DamagedMessage("it is truncated")
        return start

    def _spend(self, fields: int) -> None:
        self._budget -= max(fields, 1)
        if self._budget < 0:
            raise DamagedMessage(f"it holds more than {MAX_FIELDS} fields")


class Layouts(Generic[_Bound]):
    """Caches the result of ``bind`` for the most recent layouts on a topic."""

    def __init__(
        self, schema: Schema, paths: Iterable[str], bind: Callable[[MessageLayout], _Bound]
    ) -> None:
        self._schema, self._bind = schema, bind
        self._paths: dict[str, Sequence[Step]] = {path: schema.resolve(path) for path in paths}
        self._by_size: dict[int, list[tuple[Unpack, tuple, _Bound]]] = {}

    def find(self, data: bytes) -> _Bound:
        """The result of ``bind`` for this message's layout. Raises DamagedMessage."""
        for guard, guarded, bound in self._by_size.get(len(data), ()):
            if guard(data) == guarded:
                return bound
        layout = MessageLayout(self._schema, self._paths, data)
        bound = self._bind(layout)
        if len(self._by_size) >= _MAX_CACHED_SIZES:
            self._by_size.clear()
        known = self._by_size.setdefault(len(data), [])
        known.insert(0, (layout.guard, layout.guarded, bound))
        del known[_MAX_LAYOUTS_PER_SIZE:]
        return bound


def layout_of(schema: Schema, paths: Iterable[str], data: bytes) -> MessageLayout:
    """The layout of a single message."""
    return MessageLayout(schema, {path: schema.resolve(path) for path in paths}, data)
