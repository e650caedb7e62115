"""Tests that the legs agree with the IMU and with each other.

Three residuals have a mean of zero in a sound filter: the velocity of the slowest planted foot, the
acceleration that the corrections add up to, and the yaw rate of the planted feet (heading.py). Each
enters the published covariance at once, and is a fault once it is significant.
"""

import math
from typing import NamedTuple

import numpy as np

from inekf_ros.core.layout import ACCELEROMETER_BIAS, GYROSCOPE_BIAS, VELOCITY
from inekf_ros.core.state import State, attitude, set_vector, vector
from inekf_ros.kernels.jit import kernel
from inekf_ros.kernels.records import Record
from inekf_ros.kernels.small import Vec, components, cross, dot, get, norm, put, vec
from inekf_ros.legs.feet import Legs
from inekf_ros.monitor import heading, reinitialisation, residuals, status
from inekf_ros.monitor.heading import HeadingTest
from inekf_ros.monitor.residuals import Residual
from inekf_ros.monitor.setup_checks import all_feet_slide
from inekf_ros.monitor.status import Faults, HiddenError
from inekf_ros.sync.imu_input import ImuInput

_CONVERGENCE = 2.0  # s after a start, in which the corrections are the filter's convergence
_AFTERMATH_NS = 3_000_000_000  # after another fault, in which a residual is its consequence
_SUSPECTED = 0.4  # of a residual, as a standard deviation; more often the feet are to blame
_ONSET = 0.25  # s in which a tilt may have caused a residual of the velocity

# Limits of the means: a floor, and a multiple of the scatter.
_VELOCITY_LIMIT = 0.2, 5.0  # m/s
_VELOCITY_LASTING = 0.17  # s; a foot that swings under a false contact signal stops sooner
_STANCE_SCATTER = 2.0  # times a standing foot's apparent speed, which is no residual
_ACCELERATION_LIMIT = 0.07, 3.2  # m/s²; half a degree of tilt gives this much
_ACCELERATION_AVERAGING = 0.17  # s; a tilt grows by a degree or two meanwhile
_LARGEST_SCRUB = 0.03  # rad by which feet turn in one slip
_SLOW_BIAS = 3.0  # s; a true bias changes more slowly
_WANDERING = 0.25  # m/s² by which a sound robot's estimate of it may change in that time

# Beyond any of these during a fault, the filter is too far off for its linearisation.
_DIVERGED_SPEED = 1.0  # m/s of persistent residual, beyond its limit
_DIVERGED_GYROSCOPE = 0.25  # rad/s of bias, beyond three standard deviations of its prior
_DIVERGED_ACCELEROMETER = 1.3  # m/s², likewise; it has then taken up a tilt

# What tells the causes apart.
_LEAST_MISSED = 0.03  # m/s² of scatter in the corrections, for the next test
_MISSED_RATIO = 1.5  # times the IMU's own; it has then missed most of the body's acceleration
_TURN_TIMES = 0.3, 2.0  # s over which ω × v is averaged: about as the residual is, and for longer
_VERTICAL = 0.5  # of a residual; a tilt gives far less
_ALIGNED = 0.4  # the cosine between ω × v and a residual that it explains, which lags behind it
_LARGEST_MISSED = 1.0  # m/s²; missed accelerations have a smaller mean
_SLIP_AVERAGING = 3.0  # s: several strides
_LEAST_STANCE = 0.2  # of the time; a foot that is down for less says little
_ODD_FOOT = 0.45  # of its stance for which one foot slips, beyond any other foot
_ALWAYS = 0.9  # likewise, whatever the others do


class History(Record):
    age: float  # s since the start
    velocity: Vec  # at the last check
    time_too_fast: float  # s for which no foot has been slower than the limit
    disturbed_ns: int  # the last time with a stale input, or without a planted foot
    centripetal: Vec  # m/s², ω × v in the IMU's axes
    earlier_centripetal: Vec
    slow_bias: Vec  # the accelerometer's, averaged
    sound_bias: Vec  # the gyroscope's, before the first residual beyond its limit
    bias_step: float  # rad/s from that to the present estimate
    first_kind: int  # of that residual
    since_residual: float  # s since the first one beyond its limit


class UsualBiases(Record):
    """Three standard deviations of their priors."""

    gyroscope: float
    accelerometer: float


class Consistency(NamedTuple):
    usual: UsualBiases
    history: History
    acceleration: Residual
    measured: Residual  # the acceleration by the IMU
    yaw: Residual
    heading: HeadingTest
    stance: np.ndarray  # by foot: the share of the time that it is down
    slipping: np.ndarray  # and that it is down and slips


def new_consistency(legs: Legs, imu: ImuInput) -> Consistency:
    usual = UsualBiases.new(
        gyroscope=3.0 * imu.gyroscope.bias_sigma, accelerometer=3.0 * imu.accelerometer.bias_sigma
    )
    tests = Residual.new(), Residual.new(), Residual.new(), HeadingTest.new()
    return Consistency(usual, History.new(), *tests, *np.zeros((2, len(legs.feet))))


@kernel
def add_update(tests: Consistency, legs: Legs, velocity_correction: Vec) -> None:
    put(tests.acceleration.total, get(tests.acceleration.total) + velocity_correction)
    heading.add_feet(tests.heading, tests.yaw, legs)


@kernel
def check(
    tests: Consistency, faults: Faults, legs: Legs, state: State, now_ns: int, dt: float
) -> None:
    history, hidden = tests.history, faults.hidden
    _follow(tests, legs, state, dt)
    stance_speed = math.hypot(legs.statistics.horizontal_speed, legs.statistics.vertical_speed)
    speed = norm(get(legs.statistics.recent_residual))
    _suspect(tests, hidden, state, speed**2 - (_STANCE_SCATTER * stance_speed) ** 2)
    if history.age < _CONVERGENCE:
        return

    speed_limit = _VELOCITY_LIMIT[0] + _VELOCITY_LIMIT[1] * stance_speed
    all_move = _all_feet_move(history, legs, speed_limit, dt)
    acceleration, (floor, gain) = _acceleration_residual(tests, state), _ACCELERATION_LIMIT
    scatter = residuals.scatter(tests.acceleration) * (1.0 + 1.0 / history.age)  # from few data
    accelerates = norm(acceleration) > floor + gain * scatter
    peak = max(tests.heading.peak, _LARGEST_SCRUB)
    turns = heading.fails(tests.heading, tests.yaw, legs, dt)
    if tests.heading.peak > peak:  # the position's error then grows with the distance walked
        status.keep(hidden, 0.0, _SUSPECTED * (tests.heading.peak - peak))
    kind = _likely_cause(tests, legs, state, acceleration, accelerates, turns, dt)
    if kind not in (status.TIME_SCALE, status.ODD_FOOT) and (accelerates or turns):
        is_missed = kind == status.MISSED_ACCELERATION and norm(acceleration) < _LARGEST_MISSED
        tilts = accelerates and not is_missed
        if tilts:
            set_vector(
                state,
                ACCELEROMETER_BIAS,
                vector(state, ACCELEROMETER_BIAS) - _taken_up(history, state),
            )
        yaw_rate = tests.yaw.average[2] * turns
        reinitialisation.inflate_causes(state, legs, acceleration * (1.0 * tilts), yaw_rate, dt)

    if now_ns - history.disturbed_ns < _AFTERMATH_NS:
        kind = status.VELOCITY_RESIDUAL if accelerates or turns else -1
    if kind >= 0:
        status.report(faults, kind, now_ns, dt)
    elif all_move:
        status.report(faults, status.VELOCITY_RESIDUAL, now_ns, dt)
    if now_ns < hidden.degraded_until_ns:
        status.keep(hidden, 0.0, _SUSPECTED * abs(tests.heading.difference))
        tests.heading.difference = tests.heading.excess = 0.0
        if _has_diverged(tests.usual, legs, state, speed_limit):
            status.report(faults, status.DIVERGED, now_ns, dt)
            reinitialisation.reinitialise(state, legs)
            history.age = 0.0
    if history.since_residual or (kind > status.VELOCITY_RESIDUAL and (accelerates or turns)):
        history.first_kind = history.first_kind if history.since_residual else kind
        history.since_residual += dt
        history.bias_step = norm(vector(state, GYROSCOPE_BIAS) - get(history.sound_bias))
    else:
        put(history.sound_bias, vector(state, GYROSCOPE_BIAS))


@kernel
def _suspect(tests: Consistency, hidden: HiddenError, state: State, speed_squared: float) -> None:
    """Have the published covariance allow for residuals that are not significant."""
    hidden.suspected_speed = _SUSPECTED * math.sqrt(max(speed_squared, 0.0))
    hidden.suspected_yaw = _SUSPECTED * heading.unexplained(tests.heading)
    x, y, _ = components(attitude(state) @ vector(state, ACCELEROMETER_BIAS))
    unusual = max(math.hypot(x, y) - tests.usual.accelerometer, 0.0)
    acceleration = _SUSPECTED * unusual + hidden.suspected_speed / _ONSET
    hidden.suspected_tilt = acceleration / reinitialisation.GRAVITY


@kernel
def _follow(tests: Consistency, legs: Legs, state: State, dt: float) -> None:
    """Of the velocity's change, the corrections are the residual. The IMU gave the rest."""
    history, velocity = tests.history, vector(state, VELOCITY)
    put(tests.measured.total, velocity - get(history.velocity) - get(tests.acceleration.total))
    put(history.velocity, velocity)
    residuals.follow(tests.measured, _ACCELERATION_AVERAGING, history.age, dt)
    residuals.follow(tests.acceleration, _ACCELERATION_AVERAGING, history.age, dt)
    heading.follow(tests.heading, tests.yaw, state, history.age, dt)
    turning = attitude(state).T @ cross(vec(0.0, 0.0, legs.body.omega[2]), velocity)
    recent, earlier = get(history.centripetal), get(history.earlier_centripetal)
    put(history.centripetal, residuals.toward(recent, turning, _TURN_TIMES[0], dt))
    put(history.earlier_centripetal, residuals.toward(earlier, turning, _TURN_TIMES[1], dt))
    slow, bias = get(history.slow_bias), vector(state, ACCELEROMETER_BIAS)
    put(history.slow_bias, residuals.toward(slow, bias, min(0.3 * history.age, _SLOW_BIAS), dt))
    history.age += dt


@kernel
def _acceleration_residual(tests: Consistency, state: State) -> Vec:
    """The mean of the corrections, had the accelerometer's bias not taken up a part of them."""
    taken_up = attitude(state) @ _taken_up(tests.history, state)
    share = max(1.0 - _WANDERING / (norm(taken_up) + 1e-9), 0.0)
    return get(tests.acceleration.average) - taken_up * share


@kernel
def _taken_up(history: History, state: State) -> Vec:
    """The recent change of the accelerometer's bias, less its vertical part."""
    change = vector(state, ACCELEROMETER_BIAS) - get(history.slow_bias)
    up = attitude(state).T @ vec(0.0, 0.0, 1.0)
    return change - up * dot(change, up)


@kernel
def _all_feet_move(history: History, legs: Legs, speed_limit: float, dt: float) -> bool:
    s, slowest = legs.statistics, math.inf
    for i in range(len(legs.feet)):
        slowest = min(slowest, norm(get(legs.feet[i].velocity)))
    history.time_too_fast = history.time_too_fast + dt if slowest > speed_limit else 0.0
    lasts = history.time_too_fast > _VELOCITY_LASTING
    return norm(get(s.recent_residual) if lasts else get(s.persistent_residual)) > speed_limit


@kernel
def _has_diverged(usual: UsualBiases, legs: Legs, state: State, speed_limit: float) -> bool:
    return (
        norm(get(legs.statistics.persistent_residual)) > speed_limit + _DIVERGED_SPEED
        or norm(vector(state, GYROSCOPE_BIAS)) > usual.gyroscope + _DIVERGED_GYROSCOPE
        or norm(vector(state, ACCELEROMETER_BIAS)) > usual.accelerometer + _DIVERGED_ACCELEROMETER
    )


@kernel
def _likely_cause(
    tests: Consistency,
    legs: Legs,
    state: State,
    acceleration: Vec,
    accelerates: bool,
    turns: bool,
    dt: float,
) -> int:
    """A kind of fault, or -1. Each of these also gives the symptoms of those after it."""
    has_odd_foot = _has_odd_foot(tests, legs, dt)
    if heading.is_scaled(tests.heading, tests.yaw):
        return status.TIME_SCALE
    if all_feet_slide(legs):
        return status.FOOT_RESIDUAL
    if has_odd_foot:
        return status.ODD_FOOT
    expected = _LEAST_MISSED**2 + _MISSED_RATIO**2 * tests.measured.variance
    if residuals.scatter(tests.acceleration) ** 2 > expected:
        return status.MISSED_ACCELERATION
    if accelerates:
        is_tilt = not _blames_accelerometer(acceleration, tests.history, state)
        return status.TILT_RESIDUAL if is_tilt else status.ACCELERATION_RESIDUAL
    return status.YAW_RESIDUAL if turns else -1


@kernel
def _blames_accelerometer(residual: Vec, history: History, state: State) -> bool:
    """A tilt gives no vertical residual, nor one that follows a change of ω × v."""
    (x, y, z), size = components(residual), norm(residual)
    change = attitude(state) @ (get(history.centripetal) - get(history.earlier_centripetal))
    is_aligned = dot(residual, change) > _ALIGNED * math.hypot(x, y) * norm(change)
    return abs(z) > _VERTICAL * size or (is_aligned and size < 2.0 * norm(change))


@kernel
def _has_odd_foot(tests: Consistency, legs: Legs, dt: float) -> bool:
    """One that slips in nearly all of its stance, as with a flipped or misread joint."""
    weight, worst, second = dt / (_SLIP_AVERAGING + dt), 0.0, 0.0
    for i in range(len(legs.feet)):
        foot = legs.feet[i]
        is_down = foot.pressed if foot.sensed else foot.down
        tests.stance[i] += weight * (is_down - tests.stance[i])
        tests.slipping[i] += weight * (is_down * foot.slip_probability - tests.slipping[i])
        share = tests.slipping[i] / max(tests.stance[i], _LEAST_STANCE)
        worst, second = max(worst, share), max(second, min(worst, share))
    return worst > min(second + _ODD_FOOT, _ALWAYS)
