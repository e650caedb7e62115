"""Gathers evidence of mistakes in the set-up, such as wrong units. health.py reports them."""

import numpy as np

from inekf_ros.kernels.jit import kernel
from inekf_ros.kernels.records import Record
from inekf_ros.kernels.small import Vec, dot, get, norm, put
from inekf_ros.legs.feet import WHEEL, Legs
from inekf_ros.sync.imu_input import ImuInput
from inekf_ros.sync.queue import NEVER

_INTERVAL = 0.1  # s between checks, which keeps their cost negligible
_PERSISTENCE = 1.0  # s for which a symptom has to last, so that no single event decides
_READS_IN_G = 0.06, 0.16  # of gravity: about 1 / 9.81
_FASTEST_SPIN = 6.0  # rad/s; no legged robot keeps this up for a second
_HAND_HELD = 0.5  # an IMU with no legs may well be spun twice as fast
_WIDEST_TWIST = 1.5  # rad; no trunk turns further over planted feet
_STEP = 0.006  # m by which two feet move apart between checks, beyond the noise


class SetupChecks(Record):
    time_jumps: int
    divergences: int

    acceleration_in_g: bool
    no_gravity: bool
    rates_in_degrees: bool
    joints_in_degrees: bool
    upside_down: bool

    # In seconds.
    since_check: float
    time_near_one_g: float
    time_weightless: float
    time_out_of_range: float
    time_twisted: float
    time_inverted: float
    time_upright: float

    spin: float  # rad/s over the last second
    twist: Vec  # rad in the last second, while the robot stood


@kernel
def check(
    checks: SetupChecks, imu: ImuInput, raw: np.ndarray, legs: Legs, gravity: float, dt: float
) -> None:
    checks.since_check += min(dt, _INTERVAL)
    if checks.since_check < _INTERVAL:
        return
    dt, checks.since_check = checks.since_check, 0.0
    up = get(imu.accelerometer.average)
    _check_gravity(checks, norm(up) / gravity, dt)
    rate = get(raw[0:3]) * (1.0 if len(legs.feet) else _HAND_HELD)
    _check_rates(checks, rate, _stands(legs), dt)
    _check_joints(checks, legs, dt)
    _check_feet(checks, legs, up, dt)


@kernel
def has_mistake(checks: SetupChecks) -> bool:
    """One that makes the whole estimate wrong."""
    units = checks.acceleration_in_g or checks.rates_in_degrees or checks.joints_in_degrees
    return units or checks.no_gravity or checks.upside_down


@kernel
def _check_gravity(checks: SetupChecks, measured: float, dt: float) -> None:
    least, most = _READS_IN_G
    checks.time_near_one_g = checks.time_near_one_g + dt if least < measured < most else 0.0
    checks.time_weightless = checks.time_weightless + dt if measured < least else 0.0
    checks.acceleration_in_g |= checks.time_near_one_g > _PERSISTENCE
    checks.no_gravity |= checks.time_weightless > 2.0 * _PERSISTENCE


@kernel
def _stands(legs: Legs) -> bool:
    """A foot steps if its distance to most of the others changes, which needs no IMU to see.

    Wheels keep their distances while they turn the robot, so they never count as standing.
    """
    feet, frames = legs.feet, legs.tree.frames
    stands = len(feet) > 1 and legs.model.foot_shape != WHEEL
    step = _STEP + 8.0 * legs.statistics.kinematic_noise
    for i in range(len(feet)):
        changes = 0
        for k in range(len(feet)):
            apart = norm(get(frames[feet[i].frame].t_imu) - get(frames[feet[k].frame].t_imu))
            before = norm(get(feet[i].checked_t_imu) - get(feet[k].checked_t_imu))
            changes += abs(apart - before) > step
        stands &= changes == 0 and (feet[i].pressed or not feet[i].sensed)
    for i in range(len(feet)):
        put(feet[i].checked_t_imu, get(frames[feet[i].frame].t_imu))
    return stands


@kernel
def _check_rates(checks: SetupChecks, rate: Vec, stands: bool, dt: float) -> None:
    if not norm(rate) < 1e3:
        return
    capped = min(1.0, 2.0 * _FASTEST_SPIN / (norm(rate) + 1e-9))  # so that no spike decides
    checks.spin += (capped * norm(rate) - checks.spin) * dt
    twist = get(checks.twist) * (1.0 - dt) + rate * (capped * dt)
    put(checks.twist, twist if stands else 0.0 * twist)
    checks.time_twisted += dt * (norm(get(checks.twist)) > _WIDEST_TWIST)
    is_twisted = checks.time_twisted > 2.0 * _PERSISTENCE
    checks.rates_in_degrees |= checks.spin > _FASTEST_SPIN or is_twisted


@kernel
def _check_joints(checks: SetupChecks, legs: Legs, dt: float) -> None:
    beyond = False
    for j in range(len(legs.largest_q)):
        beyond |= abs(legs.joints.positions[j]) > legs.largest_q[j]
    checks.time_out_of_range = checks.time_out_of_range + dt if beyond else 0.0
    checks.joints_in_degrees |= checks.time_out_of_range > 0.5 * _PERSISTENCE


@kernel
def _check_feet(checks: SetupChecks, legs: Legs, up: Vec, dt: float) -> None:
    """Looks for loaded feet above the base, in a robot that has never been upright."""
    base = get(legs.tree.frames[legs.model.base_frame].t_imu)
    height, loaded = 0.0, False
    for i in range(len(legs.feet)):
        foot = legs.feet[i]
        if foot.measured_ns != NEVER:
            height += dot(up, get(legs.tree.frames[foot.frame].t_imu) - base)
            loaded |= foot.pressed or not foot.sensed
    if height < 0.0:
        checks.time_upright += dt
    elif height > 0.0 and loaded:
        checks.time_inverted += dt
    never_upright = checks.time_upright < 0.5 * _PERSISTENCE
    checks.upside_down |= checks.time_inverted > _PERSISTENCE and never_upright
