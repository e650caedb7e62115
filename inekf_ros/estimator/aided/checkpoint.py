"""Saves all that can change in the estimator, and restores it in place.

A checkpoint follows every attribute, item and element from its roots, so a new list, set or nested
object is saved without being registered. Anything that it cannot save raises a TypeError. A class
opts out explicitly, with tuples of attribute names:

    not_rewound  keep their current value through a rewind
    immutable    are rewound, but only ever replaced, so their contents need no copy
"""

from collections import deque
from collections.abc import Iterable, Iterator
from enum import Enum
from functools import cache
from pathlib import PurePath
from typing import Any, NamedTuple

import numpy as np

from inekf_ros.sync import queue
from inekf_ros.sync.queue import Queue

_VALUE_TYPES = (int, float, complex, str, bytes, slice, range, Enum, PurePath, np.number, np.bool_)
# The usual ones, which a set lookup recognises faster than `isinstance`.
_COMMON_VALUE_TYPES = frozenset({type(None), bool, int, float, str, slice, np.float64, np.bool_})


class Snapshot(NamedTuple):
    buffers: bytes
    queues: list[tuple[Queue, np.ndarray, np.ndarray, np.ndarray]]  # with indices, stamps and rows
    contents: list[tuple[Any, Any]]  # each mutable object, with a shallow copy of its contents


class Checkpointer:
    """Restoring in place keeps every reference valid, including those of compiled code."""

    def __init__(self, roots: Iterable[Any]) -> None:
        # Tuples of arrays and records never change their structure, so they are searched only once.
        self._buffers: list[np.ndarray] = []  # views of their bytes
        self._queues: list[Queue] = []
        self._objects: list[Any] = []
        for root in roots:
            self._add_root(root)
        self.save()  # so that what cannot be saved fails now, and not at the first measurement

    def save(self) -> Snapshot:
        buffers = b"".join(self._buffers)  # type: ignore[arg-type]
        return Snapshot(buffers, [*self._waiting_rows()], _copy_contents(self._objects))

    def restore(self, snapshot: Snapshot) -> None:
        saved, start = np.frombuffer(snapshot.buffers, np.uint8), 0
        for buffer in self._buffers:
            buffer[:] = saved[start : start + len(buffer)]
            start += len(buffer)
        for waiting, indices, stamps, rows in snapshot.queues:
            waiting.stamps[indices], waiting.rows[indices] = stamps, rows
        for target, contents in snapshot.contents:
            _restore_contents(target, contents)

    def _add_root(self, root: Any) -> None:
        if isinstance(root, Queue):  # it is large, so only the rows that are waiting are saved
            self._queues.append(root)
            self._add_root(root.span)
        elif isinstance(root, tuple):
            for item in root:
                self._add_root(item)
        elif isinstance(root, np.void):  # a record is a view of an array
            self._add_root(root.base)
        elif isinstance(root, np.ndarray) and root.flags.c_contiguous and not root.dtype.hasobject:
            if root.size and root.flags.writeable:
                self._buffers.append(np.asarray(root).reshape(-1).view(np.uint8))
        else:
            self._objects.append(root)

    def _waiting_rows(self) -> Iterator[tuple[Queue, np.ndarray, np.ndarray, np.ndarray]]:
        for waiting in self._queues:
            if size := queue.size(waiting):
                indices = (waiting.span.first + np.arange(size)) % len(waiting.stamps)
                yield waiting, indices, waiting.stamps[indices], waiting.rows[indices]


def _copy_contents(roots: list[Any]) -> list[tuple[Any, Any]]:
    """Each mutable object that can be reached from the roots, with a copy of its contents."""
    saved: dict[int, tuple[Any, Any]] = {}
    found = roots.copy()
    for value in found:  # which grows meanwhile
        cls: type = type(value)
        if cls in _COMMON_VALUE_TYPES or id(value) in saved:
            continue
        kind, not_rewound, immutable = _classify(cls)
        if kind == "object":
            attributes = vars(value).copy()
            for name in not_rewound:
                attributes.pop(name, None)
            saved[id(value)] = value, attributes
            if immutable:
                attributes = {k: v for k, v in attributes.items() if k not in immutable}
            found += attributes.values()
        elif kind == "array" and not value.dtype.hasobject:
            if value.flags.writeable:
                saved[id(value)] = value, value.copy()
        elif kind == "tuple":
            found += value
        elif kind == "container":
            saved[id(value)] = value, value.copy()
            found += value.values() if isinstance(value, dict) else value
        elif kind != "value":
            raise TypeError(
                f"A checkpoint cannot save a {cls.__qualname__}. Keep this state in plain "
                "objects, containers or numeric arrays, or list its attribute in `not_rewound`."
            )
    return [*saved.values()]


def _restore_contents(target: Any, contents: Any) -> None:
    if isinstance(target, np.ndarray):
        target[...] = contents
    elif isinstance(target, list | deque):
        target.clear()
        target.extend(contents)
    elif isinstance(target, dict | set):
        target.clear()
        target.update(contents)
    else:
        cls: type = type(target)
        attributes, (_, not_rewound, _) = vars(target), _classify(cls)
        for name in attributes.keys() - contents.keys() - not_rewound:
            del attributes[name]
        attributes.update(contents)


@cache
def _classify(cls: type) -> tuple[str, frozenset[str], frozenset[str]]:
    """How its instances are saved, and the attributes that are `not_rewound` and `immutable`."""

    def declared(name: str) -> frozenset[str]:
        return frozenset(
            attribute for base in cls.__mro__ for attribute in vars(base).get(name, ())
        )

    if issubclass(cls, _VALUE_TYPES):
        kind = "value"
    elif issubclass(cls, np.ndarray):
        kind = "array"
    elif issubclass(cls, tuple | frozenset):
        kind = "tuple"
    elif issubclass(cls, list | deque | dict | set):
        kind = "container"
    elif cls.__new__ is object.__new__ and cls.__dictoffset__ and not declared("__slots__"):
        kind = "object"  # all its state is in its `__dict__`
    else:  # such as a function, a generator or a file
        kind = "opaque"
    return kind, declared("not_rewound"), declared("immutable")
