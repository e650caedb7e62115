"""Samples that wait for the filter, in the order of their stamps."""

import math
from typing import NamedTuple

import numpy as np

from inekf_ros.kernels import blocks
from inekf_ros.kernels.jit import kernel
from inekf_ros.kernels.records import Record

NEVER = -(2**62)  # a stamp before all others
_CAPACITY = 2048  # rows: 1 s at 2 kHz. It must be a power of two


class Span(Record):
    first: int
    end: int


class Queue(NamedTuple):
    span: Span
    stamps: np.ndarray
    rows: np.ndarray  # NaN where a sample has no value


def new_queue(width: int) -> Queue:
    return Queue(Span.new(), np.zeros(_CAPACITY, np.int64), np.zeros((_CAPACITY, width)))


@kernel
def size(queue: Queue) -> int:
    return queue.span.end - queue.span.first


@kernel
def stamp(queue: Queue, k: int) -> int:
    return int(queue.stamps[(queue.span.first + k) & (_CAPACITY - 1)])


@kernel
def sample(queue: Queue, k: int) -> tuple[int, np.ndarray]:
    """The stamp and the row of the k-th oldest."""
    return stamp(queue, k), queue.rows[(queue.span.first + k) & (_CAPACITY - 1)]


@kernel
def due(queue: Queue, until_ns: int) -> bool:
    return size(queue) > 0 and stamp(queue, 0) <= until_ns


@kernel
def pop(queue: Queue) -> None:
    """The row stays readable until the next `insert`."""
    queue.span.first += 1
    if size(queue) == 0:
        clear(queue)  # so that the same few rows stay in the processor's cache


@kernel
def clear(queue: Queue) -> None:
    queue.span.first = queue.span.end = 0


@kernel
def insert(queue: Queue, stamp_ns: int, values: np.ndarray) -> None:
    """Samples with one stamp merge into one row. A full queue loses its oldest."""
    if size(queue) == _CAPACITY:
        pop(queue)
    at = size(queue)
    while at > 0 and stamp(queue, at - 1) > stamp_ns:
        at -= 1
    if at > 0 and stamp(queue, at - 1) == stamp_ns:
        _, merged = sample(queue, at - 1)
        for k in range(len(merged)):
            if math.isfinite(values[k]):
                merged[k] = values[k]
        return
    for k in range(size(queue), at, -1):
        _write(queue, k, *sample(queue, k - 1))
    _write(queue, at, stamp_ns, values)
    queue.span.end += 1


@kernel
def _write(queue: Queue, k: int, stamp_ns: int, values: np.ndarray) -> None:
    queue.stamps[(queue.span.first + k) & (_CAPACITY - 1)] = stamp_ns
    blocks.copy(sample(queue, k)[1], values)
