"""Turns raw IMU samples into the filter's input: mends bad values, and says how noisy each is."""

import math
from typing import NamedTuple

import numpy as np

from inekf_ros.config import Config, Mechanisms
from inekf_ros.core.propagation import Inertial
from inekf_ros.estimator.imu_clock import LONGEST_GAP
from inekf_ros.kernels.jit import kernel
from inekf_ros.kernels.records import Record
from inekf_ros.kernels.small import Vec, components, dot, get, norm, put

WIDTH = 8  # of an input row: gyroscope, accelerometer, and each one's noise density squared

_MEMORY = 0.3  # s, about a step
_JITTER_MEMORY = 0.05  # s, about an impact
_FLOOR_MEMORY = 3.0  # s
_FLOOR = 0.1  # jitter that never lets up is more likely to be noise than impacts
_SHORTEST_GAP = 0.02  # s
_DECORRELATION = 0.1  # s; over a longer gap, the readings at its ends say nothing of its middle
_CLIPPED_TIME = 0.02  # s that a peak beyond the sensor's range may last


class Sensor(Record):
    """The gyroscope or the accelerometer."""

    noise: float  # density squared
    walk: float
    bias_sigma: float  # at the start
    absurd: float  # magnitude
    spike: float  # a change from one sample to the next that the next must confirm
    least_range: float  # no sensor clips below this
    vibration: float  # the part of its jitter that integrates like noise
    crosstalk: float  # s: the square of a reading, times this, counts as noise too

    seen: bool
    last: Vec
    last_raw: Vec
    average: Vec
    variance: float  # about that mean, on one axis
    step: Vec  # from the sample before the last
    jitter: float  # variance from sample to sample, on one axis
    least_jitter: float  # of late
    peak: Vec
    last_change: Vec
    time_straight: float
    variance_before: float  # that time

    bad: int
    clipped: int


class ImuInput(NamedTuple):
    gyroscope: Sensor
    accelerometer: Sensor
    row: np.ndarray


def new_imu_input(config: Config, mechanisms: Mechanisms) -> ImuInput:
    imu, drifts = config.imu, config.filter.estimate_biases
    # Feet mend the estimate many times a second. Without them, each of the IMU's faults adds up.
    alone = mechanisms.vibration and not config.robot.feet
    gyroscope = Sensor.new(
        noise=imu.gyroscope_noise_density**2,
        walk=imu.gyroscope_random_walk**2 * drifts,
        bias_sigma=(0.005 if config.filter.textbook else 0.01) * drifts,
        absurd=100.0,
        spike=8.0,
        least_range=0.5,
        vibration=1.0 if alone else 0.1 * mechanisms.vibration,
        crosstalk=0.002**2 * alone,
    )
    accelerometer = Sensor.new(
        noise=imu.accelerometer_noise_density**2,
        walk=imu.accelerometer_random_walk**2 * drifts,
        bias_sigma=(0.05 if config.filter.textbook else 0.07) * drifts,
        absurd=500.0,
        spike=100.0,
        least_range=12.0,
        vibration=1.0 if alone else 0.04 * mechanisms.vibration,
        crosstalk=0.007**2 * alone,
    )
    return ImuInput(gyroscope, accelerometer, np.zeros(WIDTH))


@kernel
def prepare(imu: ImuInput, raw: np.ndarray, dt: float, period: float) -> bool:
    """Fill ``imu.row``. False until each sensor has given one usable reading."""
    gyroscope, gyroscope_noise = _prepare(imu.gyroscope, get(raw[0:3]), dt, period)
    accelerometer, accelerometer_noise = _prepare(imu.accelerometer, get(raw[3:6]), dt, period)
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
    return dt > max(_SHORTEST_GAP, 4.0 * period)


@kernel
def _prepare(sensor: Sensor, raw: Vec, dt: float, period: float) -> tuple[Vec, float]:
    last, mean, noise = get(sensor.last), get(sensor.average), sensor.noise
    x, y, z = components(raw)
    usable = abs(x) < sensor.absurd and abs(y) < sensor.absurd and abs(z) < sensor.absurd
    if usable and not sensor.seen:
        sensor.seen, last, mean = True, raw, raw
        put(sensor.last_raw, raw)
    change = norm(raw - get(sensor.last_raw)) if usable else math.inf
    if usable:
        put(sensor.last_raw, raw)
    if change > sensor.spike and not (usable and norm(raw - last) < sensor.spike):
        sensor.bad += 1
        guess = last + min(dt / _DECORRELATION, 1.0) * (mean - last)
        put(sensor.last, guess)
        return guess, noise + sensor.variance * _DECORRELATION

    if change > 0.0:
        noise += _clipping(sensor, raw) * _CLIPPED_TIME
    if sensor.vibration > 0.0 and period > 0.0:
        _gauge_jitter(sensor, raw - last, dt, period)
        noise += (sensor.vibration * sensor.jitter + _FLOOR * sensor.least_jitter) * period
    if sensor.crosstalk > 0.0:
        noise += sensor.crosstalk * dot(raw, raw) + _filling(sensor, raw - last, dt) * _MEMORY
    reading = raw
    if is_gap(dt, period):
        unknown = min(dt / _DECORRELATION, 1.0)
        ends = 0.5 * (last + raw)
        reading = ends + 0.5 * unknown * (mean - ends)
        noise += (sensor.variance + dot(raw - last, raw - last) / 12) * min(dt, LONGEST_GAP)
    weight = min(period / _MEMORY, 1.0)
    deviation = raw - mean
    sensor.variance += weight * (dot(deviation, deviation) / 3 - sensor.variance)
    put(sensor.average, mean + weight * deviation)
    put(sensor.last, raw)
    return reading, noise


@kernel
def _gauge_jitter(sensor: Sensor, change: Vec, dt: float, period: float) -> None:
    """From second differences, which pass over smooth motion and hold white noise six times."""
    step = change * (period / min(max(dt, 0.5 * period), 2.0 * period))
    bend = step - get(sensor.step)
    put(sensor.step, step)
    sensor.jitter += (dot(bend, bend) / 18 - sensor.jitter) * period / (period + _JITTER_MEMORY)
    rise = (sensor.jitter - sensor.least_jitter) * period / _FLOOR_MEMORY
    sensor.least_jitter = min(sensor.jitter, sensor.least_jitter + rise)


@kernel
def _filling(sensor: Sensor, change: Vec, dt: float) -> float:
    """The variance that a driver hides when it fills a dropout with a straight line."""
    is_straight = norm(change - get(sensor.last_change)) <= 1e-6 * norm(change)
    put(sensor.last_change, change)
    sensor.time_straight = sensor.time_straight + dt if is_straight else 0.0
    if not is_straight:
        sensor.variance_before = sensor.variance
    return sensor.variance_before if sensor.time_straight > _JITTER_MEMORY else 0.0


@kernel
def _clipping(sensor: Sensor, raw: Vec) -> float:
    """The variance of what a saturated axis hides. Such an axis repeats its own peak exactly."""
    x, y, z = components(raw)
    if max(abs(x), abs(y), abs(z)) < sensor.least_range:
        return 0.0
    hidden = 0.0
    for axis in range(3):
        size = abs(components(raw)[axis])
        if size == sensor.peak[axis] and size >= sensor.least_range:
            hidden += (0.25 * size) ** 2
        sensor.peak[axis] = max(sensor.peak[axis], size)
    if hidden > 0.0:
        sensor.clipped += 1
    return hidden
