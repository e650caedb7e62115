"""Turns raw IMU samples into the filter's input, bridging bad values, repeats and gaps."""

import math
from typing import NamedTuple

import numpy as np

from inekf_ros.config.schema import Config, Mechanisms
from inekf_ros.core.propagation import Inertial
from inekf_ros.estimator import imu_noise
from inekf_ros.estimator.imu_clock import LONGEST_GAP
from inekf_ros.estimator.imu_sensor import MEMORY, SHORTEST_GAP, ImuSensor, new_sensors
from inekf_ros.kernels.jit import kernel
from inekf_ros.kernels.small import Vec, components, dot, get, norm, put

WIDTH = 8  # of an input row: gyroscope, accelerometer, and each one's noise density squared

_DECORRELATION = 0.1  # s; over a longer gap, the readings at its ends say nothing of its middle
_LONGEST_SPIKE = 0.015  # s


class ImuInput(NamedTuple):
    gyroscope: ImuSensor
    accelerometer: ImuSensor
    row: np.ndarray


def new_imu_input(config: Config, mechanisms: Mechanisms) -> ImuInput:
    return ImuInput(*new_sensors(config, mechanisms), np.zeros(WIDTH))


@kernel
def prepare(imu: ImuInput, raw: np.ndarray, dt: float, period: float) -> bool:
    """Fill ``imu.row``. False until each sensor has given one usable reading."""
    omega, force = get(raw[0:3]), get(raw[3:6])
    sent = dot(omega, omega) != 0.0 or dot(force, force) != 0.0  # a driver that boots sends zeros
    gyroscope, gyroscope_noise = _prepare(imu.gyroscope, omega, sent, dt, period)
    accelerometer, accelerometer_noise = _prepare(imu.accelerometer, force, sent, dt, period)
    put(imu.row[0:3], gyroscope)
    put(imu.row[3:6], accelerometer)
    imu.row[6], imu.row[7] = gyroscope_noise, accelerometer_noise
    return imu.gyroscope.seen and imu.accelerometer.seen


@kernel
def inertial(imu: ImuInput, row: np.ndarray) -> Inertial:
    return Inertial(
        get(row[0:3]),
        get(row[3:6]),
        float(row[6]),
        float(row[7]),
        imu.gyroscope.walk,
        imu.accelerometer.walk,
    )


@kernel
def is_gap(dt: float, period: float) -> bool:
    return dt > max(SHORTEST_GAP, 4.0 * period)


@kernel
def _prepare(
    sensor: ImuSensor, raw: Vec, sent: bool, dt: float, period: float
) -> tuple[Vec, float]:
    """The reading to integrate over ``dt``, and its noise density squared."""
    x, y, z = components(raw)
    usable = sent and abs(x) < sensor.absurd and abs(y) < sensor.absurd and abs(z) < sensor.absurd
    if usable and not sensor.seen:
        sensor.seen, sensor.stale = True, 0.0
        put(sensor.last, raw)
        put(sensor.average, raw)
    last = get(sensor.last)
    change = norm(raw - last) if usable else math.inf
    is_bad = not usable or (change > sensor.spike and sensor.stale < _LONGEST_SPIKE)
    sensor.stale += dt
    sensor.bad += is_bad
    if is_bad or change == 0.0:  # or a driver repeats its last reading
        return _bridge(sensor, period)

    reading, noise = raw, imu_noise.density_squared(sensor, raw, dt, period)
    sensor.last_noise = noise
    if is_gap(dt, period):
        reading = _faded(sensor, 0.5 * (last + raw), 0.5 * min(dt, _DECORRELATION))
        noise += (sensor.variance + change**2 / 12) * min(dt, LONGEST_GAP)
    _remember(sensor, raw, period)
    return reading, noise


@kernel
def _bridge(sensor: ImuSensor, period: float) -> tuple[Vec, float]:
    """Without a new reading: the last one, and as that ages, the mean."""
    overdue = min(max(sensor.stale - SHORTEST_GAP, 0.0), _DECORRELATION)
    noise = max(sensor.last_noise, sensor.noise) + sensor.variance * overdue
    if sensor.stale > 1.5 * period:
        noise += sensor.jitter * sensor.stale
    return _faded(sensor, get(sensor.last), overdue), noise


@kernel
def _faded(sensor: ImuSensor, reading: Vec, age: float) -> Vec:
    return reading + age / _DECORRELATION * (get(sensor.average) - reading)


@kernel
def _remember(sensor: ImuSensor, raw: Vec, period: float) -> None:
    weight, deviation = min(period / MEMORY, 1.0), raw - get(sensor.average)
    sensor.variance += weight * (dot(deviation, deviation) / 3 - sensor.variance)
    put(sensor.average, get(sensor.average) + weight * deviation)
    put(sensor.last, raw)
    sensor.stale = 0.0
