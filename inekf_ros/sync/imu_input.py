"""Turns raw IMU samples into the filter's input. Invalid values, repeats and gaps are bridged."""

import math
from typing import NamedTuple

import numpy as np

from inekf_ros.config.schema import Config, Mechanisms
from inekf_ros.kernels.jit import kernel
from inekf_ros.kernels.small import Mat, Vec, components, diagonal, dot, get, norm, put, vec
from inekf_ros.sync import imu_noise
from inekf_ros.sync.imu_clock import LONGEST_GAP, SHORTEST_GAP, is_gap
from inekf_ros.sync.imu_sensor import AVERAGING_TIME, ImuSensor, new_sensors

WIDTH = 8  # of an input row: gyroscope, accelerometer, and each one's noise density squared

_CORRELATION_TIME = 0.1  # s; the readings at the ends of a longer gap say nothing of its middle
_LONGEST_SPIKE = 0.015  # s; a change that lasts longer is real

GAP_TILT = (
    0.03  # rad, as a standard deviation, by which a legged robot's tilt changes in a gap, at least
)
_ROCKING_RATE = 0.06  # rad/s, as a standard deviation; a walk has more, and a sway less
_ROCKING_TIME = 0.04  # s for which it keeps its rate
_SWING_AVERAGING = 1.0  # s: a stride

# A sensor with noise never repeats a reading for long. One without, in a simulator, may.
_LEAST_JITTER = 1e-5  # rad/s or m/s²; real sensors have far more
_JITTER_AVERAGING = 50  # readings
_LONGEST_HOLD = SHORTEST_GAP  # s; a driver that only publishes faster than it reads repeats less
_STALE_AXIS = 0.07  # s
# At rest, an axis with coarse steps may keep its value. Above either of these, the body moves.
_MOVING_RATE = 0.02  # rad/s, as a standard deviation
_MOVING_FORCE = 0.2  # m/s², likewise


class ImuInput(NamedTuple):
    gyroscope: ImuSensor
    accelerometer: ImuSensor
    row: np.ndarray  # of the newest sample


def new_imu_input(config: Config, mechanisms: Mechanisms) -> ImuInput:
    return ImuInput(*new_sensors(config, mechanisms), np.zeros(WIDTH))


@kernel
def prepare(imu: ImuInput, raw: np.ndarray, dt: float, period: float) -> bool:
    """Fill ``imu.row``. Returns False until each sensor has given one valid reading."""
    omega, force = get(raw[0:3]), get(raw[3:6])
    sent = dot(omega, omega) != 0.0 or dot(force, force) != 0.0  # a driver that boots sends zeros
    moves = imu.gyroscope.variance > _MOVING_RATE**2
    moves |= imu.accelerometer.variance > _MOVING_FORCE**2
    moves |= norm(omega - get(imu.gyroscope.last)) + norm(force - get(imu.accelerometer.last)) == 0
    _time_repeats(imu.gyroscope, omega, min(dt, period) * moves)
    _time_repeats(imu.accelerometer, force, min(dt, period) * moves)
    gyroscope, gyroscope_noise = _prepare(imu.gyroscope, omega, sent, dt, period)
    accelerometer, accelerometer_noise = _prepare(imu.accelerometer, force, sent, dt, period)
    walks = imu.gyroscope.stays_level and imu.gyroscope.variance > _ROCKING_RATE**2
    if walks and is_gap(dt, period):  # the readings at its ends hold only for the ends
        age = _CORRELATION_TIME * (1.0 - min(_CORRELATION_TIME / dt, 1.0))
        accelerometer = _toward_mean(imu.accelerometer, accelerometer, age)
        gyroscope = _toward_mean(imu.gyroscope, gyroscope, age)
        gyroscope = _without_rocking(imu, gyroscope, dt)
        tilt_variance = max(GAP_TILT**2, imu.gyroscope.swing_variance)
        gyroscope_noise = min(gyroscope_noise, tilt_variance / dt)
    put(imu.row[0:3], gyroscope)
    put(imu.row[3:6], accelerometer)
    imu.row[6], imu.row[7] = gyroscope_noise, accelerometer_noise
    return imu.gyroscope.has_reading and imu.accelerometer.has_reading


@kernel
def staleness(imu: ImuInput) -> float:
    """For how long some axis has given no valid new value (s)."""
    x, y, z = components(get(imu.gyroscope.unchanged))
    a, b, c = components(get(imu.accelerometer.unchanged))
    return max(x, y, z, a, b, c, imu.gyroscope.time_invalid, imu.accelerometer.time_invalid)


@kernel
def stale_axes(sensor: ImuSensor) -> Mat:
    """A diagonal matrix, with 1 for each axis that is stale."""
    x, y, z = components(get(sensor.unchanged))
    return diagonal(1.0 * (x > _STALE_AXIS), 1.0 * (y > _STALE_AXIS), 1.0 * (z > _STALE_AXIS))


@kernel
def _time_repeats(sensor: ImuSensor, raw: Vec, dt: float) -> None:
    x, y, z = components(raw - get(sensor.last))
    if sensor.jitter < _LEAST_JITTER:
        dt = 0.0
    a, b, c = components(get(sensor.unchanged) + vec(dt, dt, dt))
    put(sensor.unchanged, vec(a * (x == 0.0), b * (y == 0.0), c * (z == 0.0)))


@kernel
def _prepare(
    sensor: ImuSensor, raw: Vec, sent: bool, dt: float, period: float
) -> tuple[Vec, float]:
    """The reading to integrate over ``dt``, and its noise density squared."""
    (x, y, z), limit = components(raw), sensor.largest_valid
    in_range = sent and abs(x) < limit and abs(y) < limit and abs(z) < limit
    if in_range and not sensor.has_reading:
        sensor.has_reading, sensor.age = True, 0.0
        put(sensor.last, raw)
        put(sensor.average, raw)
    last = get(sensor.last)
    change = norm(raw - last) if in_range else math.inf
    is_invalid = not in_range or (change > sensor.spike and sensor.age < _LONGEST_SPIKE)
    sensor.age += dt
    sensor.invalid += is_invalid
    sensor.time_invalid = sensor.time_invalid + dt if is_invalid else 0.0
    is_constant = sensor.jitter < _LEAST_JITTER and sensor.age >= _LONGEST_HOLD
    if is_invalid or (change == 0.0 and not is_constant):  # or the driver repeats a reading
        return _bridge(sensor, period)
    if change == 0.0:
        put(sensor.previous_change, raw - last)
        _update_statistics(sensor, raw, period)
        sensor.age = _LONGEST_HOLD
        return raw, sensor.white_noise + sensor.scale_noise * dot(raw, raw)
    reverses = dot(raw - last, get(sensor.previous_change)) < 0.0
    sensor.jitter += (change * reverses - sensor.jitter) / _JITTER_AVERAGING
    put(sensor.previous_change, raw - last)

    reading, noise = raw, imu_noise.density_squared(sensor, raw, dt, period)
    sensor.last_noise = noise
    if is_gap(dt, period):
        reading = _toward_mean(sensor, 0.5 * (last + raw), 0.5 * min(dt, _CORRELATION_TIME))
        noise += (sensor.variance + change**2 / 12) * min(dt, LONGEST_GAP)
    _update_statistics(sensor, raw, period)
    return reading, noise


@kernel
def _without_rocking(imu: ImuInput, rate: Vec, dt: float) -> Vec:
    """A walking body rocks about level, so in a long gap it only turns about the vertical."""
    up = get(imu.accelerometer.average)
    rocking = rate - up * (dot(rate, up) / (dot(up, up) + 1e-9))
    return rate - rocking * (1.0 - min((_ROCKING_TIME / dt) ** 2, 1.0))


@kernel
def _bridge(sensor: ImuSensor, period: float) -> tuple[Vec, float]:
    """Without a new reading: the last one, and as that ages, the mean."""
    overdue = min(max(sensor.age - SHORTEST_GAP, 0.0), _CORRELATION_TIME)
    noise = max(sensor.last_noise, sensor.white_noise) + sensor.variance * overdue
    if sensor.age > 1.5 * period:
        noise += sensor.vibration * sensor.age
    return _toward_mean(sensor, get(sensor.last), overdue), noise


@kernel
def _toward_mean(sensor: ImuSensor, reading: Vec, age: float) -> Vec:
    return reading + age / _CORRELATION_TIME * (get(sensor.average) - reading)


@kernel
def _update_statistics(sensor: ImuSensor, raw: Vec, period: float) -> None:
    weight, deviation = min(period / AVERAGING_TIME, 1.0), raw - get(sensor.average)
    sensor.variance += weight * (dot(deviation, deviation) / 3 - sensor.variance)
    put(sensor.average, get(sensor.average) + weight * deviation)
    swing = get(sensor.swing) * (1.0 - weight) + deviation * period
    sensor.swing_variance += (dot(swing, swing) - sensor.swing_variance) * period / _SWING_AVERAGING
    put(sensor.swing, swing)
    put(sensor.last, raw)
    sensor.age = 0.0
