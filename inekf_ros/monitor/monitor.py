"""Runs the checks of the streams and of the innovations, and gives the status of an estimate."""

from typing import NamedTuple

from inekf_ros.core.covariance import marginal
from inekf_ros.core.layout import ATTITUDE, POSITION
from inekf_ros.core.propagation import inflate_rotation
from inekf_ros.core.state import State, attitude, vector
from inekf_ros.kernels.jit import kernel
from inekf_ros.kernels.records import Record
from inekf_ros.kernels.small import entries, get, put, vec
from inekf_ros.legs.feet import Legs
from inekf_ros.monitor import activity, consistency, modes, staleness, status
from inekf_ros.monitor.consistency import Consistency, new_consistency
from inekf_ros.monitor.modes import MotionMode
from inekf_ros.monitor.setup_checks import SetupChecks, has_mistake
from inekf_ros.monitor.staleness import Staleness, new_staleness
from inekf_ros.monitor.status import Faults, new_faults
from inekf_ros.sync import imu_input
from inekf_ros.sync.imu_input import ImuInput
from inekf_ros.sync.queue import NEVER
from inekf_ros.sync.synchroniser import Synchroniser

_INTERVAL_NS = 19_000_000  # between checks
_WITHOUT_CONTACT_NS = 80_000_000  # a gait without flight changes its feet faster than this
_STRIDE_FLIGHT_NS = 200_000_000  # in a run, whose swinging legs can hide the free fall
_LONGEST_LAG_NS = 150_000_000  # the filter is further behind only after a gap, yet unchecked
_LOST_TILT = 0.2  # rad, as a standard deviation; no controller balances on that
_DEAD_AXIS_NOISE = 0.1  # rad²/s: a rate of about 0.5 rad/s that lasts for a stride


class Schedule(Record):
    checked_ns: int
    resumed_ns: int  # the end of the last gap that the planted feet have outlasted
    free_fall_ns: int  # the last time at which the body was in it


class Monitor(NamedTuple):
    schedule: Schedule
    faults: Faults
    staleness: Staleness
    consistency: Consistency


def new_monitor(legs: Legs, imu: ImuInput) -> Monitor:
    return Monitor(Schedule.new(), new_faults(), new_staleness(legs), new_consistency(legs, imu))


@kernel
def start(monitor: Monitor, now_ns: int) -> None:
    monitor.schedule.checked_ns = monitor.schedule.free_fall_ns = now_ns
    monitor.schedule.resumed_ns = NEVER
    monitor.staleness.counts.gap_ns = NEVER
    history = monitor.consistency.history
    monitor.consistency.heading.peak = 0.0
    history.age, history.disturbed_ns = 0.0, NEVER
    status.start(monitor.faults)


@kernel
def check(
    monitor: Monitor, sync: Synchroniser, motion: MotionMode, legs: Legs, state: State, now_ns: int
) -> None:
    """Call it for each IMU sample that the filter has taken, once odom is defined."""
    schedule, faults = monitor.schedule, monitor.faults
    if legs.body.in_free_fall:
        schedule.free_fall_ns = now_ns
    if now_ns - schedule.checked_ns < _INTERVAL_NS:
        return
    dt, schedule.checked_ns = (now_ns - schedule.checked_ns) * 1e-9, now_ns
    if dt * 1e9 > _WITHOUT_CONTACT_NS and motion.mode == modes.CONTACT:
        schedule.resumed_ns = now_ns
    put(faults.hidden.position, get(state.origin) + vector(state, POSITION))
    legs.statistics.has_fallen = activity.has_fallen(legs, state)
    is_stale = staleness.check(monitor.staleness, faults, sync, legs, now_ns, dt)
    if is_stale or motion.mode != modes.CONTACT:
        monitor.consistency.history.disturbed_ns = now_ns
    if motion.mode != modes.CONTACT:
        put(legs.statistics.recent_residual, vec(0.0, 0.0, 0.0))
    if legs.model.detects_slip:  # the paper's filter has no model to compare with, and stays as is
        if status.is_present(faults, status.IMU_STALE, now_ns):
            axes = attitude(state) @ imu_input.stale_axes(sync.imu.gyroscope)
            inflate_rotation(state, axes, _DEAD_AXIS_NOISE * dt)
        if len(legs.feet):
            consistency.check(monitor.consistency, faults, legs, state, now_ns, dt)
    legs.statistics.is_degraded = now_ns < faults.hidden.degraded_until_ns


@kernel
def status_of(
    monitor: Monitor,
    checks: SetupChecks,
    motion: MotionMode,
    legs: Legs,
    newest: State,
    newest_ns: int,
    now_ns: int,
) -> int:
    """Of the estimate ``newest``. ``now_ns`` is the filter's time, which may be behind it."""
    if has_mistake(checks) or status.is_present(monitor.faults, status.DIVERGED, now_ns):
        return status.LOST
    if legs.statistics.has_fallen:
        return status.UNSUPPORTED
    if now_ns < monitor.faults.hidden.degraded_until_ns or newest_ns - now_ns > _LONGEST_LAG_NS:
        return status.DEGRADED
    feet, variances = len(legs.feet), entries(marginal(newest, ATTITUDE))
    if feet and now_ns - max(motion.contact_ns, monitor.schedule.resumed_ns) > _WITHOUT_CONTACT_NS:
        has_fallen_freely = monitor.schedule.free_fall_ns > motion.contact_ns
        is_jump = has_fallen_freely and now_ns - motion.contact_ns <= modes.LONGEST_FLIGHT_NS
        is_stride = legs.body.activity >= 1.0 and now_ns - motion.contact_ns < _STRIDE_FLIGHT_NS
        return status.AIRBORNE if is_jump or is_stride else status.UNSUPPORTED
    if not feet and motion.mode != modes.AIDED:
        return status.UNSUPPORTED
    return status.TRACKING if max(variances[0], variances[4]) < _LOST_TILT**2 else status.LOST
