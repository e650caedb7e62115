"""Finds inputs that have ceased, or that repeat old values under fresh timestamps."""

from typing import NamedTuple

import numpy as np

from inekf_ros.kernels.jit import kernel
from inekf_ros.kernels.records import Record
from inekf_ros.kernels.small import get, norm
from inekf_ros.legs import signals
from inekf_ros.legs.feet import Legs
from inekf_ros.monitor import status
from inekf_ros.monitor.status import Faults
from inekf_ros.sync import imu_input
from inekf_ros.sync.queue import NEVER
from inekf_ros.sync.synchroniser import Synchroniser

_STALE = 0.07  # s without a new value; with the interval of the checks, that stays within 0.1 s
_MISSED_SAMPLES = 3.0  # of a slower stream
_NOTABLE_GAP = 0.1  # s; the filter's own covariance covers a shorter gap of the IMU
_NOTABLE_GAP_AT_REST = 0.25  # s, unless the robot walks
_LONGEST_GAP = 10.0  # s; a longer one is more likely a pause than a long way walked
_MOST_REORDERED = 10  # IMU samples between two checks; more are a clock that stepped back a little

# A leg that bears weight cannot stay rigid while the body moves like this.
_MOVING_SPEED = 0.15  # m/s
_MOVING_RATE = 0.2  # rad/s
_FROZEN_LEG = 0.05  # s of such motion
_FROZEN_JOINT = 0.4  # s of swing, for a single joint that has moved before


class StreamCounts(Record):
    out_of_order: int  # of the IMU, at the last check
    gap_ns: int  # the end of its last gap


class Staleness(NamedTuple):
    counts: StreamCounts
    positions: np.ndarray  # of the joints, at the last check
    changes: np.ndarray  # how often each had changed at a check
    unchanged: np.ndarray  # s of swing since then
    rigid: np.ndarray  # by foot: s of motion since any of its joints changed


def new_staleness(legs: Legs) -> Staleness:
    positions, changes, unchanged = np.zeros((3, len(legs.q)))
    counts = StreamCounts.new(gap_ns=NEVER)
    return Staleness(counts, positions, changes, unchanged, np.zeros(len(legs.feet)))


@kernel
def check(
    stale: Staleness, faults: Faults, sync: Synchroniser, legs: Legs, now_ns: int, dt: float
) -> bool:
    """Returns whether any input is stale. ``dt``, since the last check, spans any IMU gap."""
    reordered = sync.clock.out_of_order - stale.counts.out_of_order
    stale.counts.out_of_order = sync.clock.out_of_order
    period = sync.clock.period
    longest = _NOTABLE_GAP if legs.body.activity > 0.5 else _NOTABLE_GAP_AT_REST
    if dt > max(longest, _MISSED_SAMPLES * period) or reordered > _MOST_REORDERED:
        status.report(faults, status.IMU_GAP, now_ns, min(dt, _LONGEST_GAP))
    if dt > max(_STALE, _MISSED_SAMPLES * period):
        stale.counts.gap_ns = now_ns
    is_stale = now_ns - stale.counts.gap_ns < _STALE * 1e9  # the other streams may share the gap
    if not is_stale:
        _check_values(stale, faults, sync, legs, now_ns, dt)
    for kind in range(status.CONTACTS_SILENT):
        is_stale |= status.is_present(faults, kind, now_ns)
    return is_stale


@kernel
def _check_values(
    stale: Staleness, faults: Faults, sync: Synchroniser, legs: Legs, now_ns: int, dt: float
) -> None:
    period = sync.clock.period
    if imu_input.staleness(sync.imu) > max(_STALE, _MISSED_SAMPLES * period):
        status.report(faults, status.IMU_STALE, now_ns, dt)
    if _is_silent(sync, now_ns):
        status.report(faults, status.JOINTS_SILENT, now_ns, dt)
    elif _is_frozen(stale, legs, dt):
        status.report(faults, status.JOINTS_FROZEN, now_ns, dt)
    sync.joints.status.is_frozen = status.is_present(faults, status.JOINTS_FROZEN, now_ns)
    is_silent = is_stuck = False
    for i in range(len(sync.contacts.used_ns)):
        is_silent |= not signals.is_current(legs.feet[i], now_ns - sync.contacts.status.shift_ns)
    for i in range(len(legs.feet)):
        is_stuck |= signals.is_stuck(legs, legs.feet[i])
    if is_silent or is_stuck:
        kind = status.CONTACTS_SILENT if is_silent else status.CONTACTS_STUCK
        status.report(faults, kind, now_ns, dt)


@kernel
def _is_silent(sync: Synchroniser, now_ns: int) -> bool:
    stream, is_silent = sync.joints, False
    for j in range(len(stream.used_ns)):
        longest_ns = max(_STALE * 1e9, _MISSED_SAMPLES * stream.bursts[j].period_ns)
        is_silent |= now_ns - stream.status.shift_ns - stream.used_ns[j] > longest_ns
    return is_silent


@kernel
def _is_frozen(stale: Staleness, legs: Legs, dt: float) -> bool:
    """Marks each leg that is, so that the filter leaves it out until its joints change again."""
    q, is_frozen = legs.joints.positions, False
    turns = norm(get(legs.body.omega)) > _MOVING_RATE
    for i in range(len(legs.feet)):
        foot, has_changed = legs.feet[i], False
        for j in legs.joints_of_foot[i]:
            has_changed |= j >= 0 and q[j] != stale.positions[j]
        moves = turns or norm(get(foot.velocity)) > _MOVING_SPEED
        if has_changed or foot.measured_ns == NEVER:
            stale.rigid[i] = 0.0
        elif moves and (foot.pressed or not foot.sensed):
            stale.rigid[i] += dt
        foot.frozen = legs.model.detects_slip and stale.rigid[i] > _FROZEN_LEG
        is_frozen |= foot.frozen
    for j in range(len(q)):
        if q[j] != stale.positions[j]:
            stale.positions[j], stale.unchanged[j] = q[j], 0.0
            stale.changes[j] += 1.0
        elif stale.changes[j] > 1.0 and not (legs.in_waist[j] or legs.joints.is_wheel[j]):
            stale.unchanged[j] += dt * _swings(legs, j)
        is_frozen |= stale.unchanged[j] > _FROZEN_JOINT
    return is_frozen


@kernel
def _swings(legs: Legs, joint: int) -> bool:
    """Whether the leg of this joint does, while another stands."""
    swings = stands = False
    for i in range(len(legs.feet)):
        stands |= legs.feet[i].planted
        for j in legs.joints_of_foot[i]:
            swings |= j == joint and norm(get(legs.feet[i].velocity)) > _MOVING_SPEED
    return swings and stands
