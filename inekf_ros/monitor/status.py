"""The status of the estimate, and the faults that it follows from.

Each check of the streams (staleness.py) or of the innovations (consistency.py) only calls `report`.
All faults then have the same consequences: the status is `degraded` until shortly after the last
has ended, the published covariance grows meanwhile, and one that lasts becomes a finding.
"""

from collections.abc import Sequence
from enum import Enum
from typing import NamedTuple

import numpy as np

from inekf_ros.kernels.jit import kernel
from inekf_ros.kernels.records import Record
from inekf_ros.kernels.small import Vec, get, norm, put, vec
from inekf_ros.sync.queue import NEVER


class Status(str, Enum):
    """Whether an estimate can be trusted. Each member equals its name in lower case."""

    TRACKING = "tracking"
    AIRBORNE = "airborne"
    UNSUPPORTED = "unsupported"
    DEGRADED = "degraded"
    LOST = "lost"

    def __str__(self) -> str:
        return str(self.value)


STATUSES = tuple(Status)  # by their codes in a row of estimates, and in states.csv
TRACKING, AIRBORNE, UNSUPPORTED, DEGRADED, LOST = range(5)

# The kinds of fault.
NONE = -1
IMU_GAP, IMU_STALE, JOINTS_SILENT, JOINTS_FROZEN, CONTACTS_SILENT, CONTACTS_STUCK = range(6)
VELOCITY_RESIDUAL, ACCELERATION_RESIDUAL, YAW_RESIDUAL, FOOT_RESIDUAL = range(6, 10)
TIME_SCALE, MISSED_ACCELERATION, ODD_FOOT, TILT_RESIDUAL = range(10, 14)
DIVERGED, ASSUMED_REST, AIDING_RESIDUAL = range(14, 17)

# For each kind: how long it may take to detect (s), how long the filter takes to settle after it
# (s), and the standard deviations of the speed (m/s) and yaw rate (rad/s) that it can hide.
_KINDS = {
    IMU_GAP: (0.2, 0.5, 0.3, 0.3),
    IMU_STALE: (0.2, 1.0, 0.5, 0.4),
    JOINTS_SILENT: (0.0, 0.3, 0.1, 0.0),
    JOINTS_FROZEN: (0.2, 0.5, 0.3, 0.01),
    CONTACTS_SILENT: (0.0, 0.1, 0.01, 0.0),
    CONTACTS_STUCK: (1.0, 0.1, 0.02, 0.0),
    DIVERGED: (0.5, 2.3, 0.5, 0.3),
    ASSUMED_REST: (0.0, 0.0, 0.5, 0.0),
    AIDING_RESIDUAL: (0.2, 1.2, 0.0, 0.0),
}
_CONTRADICTION = 1.0, 1.0, 0.05, 0.02  # any other kind; its residuals show what more it hides
_SUSPECTED_TIME = 0.2  # s for which a residual of the velocity may have moved the position
_LARGEST_YAW_SIGMA = 1.8  # rad, that of a heading that is not known at all


class Fault(Record):
    latency: float
    settling_ns: int
    speed: float
    yaw_rate: float

    until_ns: int  # it counts as present before this time
    duration: float  # s for which it has been reported, this time


class HiddenError(Record):
    """What faults may have added to the error. The filter's covariance does not hold it."""

    degraded_until_ns: int
    speed_sigma: float  # m/s, until then
    position_sigma: float  # m, on each axis
    turned_sigma: float  # m more on the horizontal ones, from the yaw's error up to `anchor`
    yaw_sigma: float  # rad, about `anchor`
    anchor: Vec  # in odom
    position: Vec  # of the robot at the last check

    # From residuals that are not yet significant. These pass, unless a fault is then reported.
    suspected_speed: float  # m/s, as a standard deviation
    suspected_yaw: float  # rad, likewise
    suspected_tilt: float


class Faults(NamedTuple):
    kinds: Sequence[Fault]
    longest: np.ndarray  # by kind: the longest duration in the whole run
    hidden: HiddenError


def new_faults() -> Faults:
    kinds = [_KINDS.get(kind, _CONTRADICTION) for kind in range(max(_KINDS) + 1)]
    rows = [
        {"latency": latency, "settling_ns": int(settling * 1e9), "speed": speed, "yaw_rate": rate}
        for latency, settling, speed, rate in kinds
    ]
    return Faults(Fault.table(rows), np.zeros(len(rows)), HiddenError.new())


@kernel
def start(faults: Faults) -> None:
    """For a new segment."""
    hidden = faults.hidden
    hidden.degraded_until_ns = NEVER
    hidden.position_sigma = hidden.turned_sigma = hidden.yaw_sigma = 0.0
    hidden.suspected_speed = hidden.suspected_yaw = hidden.suspected_tilt = 0.0
    put(hidden.position, vec(0.0, 0.0, 0.0))
    for kind in range(len(faults.kinds)):
        faults.kinds[kind].until_ns = NEVER


@kernel
def is_present(faults: Faults, kind: int, now_ns: int) -> bool:
    return now_ns < faults.kinds[kind].until_ns


@kernel
def report(faults: Faults, kind: int, now_ns: int, dt: float) -> None:
    """A fault has been present for the last ``dt`` seconds."""
    fault, hidden, unseen = faults.kinds[kind], faults.hidden, dt
    if now_ns - int(dt * 1.5e9) > fault.until_ns:
        fault.duration, unseen = 0.0, dt + fault.latency
    fault.duration += dt
    faults.longest[kind] = max(faults.longest[kind], fault.duration)
    fault.until_ns = now_ns + fault.settling_ns
    if fault.settling_ns:
        is_new = now_ns > hidden.degraded_until_ns
        hidden.speed_sigma = max(fault.speed, 0.0 if is_new else hidden.speed_sigma)
        hidden.degraded_until_ns = max(hidden.degraded_until_ns, fault.until_ns)
    keep(hidden, max(fault.speed, hidden.suspected_speed) * unseen, fault.yaw_rate * unseen)


@kernel
def keep(hidden: HiddenError, metres: float, radians: float) -> None:
    """Add an error that odom cannot recover."""
    hidden.position_sigma += metres
    hidden.turned_sigma = _turned_sigma(hidden, get(hidden.position))
    hidden.yaw_sigma = min(hidden.yaw_sigma + radians, _LARGEST_YAW_SIGMA)
    put(hidden.anchor, get(hidden.position))


def report_aiding(faults: Faults, now_ns: int, speed: float) -> None:
    """An aiding sensor puts the estimate in question. Sensors report at any rate, from 1 Hz up."""
    fault = faults.kinds[AIDING_RESIDUAL]
    fault.speed = speed  # m/s, which the sensor knows best
    elapsed_ns = now_ns - int(fault.until_ns) + int(fault.settling_ns)
    dt = elapsed_ns * 1e-9 if 0 <= elapsed_ns <= fault.settling_ns else 0.0
    report(faults, AIDING_RESIDUAL, now_ns, dt)


@kernel
def add_hidden_error(
    hidden: HiddenError, position: Vec, now_ns: int, pose: np.ndarray, twist: np.ndarray
) -> None:
    """To the covariances of an estimate at ``position``. Each is flat, with 36 entries."""
    vertical = hidden.position_sigma + hidden.suspected_speed * _SUSPECTED_TIME
    horizontal = vertical + _turned_sigma(hidden, position)
    speed = max(hidden.suspected_speed, hidden.speed_sigma * (now_ns < hidden.degraded_until_ns))
    for axis in range(3):
        pose[7 * axis] += horizontal**2 if axis < 2 else vertical**2
        twist[7 * axis] += speed**2
    pose[21] += hidden.suspected_tilt**2
    pose[28] += hidden.suspected_tilt**2
    pose[35] += (hidden.yaw_sigma + hidden.suspected_yaw) ** 2


@kernel
def _turned_sigma(hidden: HiddenError, position: Vec) -> float:
    return hidden.turned_sigma + hidden.yaw_sigma * norm(position - get(hidden.anchor))
