"""Tests the acceleration that the legs' corrections of the velocity add up to.

Its mean shows a wrong tilt or bias, and its scatter an accelerometer that misses the body's motion.
"""

import math
from typing import NamedTuple

from inekf_ros.core.layout import ACCELEROMETER_BIAS, VELOCITY
from inekf_ros.core.state import State, attitude, vector
from inekf_ros.kernels.jit import kernel
from inekf_ros.kernels.records import Record
from inekf_ros.kernels.small import Vec, components, cross, dot, get, norm, put, vec
from inekf_ros.monitor import residuals
from inekf_ros.monitor.residuals import Residual, toward

_AVERAGING = 0.17  # s, applied twice; a tilt grows by a degree or two meanwhile
_LEAST_LIMIT = 0.07  # m/s² of the mean; half a degree of tilt gives this much
_SCATTER_GAIN = 3.2  # times the scatter, on top of that
_SLOW_BIAS = 3.0  # s; a true bias changes more slowly
_WANDERING = 0.15  # m/s² by which a sound robot's estimate of it may change in that time

_LEAST_MISSED = 0.03  # m/s² of scatter in the corrections
_MISSED_RATIO = 1.5  # times the IMU's own; it has then missed most of the body's acceleration

_TURN_TIMES = 0.3, 2.0  # s over which ω × v is averaged: about as the residual is, and for longer
_VERTICAL = 0.5  # of a residual; a tilt gives far less
_ALIGNED = 0.4  # the cosine between ω × v and a residual that it explains, which lags behind it


class Averages(Record):
    velocity: Vec  # at the last check
    bias: Vec  # the accelerometer's
    centripetal: Vec  # m/s², ω × v in the IMU's axes
    earlier_centripetal: Vec


class AccelerationTest(NamedTuple):
    corrected: Residual
    measured: Residual  # by the IMU
    averages: Averages


def new_acceleration_test() -> AccelerationTest:
    return AccelerationTest(Residual.new(), Residual.new(), Averages.new())


@kernel
def follow(test: AccelerationTest, state: State, yaw_rate: float, age: float, dt: float) -> None:
    """Of the velocity's change, the corrections are the residual. The IMU gave the rest."""
    means, velocity = test.averages, vector(state, VELOCITY)
    put(test.measured.total, velocity - get(means.velocity) - get(test.corrected.total))
    put(means.velocity, velocity)
    residuals.follow(test.measured, _AVERAGING, age, dt)
    residuals.follow(test.corrected, _AVERAGING, age, dt)
    turning = attitude(state).T @ cross(vec(0.0, 0.0, yaw_rate), velocity)
    recent, earlier = get(means.centripetal), get(means.earlier_centripetal)
    put(means.centripetal, toward(recent, turning, _TURN_TIMES[0], dt))
    put(means.earlier_centripetal, toward(earlier, turning, _TURN_TIMES[1], dt))
    bias = vector(state, ACCELEROMETER_BIAS)
    put(means.bias, toward(get(means.bias), bias, min(0.3 * age, _SLOW_BIAS), dt))


@kernel
def mean(test: AccelerationTest, state: State) -> Vec:
    """Of the corrections, had the accelerometer's bias not taken up a part of them."""
    change = attitude(state) @ bias_change(test, state)
    share = max(1.0 - _WANDERING / (norm(change) + 1e-9), 0.0)
    return get(test.corrected.average) - change * share


@kernel
def bias_change(test: AccelerationTest, state: State) -> Vec:
    """The recent one, less its vertical part, which no tilt could cause."""
    change = vector(state, ACCELEROMETER_BIAS) - get(test.averages.bias)
    up = attitude(state).T @ vec(0.0, 0.0, 1.0)
    return change - up * dot(change, up)


@kernel
def fails(test: AccelerationTest, state: State, age: float) -> bool:
    scatter = residuals.scatter(test.corrected) * (1.0 + 1.0 / age)  # at first it is less certain
    return norm(mean(test, state)) > _LEAST_LIMIT + _SCATTER_GAIN * scatter


@kernel
def misses_motion(test: AccelerationTest) -> bool:
    expected = _LEAST_MISSED**2 + _MISSED_RATIO**2 * test.measured.variance
    return residuals.scatter(test.corrected) ** 2 > expected


@kernel
def blames_accelerometer(test: AccelerationTest, state: State) -> bool:
    """A tilt gives no vertical residual, nor one that follows a change of ω × v."""
    residual, means = mean(test, state), test.averages
    (x, y, z), size = components(residual), norm(residual)
    change = attitude(state) @ (get(means.centripetal) - get(means.earlier_centripetal))
    is_aligned = dot(residual, change) > _ALIGNED * math.hypot(x, y) * norm(change)
    return abs(z) > _VERTICAL * size or (is_aligned and size < 2.0 * norm(change))
