"""Saves what changes in an estimator, and puts it back in place, where compiled code expects it."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from inekf_ros.estimator.memory import Memory
from inekf_ros.sync.queue import Queue

_NOT_STATE = ("settings", "buffer", "prediction", "output")


class Saver:
    """Of arrays, records and plain objects, whose attributes are copied one level deep."""

    def __init__(self, parts: Iterable[Any]) -> None:
        self._arrays: list[np.ndarray] = []
        self._objects: list[dict[str, Any]] = []
        self._queues: list[Queue] = []
        for part in parts:
            self._enlist(part)

    def save(self) -> Any:
        live = [np.arange(q.span.first, q.span.end) % len(q.stamps) for q in self._queues]
        return (
            [array.copy() for array in self._arrays],
            [_copied(attributes) for attributes in self._objects],
            [(at, q.stamps[at], q.rows[at]) for q, at in zip(self._queues, live, strict=True)],
        )

    def restore(self, saved: Any) -> None:
        arrays, objects, queues = saved
        for array, content in zip(self._arrays, arrays, strict=True):
            array[...] = content
        for attributes, content in zip(self._objects, objects, strict=True):
            attributes.update(_copied(content))
        for queue, (at, stamps, rows) in zip(self._queues, queues, strict=True):
            queue.stamps[at], queue.rows[at] = stamps, rows

    def _enlist(self, part: Any) -> None:
        if isinstance(part, Queue):  # only the few rows that wait are worth a copy
            self._queues.append(part)
            self._enlist(part.span)
        elif isinstance(part, tuple | list):
            for member in part:
                self._enlist(member)
        elif isinstance(part, np.ndarray | np.void):
            array = np.asarray(part.base if isinstance(part, np.void) else part)
            self._arrays.append(array.view(np.uint8) if array.dtype.names else array)
        else:
            self._objects.append(vars(part))


def changing_parts(memory: Memory) -> Iterator[Any]:
    return (part for name, part in memory._asdict().items() if name not in _NOT_STATE)


def _copied(attributes: dict[str, Any]) -> dict[str, Any]:
    return {k: v.copy() if type(v) in (np.ndarray, dict) else v for k, v in attributes.items()}
