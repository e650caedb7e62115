"""Holds the samples of all streams until the filter can take them in the order of their stamps.

An IMU sample waits until the joints and contacts of its interval have arrived, so their latency
costs no accuracy.
"""

from typing import NamedTuple

import numpy as np

from inekf_ros.config.schema import Config, Mechanisms
from inekf_ros.kernels import blocks
from inekf_ros.kernels.jit import kernel
from inekf_ros.sync import buffer, imu_clock, imu_input, queue, streams
from inekf_ros.sync.bursts import BurstFilter, sampling_time
from inekf_ros.sync.imu_clock import ImuClock
from inekf_ros.sync.imu_input import ImuInput
from inekf_ros.sync.joints import JointReadings, row_width
from inekf_ros.sync.queue import NEVER, Queue
from inekf_ros.sync.streams import Stream


class Synchroniser(NamedTuple):
    clock: ImuClock
    bursts: BurstFilter  # of the IMU
    imu_scales: np.ndarray  # multiply the gyroscope's axes, then the accelerometer's
    suspect: np.ndarray  # the raw IMU sample whose stamp is not yet confirmed
    accepted: Queue  # raw IMU samples for `next_imu`: one, or two after a confirmed jump
    imu: ImuInput
    imu_queue: Queue  # rows of `ImuInput` that wait for the filter
    joints: Stream
    contacts: Stream


def new_synchroniser(config: Config, mechanisms: Mechanisms, joints: JointReadings) -> Synchroniser:
    sensed_feet = len(config.robot.feet) if config.contacts.source in ("flag", "force") else 0
    joint_width = row_width(joints)
    return Synchroniser(
        clock=ImuClock.new(now_ns=NEVER, suspect_ns=NEVER),
        bursts=BurstFilter.new(),
        imu_scales=np.array([*config.imu.gyroscope_scale, *config.imu.accelerometer_scale], float),
        suspect=np.zeros(6),
        accepted=queue.new_queue(6),
        imu=imu_input.new_imu_input(config, mechanisms),
        imu_queue=queue.new_queue(imu_input.WIDTH),
        joints=streams.new_stream(len(joints.positions), joint_width, config.joints.time_offset),
        contacts=streams.new_stream(sensed_feet, sensed_feet, config.contacts.time_offset),
    )


def most_values(sync: Synchroniser) -> int:
    """In a sample of any kind."""
    return max(q.rows.shape[1] for q in (sync.accepted, sync.joints.queue, sync.contacts.queue))


@kernel
def receive(sync: Synchroniser, kind: int, stamp_ns: int, values: np.ndarray) -> bool:
    """Take a row of the input buffer. Returns whether it shows that time has jumped back."""
    stamp_ns += sync.clock.offset_ns
    if kind != buffer.IMU:
        stream = sync.joints if kind == buffer.JOINTS else sync.contacts
        streams.receive(stream, stamp_ns, values, sync.clock.now_ns)
        return False
    suspect_ns = sync.clock.suspect_ns
    outcome = imu_clock.check(sync.clock, stamp_ns)
    step_ns = 0
    if outcome == imu_clock.JUMPED_BACK:
        step_ns = imu_clock.absorb_correction(sync.clock, stamp_ns)
    if outcome == imu_clock.SUSPECT:
        blocks.copy(sync.suspect, values)
    elif outcome != imu_clock.DROP:
        if outcome != imu_clock.ACCEPT:
            queue.insert(sync.accepted, suspect_ns + step_ns, sync.suspect)
        queue.insert(sync.accepted, stamp_ns + step_ns, values)
    return outcome == imu_clock.JUMPED_BACK and step_ns == 0


@kernel
def next_imu(sync: Synchroniser) -> tuple[np.ndarray, float, float]:
    """Move the clock on to the next accepted sample.

    Returns its scaled values, the interval that it covers, and the period of those before it.
    """
    stamp_ns, raw = queue.sample(sync.accepted, 0)
    queue.pop(sync.accepted)
    for axis in range(len(raw)):
        raw[axis] *= sync.imu_scales[axis]
    period = sync.clock.period
    dt = imu_clock.advance(sync.clock, stamp_ns, sampling_time(sync.bursts, stamp_ns))
    return raw, dt, period or dt


@kernel
def queue_imu(sync: Synchroniser, raw: np.ndarray, dt: float, period: float) -> bool:
    """Queue what `next_imu` gave for the filter. Returns False if there is nothing valid yet."""
    is_valid = imu_input.prepare(sync.imu, raw, dt, period)
    if is_valid:
        queue.insert(sync.imu_queue, sync.clock.sampled_ns, sync.imu.row)
    return is_valid


@kernel
def complete_until(sync: Synchroniser) -> int:
    """The stamp up to which all streams have arrived."""
    now_ns = sync.clock.sampled_ns
    return min(
        streams.complete_until(sync.joints, now_ns), streams.complete_until(sync.contacts, now_ns)
    )


@kernel
def clear(sync: Synchroniser) -> None:
    """Drop all that waits for the filter."""
    sync.imu.gyroscope.has_reading = sync.imu.accelerometer.has_reading = False
    queue.clear(sync.imu_queue)
    streams.clear(sync.joints)
    streams.clear(sync.contacts)
