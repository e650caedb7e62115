"""Tests that the legs agree with the IMU and with each other, and lets a wrong filter recover.

Each limit grows with the residual's own scatter, so it suits a quiet robot and a rough one.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from inekf_ros.core.covariance import inflate
from inekf_ros.core.layout import ACCELEROMETER_BIAS, ATTITUDE, GYROSCOPE_BIAS, VELOCITY
from inekf_ros.core.state import PARAMETER, State, attitude, vector
from inekf_ros.kernels.jit import kernel
from inekf_ros.kernels.records import Record
from inekf_ros.kernels.small import Vec, components, cross, diagonal, dot, eye, get, norm, put, vec
from inekf_ros.legs import shapes
from inekf_ros.legs.feet import Legs
from inekf_ros.monitor import residuals, status
from inekf_ros.monitor.residuals import Residual, YawRegression
from inekf_ros.monitor.setup_checks import all_feet_slide
from inekf_ros.monitor.status import Faults

_CONVERGENCE = 2.0  # s after a start, in which the corrections are the filter's convergence
_AFTERMATH_NS = 3_000_000_000  # after another fault, in which a residual is its consequence

# Limits of the means: a floor, and a multiple of the scatter.
_ACCELERATION_LIMIT = 0.07, 3.2  # m/s²; half a degree of tilt gives this much
_YAW_LIMIT = 0.009, 2.3  # rad/s; feet scrub more slowly
_SOLE_YAW_LIMIT = 0.06, 3.2  # rad/s; a single sole twists more
_CLEARED = 0.4  # of either; a smaller yaw residual would go on adding to the error unseen
_VELOCITY_LIMIT = 0.15, 5.0  # m/s, and times a standing foot's apparent speed

_LEAST_MISSED = 0.03  # m/s² of scatter in the corrections, for the next test
_MISSED_RATIO = 1.5  # times the IMU's own; it has then missed most of the body's acceleration

_TURN_TIME = 0.3  # s over which ω × v is averaged, about as the residual is
_TURN_MEMORY = 60.0  # s: until the next turn
_VERTICAL = 0.5  # of a residual; a tilt gives far less
_ALIGNED = 0.8  # the cosine between that and a residual that it explains

_LEAST_TURNING = 0.002  # (rad/s)²: a variance of the rate of turn that shows a scale error
_SCALE_ERROR = 0.05  # a gyroscope's own is smaller
_EXPLAINED = 0.95  # of the yaw residual's variance; feet that twist in turns explain less

_SLIP_AVERAGING = 3.0  # s: several strides
_LEAST_STANCE = 0.2  # of the time; a foot that is down for less says little
_ODD_FOOT = 0.45  # of its stance for which one foot slips, beyond any other foot
_ALWAYS = 0.9  # likewise, whatever the others do

# The inflation while a residual is beyond its limit.
_RECOVERY_TIME = 0.3  # s in which the variances grow by the square of the residual
_TILT_TIME = 0.5  # s in which a bias has caused the tilt
_BIAS_SHARE = 0.1  # of the variance; an accelerometer's bias steps less often than a gyroscope's


class History(Record):
    age: float  # s since the start
    velocity: Vec  # at the last check
    disturbed_ns: int  # the last time with a stale input, or without a planted foot
    centripetal: Vec  # m/s², ω × v
    explained: float  # m/s² of residual that a lack of it has lately explained
    turns: bool  # the yaw residual is beyond its limit
    is_scaled: bool
    sound_bias: Vec  # the gyroscope's, before the first residual beyond its limit
    bias_step: float  # rad/s from that to the present estimate
    since_residual: float  # s since then


class Consistency(NamedTuple):
    history: History
    acceleration: Residual
    measured: Residual  # the acceleration by the IMU
    yaw: Residual
    regression: YawRegression
    stance: np.ndarray  # by foot: the share of the time that it is down
    slipping: np.ndarray  # and that it is down and slips


def new_consistency(feet: Sequence[object]) -> Consistency:
    tests = Residual.new(), Residual.new(), Residual.new(), YawRegression.new()
    return Consistency(History.new(), *tests, *np.zeros((2, len(feet))))


@kernel
def add_update(tests: Consistency, legs: Legs, velocity_correction: Vec) -> None:
    put(tests.acceleration.total, get(tests.acceleration.total) + velocity_correction)
    residuals.add_feet(tests.yaw, tests.regression, legs)


@kernel
def check(
    tests: Consistency, faults: Faults, legs: Legs, state: State, now_ns: int, dt: float
) -> None:
    history = tests.history
    residuals.follow_acceleration(
        tests.acceleration, tests.measured, get(history.velocity), state, history.age, dt
    )
    residuals.follow_yaw(tests.yaw, tests.regression, state, history.age, dt)
    put(history.velocity, vector(state, VELOCITY))
    turning = cross(vec(0.0, 0.0, components(get(legs.body.omega))[2]), get(history.velocity))
    put(history.centripetal, residuals.toward(get(history.centripetal), turning, _TURN_TIME, dt))
    history.explained *= _TURN_MEMORY / (_TURN_MEMORY + dt)
    history.age += dt
    if history.age < _CONVERGENCE:
        return
    yaw_limit = _SOLE_YAW_LIMIT if shapes.holds_attitude(legs.model) else _YAW_LIMIT
    tilts = residuals.significance(tests.acceleration, *_ACCELERATION_LIMIT) > 1.0
    turns = residuals.significance(tests.yaw, *yaw_limit) > (_CLEARED if history.turns else 1.0)
    history.turns = turns
    has_odd_foot, is_scaled = _has_odd_foot(tests, legs, dt), _is_scaled(tests)
    explained = _LEAST_MISSED**2 + _MISSED_RATIO**2 * tests.measured.variance
    misses = tests.acceleration.variance > explained
    acceleration, yaw_rate = get(tests.acceleration.average), get(tests.yaw.average)
    is_tilt = tilts and not (_blames_accelerometer(acceleration, history) or misses)
    if (is_tilt or turns) and not (has_odd_foot or is_scaled):
        _inflate(state, acceleration * (1.0 * is_tilt), yaw_rate * (1.0 * turns), dt)
        if turns and legs.errors.has_scrub:  # which has taken up a part of the bias
            state.values[legs.errors.scrub_block] *= _RECOVERY_TIME / (_RECOVERY_TIME + dt)

    floor, gain = _VELOCITY_LIMIT
    speed_limit = floor + gain * legs.statistics.horizontal_speed
    if now_ns - history.disturbed_ns < _AFTERMATH_NS:
        kind = status.VELOCITY_RESIDUAL if tilts or turns else -1
    elif is_scaled:
        kind = status.TIME_SCALE
    elif all_feet_slide(legs):
        kind = status.FOOT_RESIDUAL
    elif has_odd_foot:
        kind = status.ODD_FOOT
    elif misses:
        kind = status.MISSED_ACCELERATION
    elif is_tilt:
        kind = status.TILT_RESIDUAL
    else:
        kind = status.ACCELERATION_RESIDUAL if tilts else status.YAW_RESIDUAL if turns else -1
    if kind < 0 and norm(get(legs.statistics.persistent_residual)) > speed_limit:
        kind = status.VELOCITY_RESIDUAL
    if kind >= 0:
        status.report(faults, kind, now_ns, dt)

    if history.since_residual or (kind > status.VELOCITY_RESIDUAL and (tilts or turns)):
        history.since_residual += dt
        history.bias_step = norm(vector(state, GYROSCOPE_BIAS) - get(history.sound_bias))
    else:
        put(history.sound_bias, vector(state, GYROSCOPE_BIAS))


@kernel
def _inflate(state: State, acceleration: Vec, yaw_rate: Vec, dt: float) -> None:
    """Raise the variance of each error that would explain the residuals."""
    x, y, z = components(acceleration)
    share = dt / _RECOVERY_TIME
    tilt = (x * x + y * y) / 9.81**2 * share
    inflate(state, ATTITUDE, diagonal(tilt, tilt, 0.0))
    if state.kinds[GYROSCOPE_BIAS] == PARAMETER:
        R, rate = attitude(state), tilt / _TILT_TIME**2
        Q = diagonal(rate, rate, dot(yaw_rate, yaw_rate) * share)
        inflate(state, GYROSCOPE_BIAS, R.T @ Q @ R)
        inflate(state, ACCELEROMETER_BIAS, eye((_BIAS_SHARE * (x * x + y * y) + z * z) * share))


@kernel
def _blames_accelerometer(residual: Vec, history: History) -> bool:
    """A tilt gives no vertical residual. After one, any up to ω × v may be that term's lack."""
    (x, y, z), expected = components(residual), get(history.centripetal)
    is_vertical = abs(z) > _VERTICAL * norm(residual)
    is_aligned = dot(residual, expected) > _ALIGNED * norm(vec(x, y, 0.0)) * norm(expected)
    if is_vertical or (is_aligned and history.explained > _ACCELERATION_LIMIT[0]):
        # The filter then errs by as much when the turn ends.
        history.explained = max(history.explained, norm(expected) / _ALIGNED)
    return is_vertical or norm(residual) < history.explained


@kernel
def _is_scaled(tests: Consistency) -> bool:
    """Whether the gyroscope turns by a steady factor more or less than the feet do."""
    history, (rate, residual, both) = tests.history, components(get(tests.regression.moments))
    if rate > _LEAST_TURNING:
        is_sure = history.is_scaled or both * both > _EXPLAINED * rate * residual
        history.is_scaled = is_sure and abs(both) > _SCALE_ERROR * rate
    return history.is_scaled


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
