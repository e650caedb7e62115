"""What the legs' innovations say of the IMU: a residual of acceleration, and one of yaw rate.

The NIS hides a fault, because a foot that disagrees is taken to slip. But a sound filter's
corrections have a mean of zero, whatever noise it assumes. So each residual is split into its mean
and its scatter, and consistency.py compares the two.
"""

import math

from inekf_ros.core.layout import GYROSCOPE_BIAS, VELOCITY
from inekf_ros.core.state import State, attitude, vector
from inekf_ros.kernels.jit import kernel
from inekf_ros.kernels.records import Record
from inekf_ros.kernels.small import Vec, components, cross, dot, get, norm, put, vec
from inekf_ros.legs import shapes
from inekf_ros.legs.feet import Legs

_SLIDING = 0.25  # m/s; a faster foot says nothing of the body's turn
_SMOOTHING = 0.1  # s, against the noise of single readings
_SCATTER_TIME = 0.2  # s; what changes faster than this is scatter
_SCATTER_AVERAGING = 3.0  # s: several strides
_TRANSIENT = 1.0  # s after a start, which the scatter leaves out
_ACCELERATION_AVERAGING = 0.17  # s, applied twice; a tilt grows by a degree or two meanwhile
_YAW_AVERAGING = 1.0  # s, applied twice; feet twist in each step
_TURN_SMOOTHING = 0.5  # s, for the regression on the rate of turn
_REGRESSION_AVERAGING = 10.0  # s: a turn and the walk before it


class Residual(Record):
    """A running mean, and the variance of the faster part."""

    total: Vec  # its integral since the last check
    smoothed: Vec
    trend: Vec
    slope: Vec
    first_stage: Vec
    average: Vec
    variance: float


class YawRegression(Record):
    """Of the yaw residual on the gyroscope's rate, both without the estimated bias."""

    turn: float  # rad, by the gyroscope, while the feet measured it since the last check
    time: float  # s, likewise
    smoothed: Vec  # the rate and the residual
    average: Vec
    moments: Vec  # the rate's variance, the residual's, and their covariance


@kernel
def add_feet(yaw: Residual, regression: YawRegression, legs: Legs) -> None:
    """How far the planted feet seem to have turned about the vertical, by least squares."""
    count, dt, spin, moment, spread = 0, 0.0, 0.0, 0.0, 0.0
    reaches, moves = vec(0.0, 0.0, 0.0), vec(0.0, 0.0, 0.0)
    for i in range(len(legs.feet)):
        foot = legs.feet[i]
        if foot.planted and foot.fresh and norm(get(foot.velocity)) < _SLIDING:
            (x, y, _), moved = components(get(foot.reach)), get(foot.moved)
            count, dt, spin = count + 1, foot.dt, spin + components(get(foot.spin))[2]
            reaches, moves = reaches + vec(x, y, 0.0), moves + moved
            moment += components(cross(vec(x, y, 0.0), moved))[2]
            spread += x * x + y * y
    if count and shapes.holds_attitude(legs.model):
        angle = spin * dt / count
    elif count > 1:
        moment -= components(cross(reaches, moves))[2] / count
        angle = moment / (spread - dot(reaches, reaches) / count + 1e-4)
    else:
        return
    put(yaw.total, get(yaw.total) + vec(0.0, 0.0, angle))
    regression.turn += components(get(legs.body.omega))[2] * dt
    regression.time += dt


@kernel
def follow_acceleration(
    residual: Residual, measured: Residual, velocity: Vec, state: State, age: float, dt: float
) -> None:
    """Of the change from ``velocity``, the corrections are the residual. The IMU gave the rest."""
    put(measured.total, vector(state, VELOCITY) - velocity - get(residual.total))
    _follow(measured, _ACCELERATION_AVERAGING, age, dt)
    _follow(residual, _ACCELERATION_AVERAGING, age, dt)


@kernel
def follow_yaw(yaw: Residual, fit: YawRegression, state: State, age: float, dt: float) -> None:
    bias = components(attitude(state) @ vector(state, GYROSCOPE_BIAS))[2] * fit.time
    sample = vec(fit.turn + bias, components(get(yaw.total))[2] + bias, 0.0) / dt
    fit.turn = fit.time = 0.0
    smoothed = toward(get(fit.smoothed), sample, _TURN_SMOOTHING, dt)
    average = toward(get(fit.average), smoothed, min(age, _REGRESSION_AVERAGING), dt)
    x, y, _ = components(smoothed - average)
    put(fit.moments, toward(get(fit.moments), vec(x * x, y * y, x * y), _REGRESSION_AVERAGING, dt))
    put(fit.smoothed, smoothed)
    put(fit.average, average)
    _follow(yaw, _YAW_AVERAGING, age, dt)


@kernel
def significance(residual: Residual, floor: float, gain: float) -> float:
    """The mean over its limit, which is ``floor`` plus ``gain`` times the scatter."""
    return norm(get(residual.average)) / (floor + gain * math.sqrt(residual.variance))


@kernel
def _follow(residual: Residual, averaging: float, age: float, dt: float) -> None:
    sample = get(residual.total) / dt
    smoothed = toward(get(residual.smoothed), sample, _SMOOTHING, dt)
    put(residual.total, vec(0.0, 0.0, 0.0))
    put(residual.smoothed, smoothed)
    put(residual.trend, toward(get(residual.trend), smoothed, _SCATTER_TIME, dt))
    put(residual.first_stage, toward(get(residual.first_stage), sample, averaging, dt))
    put(residual.average, toward(get(residual.average), get(residual.first_stage), averaging, dt))
    detrended = smoothed - get(residual.trend)
    put(residual.slope, toward(get(residual.slope), detrended, _SCATTER_TIME, dt))
    scatter = detrended - get(residual.slope)  # so that a residual that grows steadily has none
    weight = dt / (min(max(age - _TRANSIENT, 0.0), _SCATTER_AVERAGING) + dt)
    residual.variance += weight * (dot(scatter, scatter) - residual.variance)


@kernel
def toward(mean: Vec, sample: Vec, averaging: float, dt: float) -> Vec:
    return mean + (sample - mean) * (dt / (averaging + dt))
