"""Turns raw IMU samples into the filter's input. Invalid values, repeats and gaps are bridged."""

import math
from typing import NamedTuple

import numpy as np

from inekf_ros.config.schema import Config, Mechanisms
from inekf_ros.kernels.jit import kernel
from inekf_ros.kernels.small import Vec, components, dot, get, norm, put
from inekf_ros.sync import imu_noise
from inekf_ros.sync.imu_clock import LONGEST_GAP, SHORTEST_GAP, is_gap
from inekf_ros.sync.imu_sensor import AVERAGING_TIME, ImuSensor, new_sensors

WIDTH = 8  # of an input row: gyroscope, accelerometer, and each one's noise density squared

_CORRELATION_TIME = 0.1  # s; the readings at the ends of a longer gap say nothing of its middle
_LONGEST_SPIKE = 0.015  # s; a change that lasts longer is real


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
    gyroscope, gyroscope_noise = _prepare(imu.gyroscope, omega, sent, dt, period)
    accelerometer, accelerometer_noise = _prepare(imu.accelerometer, force, sent, dt, period)
    put(imu.row[0:3], gyroscope)
    put(imu.row[3:6], accelerometer)
    imu.row[6], imu.row[7] = gyroscope_noise, accelerometer_noise
    return imu.gyroscope.has_reading and imu.accelerometer.has_reading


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
    if is_invalid or change == 0.0:  # or the driver repeats its last reading
        return _bridge(sensor, period)

    reading, noise = raw, imu_noise.density_squared(sensor, raw, dt, period)
    sensor.last_noise = noise
    if is_gap(dt, period):
        reading = _toward_mean(sensor, 0.5 * (last + raw), 0.5 * min(dt, _CORRELATION_TIME))
        noise += (sensor.variance + change**2 / 12) * min(dt, LONGEST_GAP)
    _update_statistics(sensor, raw, period)
    return reading, noise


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
    put(sensor.last, raw)
    sensor.age = 0.0
