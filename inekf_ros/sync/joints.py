"""Takes joint readings from their stream, without those that are repeated or impossible."""

import math
from typing import NamedTuple

import numpy as np

from inekf_ros.kernels.jit import kernel
from inekf_ros.sync import queue
from inekf_ros.sync.streams import Stream

_LONGEST_HOLD_NS = 50_000_000  # readings that are equal for longer are of joints at rest
_LARGEST_STEP = 0.1  # rad between two readings, however close: noise and timing jitter
_SPIKE = 2.0  # times what is possible; less may be a true step after a sample that was lost
_FASTEST_JOINT = 50.0  # rad/s, beyond a legged robot's motors
_FASTEST_WHEEL = 300.0  # rad/s: 15 m/s on a radius of 5 cm
_RATE_SMOOTHING = 0.004  # s, for rates from differences of positions


class JointReadings(NamedTuple):
    """The newest of each joint. Rates and efforts are empty where nothing needs them.

    A row of the joints' stream holds positions, rates and efforts in this order.
    """

    positions: np.ndarray
    rates: np.ndarray
    efforts: np.ndarray
    is_wheel: np.ndarray  # its angle may wrap, or grow without bound


def new_readings(is_wheel: np.ndarray, with_rates: bool, with_efforts: bool) -> JointReadings:
    count = len(is_wheel)
    rates, efforts = np.zeros(count * with_rates), np.zeros(count * with_efforts)
    return JointReadings(np.zeros(count), rates, efforts, is_wheel)


def row_width(joints: JointReadings) -> int:
    return len(joints.positions) + len(joints.rates) + len(joints.efforts)


@kernel
def take(stream: Stream, joints: JointReadings) -> int:
    """Move the oldest row of the stream into ``joints``, and return its stamp."""
    stamp_ns, values = queue.sample(stream.queue, 0)
    queue.pop(stream.queue)
    q, count = joints.positions, len(joints.positions)
    if _is_held(stream, q, stamp_ns, values):
        stream.status.held += 1
        return stamp_ns
    for j in range(count):
        position, dt = float(values[j]), (stamp_ns - int(stream.used_ns[j])) * 1e-9
        if math.isnan(position) or dt <= 0.0:
            continue
        step, fastest = position - float(q[j]), _FASTEST_JOINT
        if joints.is_wheel[j]:
            step, fastest = (step + math.pi) % math.tau - math.pi, _FASTEST_WHEEL
        largest = _LARGEST_STEP + fastest * dt
        if not abs(step) <= largest:
            stream.status.spikes += abs(step) > _SPIKE * largest and not stream.status.is_frozen
            continue
        q[j], stream.used_ns[j] = position, stamp_ns
        if len(joints.rates):
            rate = values[count + j]
            if not abs(rate) < _FASTEST_JOINT:
                rate = (step + _RATE_SMOOTHING * joints.rates[j]) / (dt + _RATE_SMOOTHING)
            joints.rates[j] = rate
    for j in range(len(joints.efforts)):
        if not math.isnan(values[j]):
            joints.efforts[j] = values[count + len(joints.rates) + j]
    return stamp_ns


@kernel
def _is_held(stream: Stream, q: np.ndarray, stamp_ns: int, values: np.ndarray) -> bool:
    """A driver that publishes faster than it reads repeats old readings under new stamps."""
    for j in range(len(q)):
        if not math.isnan(values[j]) and (
            values[j] != q[j] or stamp_ns - stream.used_ns[j] > _LONGEST_HOLD_NS
        ):
            return False
    return True
