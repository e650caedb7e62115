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
_LONGEST_SPIKE = 0.015  # s


class Sensor(Record):
    """The gyroscope or the accelerometer."""

    noise: float  # density squared
    walk: float
    bias_sigma: float  # at the start
    absurd: float  # magnitude
    spike: float  # a change from one sample to the next that has to last to be believed
    least_range: float  # no sensor clips below this
    vibration: float  # the part of its jitter that integrates like noise
    crosstalk: float  # s: the square of a reading, times this, counts as noise too

    seen: bool
    last: Vec
    last_noise: float
    stale: float  # s since that reading
    average: Vec
    variance: float  # about that mean, on one axis
    step: Vec  # from the sample before the last
    jitter: float  # variance from sample to sample, on one axis
    least_jitter: float  # of late
    peak: Vec
    last_change: Vec
    time_straight: float
    variance_before: float  # that time
    time_clipped: float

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
    return dt > max(_SHORTEST_GAP, 4.0 * period)


@kernel
def _prepare(sensor: Sensor, raw: Vec, sent: bool, dt: float, period: float) -> tuple[Vec, float]:
    x, y, z = components(raw)
    usable = sent and abs(x) < sensor.absurd and abs(y) < sensor.absurd and abs(z) < sensor.absurd
    if usable and not sensor.seen:
        sensor.seen, sensor.stale = True, 0.0
        put(sensor.last, raw)
        put(sensor.average, raw)
    last, mean, noise = get(sensor.last), get(sensor.average), sensor.noise
    change = norm(raw - last) if usable else math.inf
    sensor.stale += dt
    if change == 0.0:  # a driver that repeats its last reading
        return _bridge(sensor, period)
    if not usable or (change > sensor.spike and sensor.stale - dt < _LONGEST_SPIKE):
        sensor.bad += 1
        return _bridge(sensor, period)

    since, sensor.stale = sensor.stale, 0.0
    noise += _clipping(sensor, raw, dt)
    if sensor.vibration > 0.0 and period > 0.0:
        pace = min(period + since - dt, period + _SHORTEST_GAP)  # of new readings
        _gauge_jitter(sensor, raw - last, since, pace)
        noise += (sensor.vibration * sensor.jitter + _FLOOR * sensor.least_jitter) * pace
        if change > 0.2 * sensor.spike + 10.0 * math.sqrt(sensor.variance):
            noise += change**2 * period  # a blow, or a glitch
    if sensor.crosstalk > 0.0:
        noise += sensor.crosstalk * dot(raw, raw) + _filling(sensor, raw - last, dt) * _MEMORY
    sensor.last_noise = noise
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
def _bridge(sensor: Sensor, period: float) -> tuple[Vec, float]:
    """Without a new reading: the last one, and as that ages, the mean."""
    last, overdue = get(sensor.last), max(sensor.stale - _SHORTEST_GAP, 0.0)
    reading = last + min(overdue / _DECORRELATION, 1.0) * (get(sensor.average) - last)
    noise = max(sensor.last_noise, sensor.noise) + sensor.variance * min(overdue, _DECORRELATION)
    return reading, noise + (sensor.jitter * sensor.stale if sensor.stale > 1.5 * period else 0.0)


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
def _clipping(sensor: Sensor, raw: Vec, dt: float) -> float:
    """The noise for what a saturated axis hides. Such an axis repeats its own peak exactly."""
    x, y, z = components(raw)
    hidden = 0.0
    for axis in range(3 if max(abs(x), abs(y), abs(z)) >= sensor.least_range else 0):
        size = abs(components(raw)[axis])
        if size == sensor.peak[axis] and size >= sensor.least_range:
            hidden += (0.5 * size) ** 2
        sensor.peak[axis] = max(sensor.peak[axis], size)
    sensor.clipped += hidden > 0.0
    sensor.time_clipped = sensor.time_clipped + dt if hidden > 0.0 else 0.0
    return hidden * 2.0 * sensor.time_clipped  # it has one sign, so the error grows with time
