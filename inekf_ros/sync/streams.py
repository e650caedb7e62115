"""The streams of joints and of contacts, whose samples may be late, partial or misdated."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from inekf_ros.kernels.jit import kernel
from inekf_ros.kernels.records import Record
from inekf_ros.sync import queue
from inekf_ros.sync.bursts import BurstFilter, sampling_time
from inekf_ros.sync.queue import NEVER, Queue

SIMULTANEOUS_NS = 200_000  # stamps this close are one instant: under a period at 2 kHz
LONGEST_WAIT_NS = 100_000_000  # the filter waits for a stream no longer than this
_FURTHEST_FROM_IMU_NS = 2_000_000_000  # a stamp that is further off is of another clock
_LARGEST_SHIFT = 0.002  # s at a time, which is within the lateness that the legs tolerate
_LARGEST_VALUE = 1e9  # no sensor gives more, in any unit


class StreamStatus(Record):
    offset_ns: int  # added to its stamps
    shift_ns: int  # the further offset that the filter has estimated; queued stamps lack it
    received: int
    late: int
    held: int
    spikes: int
    misdated: int
    is_frozen: bool  # or was just now; its values then jump as they resume, which is no spike


class Stream(NamedTuple):
    """Its channels are the joints or the feet. A row has a value for each, and may have more."""

    queue: Queue
    status: StreamStatus
    arrived_ns: np.ndarray  # by channel: the stamp of the last sample to arrive
    used_ns: np.ndarray  # and of the last to be taken from the queue
    bursts: Sequence[BurstFilter]  # by channel, since each message may hold only some


def new_stream(channels: int, width: int, time_offset: float) -> Stream:
    arrived_ns, used_ns = np.full((2, channels), NEVER)
    status = StreamStatus.new(offset_ns=round(time_offset * 1e9))
    bursts = BurstFilter.table([{}] * channels)
    return Stream(queue.new_queue(width), status, arrived_ns, used_ns, bursts)


@kernel
def clear(stream: Stream) -> None:
    queue.clear(stream.queue)
    stream.status.shift_ns = 0
    for channel in range(len(stream.arrived_ns)):
        stream.arrived_ns[channel] = stream.used_ns[channel] = NEVER


@kernel
def receive(stream: Stream, stamp_ns: int, values: np.ndarray, imu_ns: int) -> None:
    status = stream.status
    status.received += 1
    stamp_ns += status.offset_ns
    if imu_ns != NEVER and abs(stamp_ns - imu_ns) > _FURTHEST_FROM_IMU_NS:
        status.misdated += 1
        return
    for channel in range(len(stream.arrived_ns)):
        if abs(values[channel]) < _LARGEST_VALUE:
            stamp_ns = sampling_time(stream.bursts[channel], stamp_ns)
            break
    for channel in range(len(stream.arrived_ns)):
        if abs(values[channel]) < _LARGEST_VALUE:
            stream.arrived_ns[channel] = stamp_ns
        else:
            values[channel] = math.nan
    queue.insert(stream.queue, stamp_ns, values)


@kernel
def shift_toward(stream: Stream, offset: float) -> None:
    """Follow an estimated time offset, so slowly that no sample falls behind the filter."""
    change = offset - stream.status.shift_ns * 1e-9
    stream.status.shift_ns += int(min(max(change, -_LARGEST_SHIFT), _LARGEST_SHIFT) * 1e9)


@kernel
def complete_until(stream: Stream, imu_ns: int) -> int:
    """No more samples are expected before this stamp. A silent channel is not waited for."""
    until_ns = imu_ns
    for arrived_ns in stream.arrived_ns:
        if arrived_ns > imu_ns - LONGEST_WAIT_NS:
            until_ns = min(until_ns, arrived_ns + stream.status.shift_ns)
    return until_ns + SIMULTANEOUS_NS


@kernel
def age(stream: Stream, imu_ns: int) -> float:
    """In seconds, of the channel that is furthest behind. NaN until each has had a sample."""
    oldest_ns = stream.arrived_ns[0] if len(stream.arrived_ns) else NEVER
    for arrived_ns in stream.arrived_ns:
        oldest_ns = min(oldest_ns, arrived_ns)
    return math.nan if oldest_ns == NEVER else (imu_ns - oldest_ns) * 1e-9
