"""Joints and contacts on their way to the filter: late, split, repeated, held or spiking."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from inekf_ros.estimator import queue
from inekf_ros.estimator.cadence import Cadence, sampled_at
from inekf_ros.estimator.queue import NEVER, Queue
from inekf_ros.kernels.jit import kernel
from inekf_ros.kernels.records import Record
from inekf_ros.legs import contact
from inekf_ros.legs.feet import Legs

SIMULTANEOUS_NS = 200_000
LONGEST_WAIT_NS = 100_000_000
_FURTHEST_FROM_IMU_NS = 2_000_000_000
_LONGEST_HOLD_NS = 50_000_000  # for longer than this, equal readings mean joints that stand still
_LARGEST_STEP, _FASTEST_JOINT = 0.1, 50.0  # rad, rad/s
_RATE_SMOOTHING = 0.004  # s
_ABSURD = 1e9


class Tally(Record):
    received: int
    late: int
    held: int
    spikes: int
    misdated: int


class Stream(NamedTuple):
    """Its channels are the joints or the feet. Joint rows go on with rates, then efforts."""

    queue: Queue
    tally: Tally
    arrived_ns: np.ndarray  # by channel: the stamp of the last sample to arrive
    used_ns: np.ndarray
    cadences: Sequence[Cadence]  # by channel, since messages may each hold a part


def new_stream(channels: int, width: int) -> Stream:
    arrived_ns, used_ns = np.full((2, channels), NEVER)
    return Stream(
        queue.new_queue(width), Tally.new(), arrived_ns, used_ns, Cadence.table([{}] * channels)
    )


@kernel
def forget(stream: Stream) -> None:
    queue.clear(stream.queue)
    for channel in range(len(stream.arrived_ns)):
        stream.arrived_ns[channel] = stream.used_ns[channel] = NEVER


@kernel
def receive(stream: Stream, stamp_ns: int, values: np.ndarray, imu_ns: int) -> None:
    tally = stream.tally
    tally.received += 1
    if imu_ns != NEVER and abs(stamp_ns - imu_ns) > _FURTHEST_FROM_IMU_NS:
        tally.misdated += 1
        return
    for channel in range(len(stream.arrived_ns)):
        if abs(values[channel]) < _ABSURD:
            stamp_ns = sampled_at(stream.cadences[channel], stamp_ns)
            break
    for channel in range(len(stream.arrived_ns)):
        if abs(values[channel]) < _ABSURD:
            stream.arrived_ns[channel] = stamp_ns
        else:
            values[channel] = math.nan
    queue.insert(stream.queue, stamp_ns, values)


@kernel
def complete_until(stream: Stream, imu_ns: int) -> int:
    """No more samples are expected before this stamp. A silent channel is not waited for."""
    until_ns = imu_ns
    for arrived_ns in stream.arrived_ns:
        if imu_ns - LONGEST_WAIT_NS < arrived_ns < until_ns:
            until_ns = arrived_ns
    return until_ns + SIMULTANEOUS_NS


@kernel
def age(stream: Stream, imu_ns: int) -> float:
    """In seconds, of the channel that is furthest behind. NaN until each has been heard."""
    oldest_ns = stream.arrived_ns[0] if len(stream.arrived_ns) else NEVER
    for arrived_ns in stream.arrived_ns:
        oldest_ns = min(oldest_ns, arrived_ns)
    return math.nan if oldest_ns == NEVER else (imu_ns - oldest_ns) * 1e-9


@kernel
def take_contacts(stream: Stream, legs: Legs, until_ns: int) -> None:
    while queue.due(stream.queue, until_ns):
        stamp_ns, signals = queue.sample(stream.queue, 0)
        for i in range(len(stream.used_ns)):
            if not math.isnan(signals[i]) and stamp_ns > stream.used_ns[i]:
                stream.used_ns[i] = stamp_ns
                contact.sense(legs.feet[i], legs.model, float(signals[i]), stamp_ns)
        queue.pop(stream.queue)


@kernel
def take_joints(stream: Stream, legs: Legs, with_rates: bool, with_efforts: bool) -> None:
    """Move the oldest row into ``legs``, but for what is stale or impossible."""
    stamp_ns, values = queue.sample(stream.queue, 0)
    queue.pop(stream.queue)
    count = len(legs.q)
    if _is_held(stream, legs, stamp_ns, values):
        stream.tally.held += 1
        return
    for j in range(count):
        position, dt = float(values[j]), (stamp_ns - int(stream.used_ns[j])) * 1e-9
        if math.isnan(position) or dt <= 0.0:
            continue
        step = position - float(legs.q[j])
        if abs(step) > _LARGEST_STEP + _FASTEST_JOINT * dt:
            stream.tally.spikes += 1
            continue
        legs.q[j], stream.used_ns[j] = position, stamp_ns
        if with_rates:
            rate = values[count + j]
            if not abs(rate) < _FASTEST_JOINT:
                rate = (step + _RATE_SMOOTHING * legs.rates[j]) / (dt + _RATE_SMOOTHING)
            legs.rates[j] = rate
    if with_efforts:
        first = 2 * count if with_rates else count
        for j in range(count):
            if not math.isnan(values[j]):
                legs.efforts[j] = values[first + j]


@kernel
def _is_held(stream: Stream, legs: Legs, stamp_ns: int, values: np.ndarray) -> bool:
    """A driver that publishes faster than it reads repeats old readings under new stamps."""
    for j in range(len(legs.q)):
        if not math.isnan(values[j]) and (
            values[j] != legs.q[j] or stamp_ns - stream.used_ns[j] > _LONGEST_HOLD_NS
        ):
            return False
    return True


@kernel
def mark_fresh_feet(stream: Stream, legs: Legs, now_ns: int) -> bool:
    """Whether any foot has a new reading of each of its joints."""
    any_fresh = False
    for i in range(len(legs.feet)):
        foot = legs.feet[i]
        since_ns = max(foot.measured_ns, now_ns - LONGEST_WAIT_NS)
        fresh = True
        for j in legs.joints_of_foot[i]:
            if j >= 0 and stream.used_ns[j] <= since_ns:
                fresh = False
        foot.fresh = fresh
        any_fresh |= fresh
    return any_fresh
