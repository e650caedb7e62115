"""The noise of an IMU reading: that of the data sheet, and what the readings themselves show."""

import math

from inekf_ros.kernels.jit import kernel
from inekf_ros.kernels.small import Vec, components, dot, get, norm, put
from inekf_ros.sync.imu_clock import SHORTEST_GAP
from inekf_ros.sync.imu_sensor import AVERAGING_TIME, ImuSensor

_VIBRATION_TIME = 0.05  # s over which vibration is averaged: about an impact
_FLOOR_TIME = 3.0  # s in which its minimum may rise: several steps
_FLOOR_GAIN = 0.1  # vibration that never stops is more likely to be white noise than impacts
_USUAL_INTERVAL = 0.005  # s between readings, for which `ImuSensor.vibration_gain` is given
_HIDDEN_BY_SATURATION = 0.5  # of the range: how far beyond it the true value may be


@kernel
def density_squared(sensor: ImuSensor, raw: Vec, dt: float, period: float) -> float:
    """Of a new reading. Call it before that becomes `ImuSensor.last`."""
    change = raw - get(sensor.last)
    noise = sensor.white_noise + _saturation_noise(sensor, raw, dt)
    if sensor.vibration_gain > 0.0 and period > 0.0:
        interval = min(period + sensor.age - dt, period + SHORTEST_GAP)  # between new readings
        _measure_vibration(sensor, change, sensor.age, interval)
        aliased = sensor.vibration_gain
        if aliased < 1.0:  # the slower the samples, the more of a vibration they alias
            aliased = min(aliased * interval / _USUAL_INTERVAL, 1.0)
        white = aliased * sensor.vibration + _FLOOR_GAIN * sensor.vibration_floor
        noise += white * interval
        if norm(change) > sensor.shock + 10.0 * math.sqrt(sensor.variance):
            noise += dot(change, change) * period
    if sensor.scale_noise > 0.0:
        noise += sensor.scale_noise * dot(raw, raw)
        noise += _interpolation_variance(sensor, change, dt) * AVERAGING_TIME
    return noise


@kernel
def _measure_vibration(sensor: ImuSensor, change: Vec, dt: float, period: float) -> None:
    """From second differences. They ignore smooth motion, and have six times a noise's variance."""
    step = change * (period / min(max(dt, 0.5 * period), 2.0 * period))
    second = step - get(sensor.step)
    put(sensor.step, step)
    weight = period / (period + _VIBRATION_TIME)
    sensor.vibration += (dot(second, second) / 18 - sensor.vibration) * weight
    rise = (sensor.vibration - sensor.vibration_floor) * period / _FLOOR_TIME
    sensor.vibration_floor = min(sensor.vibration, sensor.vibration_floor + rise)


@kernel
def _interpolation_variance(sensor: ImuSensor, change: Vec, dt: float) -> float:
    """The variance that a driver hides when it fills a dropout by linear interpolation."""
    is_linear = norm(change - get(sensor.last_change)) <= 1e-6 * norm(change)
    put(sensor.last_change, change)
    sensor.time_interpolated = sensor.time_interpolated + dt if is_linear else 0.0
    if not is_linear:
        sensor.variance_before_interpolation = sensor.variance
    is_dropout = sensor.time_interpolated > _VIBRATION_TIME
    return sensor.variance_before_interpolation if is_dropout else 0.0


@kernel
def _saturation_noise(sensor: ImuSensor, raw: Vec, dt: float) -> float:
    """An axis saturates at its range. Where that is unknown, it repeats its own peak exactly."""
    x, y, z = components(raw)
    hidden = 0.0
    for axis in range(3 if max(abs(x), abs(y), abs(z)) >= sensor.smallest_range else 0):
        size = abs(components(raw)[axis])
        if size >= sensor.smallest_range and (sensor.range_is_known or size == sensor.peak[axis]):
            hidden += (_HIDDEN_BY_SATURATION * size) ** 2
        sensor.peak[axis] = max(sensor.peak[axis], size)
    sensor.saturated += hidden > 0.0
    sensor.time_saturated = sensor.time_saturated + dt if hidden > 0.0 else 0.0
    return hidden * 2.0 * sensor.time_saturated  # the error has one sign, so it grows with time
