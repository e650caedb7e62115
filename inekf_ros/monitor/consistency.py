"""Tests that the legs agree with the IMU and with each other.

Three residuals have a mean of zero in a sound filter: the velocity of the planted feet
(sliding.py), the acceleration that the corrections add up to (acceleration.py), and the yaw rate of
the planted feet (heading.py). Each enters the published covariance at once. Once it is significant
it is a fault, and the filter estimates its possible causes anew.
"""

import math
from typing import NamedTuple

from inekf_ros.core.layout import ACCELEROMETER_BIAS, GYROSCOPE_BIAS
from inekf_ros.core.state import State, attitude, set_vector, vector
from inekf_ros.kernels.jit import kernel
from inekf_ros.kernels.records import Record
from inekf_ros.kernels.small import Vec, components, get, norm, put, vec
from inekf_ros.legs.feet import Legs
from inekf_ros.monitor import acceleration, heading, reinitialisation, sliding, status
from inekf_ros.monitor.acceleration import AccelerationTest, new_acceleration_test
from inekf_ros.monitor.heading import HeadingTest
from inekf_ros.monitor.residuals import Residual
from inekf_ros.monitor.sliding import SlidingTest, new_sliding_test
from inekf_ros.monitor.status import NONE, Faults, HiddenError
from inekf_ros.sync.imu_input import ImuInput

_CONVERGENCE = 2.0  # s after a start, in which the corrections are the filter's convergence
_AFTERMATH_NS = 3_000_000_000  # after another fault, in which a residual is its consequence
_SUSPECTED = 0.4  # of a residual, as a standard deviation; more often the feet are to blame
_ONSET = 0.25  # s in which a tilt may have caused a residual of the velocity
_LARGEST_SCRUB = 0.03  # rad by which feet turn in one slip
_SLIPPING_TIME = 4.0  # s: on slippery ground they turn further, by the scatter for this long
_LARGEST_MISSED = 1.0  # m/s²; accelerations that the IMU misses have a smaller mean

# Beyond any of these during a fault, the filter is too far off for its linearisation.
_DIVERGED_SPEED = 1.0  # m/s of persistent residual, beyond its limit
_DIVERGED_GYROSCOPE = 0.25  # rad/s of bias, beyond the usual
_DIVERGED_ACCELEROMETER = 1.3  # m/s², likewise; it has then taken up a tilt


class UsualBiases(Record):
    """Three standard deviations of their priors."""

    gyroscope: float
    accelerometer: float


class History(Record):
    age: float  # s since the filter began to converge
    disturbed_ns: int  # the last time with a stale input, or without a planted foot

    # Of the first residual beyond its limit, for naming its cause (causes.py).
    since_residual: float  # s
    sound_bias: Vec  # the gyroscope's, before it
    bias_step: float  # rad/s from that to the present estimate


class Consistency(NamedTuple):
    usual: UsualBiases
    history: History
    sliding: SlidingTest
    acceleration: AccelerationTest
    heading: HeadingTest
    yaw: Residual


def new_consistency(legs: Legs, imu: ImuInput) -> Consistency:
    usual = UsualBiases.new(
        gyroscope=3.0 * imu.gyroscope.bias_sigma, accelerometer=3.0 * imu.accelerometer.bias_sigma
    )
    tests = new_sliding_test(legs), new_acceleration_test(), HeadingTest.new(), Residual.new()
    return Consistency(usual, History.new(), *tests)


@kernel
def add_update(tests: Consistency, legs: Legs, velocity_correction: Vec) -> None:
    corrected = tests.acceleration.corrected
    put(corrected.total, get(corrected.total) + velocity_correction)
    heading.add_feet(tests.heading, tests.yaw, legs)


@kernel
def check(
    tests: Consistency, faults: Faults, legs: Legs, state: State, now_ns: int, dt: float
) -> None:
    history, hidden = tests.history, faults.hidden
    acceleration.follow(tests.acceleration, state, legs.body.omega[2], history.age, dt)
    heading.follow(tests.heading, tests.yaw, state, history.age, dt)
    history.age += dt
    _suspect(tests, hidden, legs, state)
    if history.age < _CONVERGENCE:
        return

    sliding.follow(tests.sliding, legs, dt)
    accelerates = acceleration.fails(tests.acceleration, state, history.age)
    turns = _turns(tests, hidden, legs, dt)
    kind = _likely_cause(tests, legs, state, accelerates, turns)
    if (accelerates or turns) and kind not in (status.TIME_SCALE, status.ODD_FOOT):
        _estimate_anew(tests, legs, state, kind, accelerates, turns, dt)

    if now_ns - history.disturbed_ns < _AFTERMATH_NS:
        kind = status.VELOCITY_RESIDUAL if accelerates or turns else NONE
    _note_first(history, state, kind if accelerates or turns else NONE, dt)
    if kind != NONE or sliding.fails(tests.sliding, legs):
        status.report(faults, status.VELOCITY_RESIDUAL if kind == NONE else kind, now_ns, dt)
    if now_ns < hidden.degraded_until_ns:
        status.keep(hidden, 0.0, _SUSPECTED * abs(tests.heading.difference))
        tests.heading.difference = tests.heading.excess = 0.0
        if _has_diverged(tests.usual, legs, state):
            status.report(faults, status.DIVERGED, now_ns, dt)
            reinitialisation.reinitialise(state, legs)
            history.age = 0.0


@kernel
def _suspect(tests: Consistency, hidden: HiddenError, legs: Legs, state: State) -> None:
    """Have the published covariance allow for residuals that are not significant."""
    hidden.suspected_speed = _SUSPECTED * sliding.unexplained(legs)
    hidden.suspected_yaw = _SUSPECTED * heading.unexplained(tests.heading)
    x, y, _ = components(attitude(state) @ vector(state, ACCELEROMETER_BIAS))
    unusual_bias = max(math.hypot(x, y) - tests.usual.accelerometer, 0.0)
    by_tilt = _SUSPECTED * unusual_bias + hidden.suspected_speed / _ONSET
    hidden.suspected_tilt = by_tilt / reinitialisation.GRAVITY


@kernel
def _turns(tests: Consistency, hidden: HiddenError, legs: Legs, dt: float) -> bool:
    peak = max(tests.heading.peak, _LARGEST_SCRUB + _SLIPPING_TIME * tests.heading.noise)
    fails = heading.fails(tests.heading, tests.yaw, legs, dt)
    if tests.heading.peak > peak:  # the position's error then grows with the distance walked
        status.keep(hidden, 0.0, _SUSPECTED * (tests.heading.peak - peak))
    return fails


@kernel
def _likely_cause(
    tests: Consistency, legs: Legs, state: State, accelerates: bool, turns: bool
) -> int:
    """A kind of fault. Each of these also gives the symptoms of those after it."""
    if heading.is_scaled(tests.heading, tests.yaw):
        return status.TIME_SCALE
    if sliding.always_slide(legs):
        return status.FOOT_RESIDUAL
    if sliding.has_odd_foot(tests.sliding):
        return status.ODD_FOOT
    if acceleration.misses_motion(tests.acceleration):
        return status.MISSED_ACCELERATION
    if accelerates and acceleration.blames_accelerometer(tests.acceleration, state):
        return status.ACCELERATION_RESIDUAL
    return status.TILT_RESIDUAL if accelerates else status.YAW_RESIDUAL if turns else NONE


@kernel
def _estimate_anew(
    tests: Consistency,
    legs: Legs,
    state: State,
    kind: int,
    accelerates: bool,
    turns: bool,
    dt: float,
) -> None:
    mean = acceleration.mean(tests.acceleration, state)
    if accelerates and (kind != status.MISSED_ACCELERATION or norm(mean) > _LARGEST_MISSED):
        change = acceleration.bias_change(tests.acceleration, state)
        set_vector(state, ACCELEROMETER_BIAS, vector(state, ACCELEROMETER_BIAS) - change)
    else:
        mean = vec(0.0, 0.0, 0.0)
    reinitialisation.inflate_causes(state, legs, mean, tests.yaw.average[2] * turns, dt)


@kernel
def _note_first(history: History, state: State, kind: int, dt: float) -> None:
    if not history.since_residual:
        put(history.sound_bias, vector(state, GYROSCOPE_BIAS))
    if history.since_residual or kind > status.VELOCITY_RESIDUAL:
        history.since_residual += dt
        history.bias_step = norm(vector(state, GYROSCOPE_BIAS) - get(history.sound_bias))


@kernel
def _has_diverged(usual: UsualBiases, legs: Legs, state: State) -> bool:
    return (
        norm(get(legs.statistics.persistent_residual)) > sliding.limit(legs) + _DIVERGED_SPEED
        or norm(vector(state, GYROSCOPE_BIAS)) > usual.gyroscope + _DIVERGED_GYROSCOPE
        or norm(vector(state, ACCELEROMETER_BIAS)) > usual.accelerometer + _DIVERGED_ACCELEROMETER
    )
