"""How noisy an IMU reading is: the data sheet's noise, and what the readings themselves show."""

import math

from inekf_ros.estimator.imu_sensor import MEMORY, SHORTEST_GAP, ImuSensor
from inekf_ros.kernels.jit import kernel
from inekf_ros.kernels.small import Vec, components, dot, get, norm, put

_JITTER_MEMORY = 0.05  # s, about an impact
_FLOOR_MEMORY = 3.0  # s
_FLOOR = 0.1  # jitter that never lets up is more likely to be noise than impacts


@kernel
def density_squared(sensor: ImuSensor, raw: Vec, dt: float, period: float) -> float:
    """Of a new reading, before it takes the last one's place."""
    change = raw - get(sensor.last)
    noise = sensor.noise + _clipping(sensor, raw, dt)
    if sensor.vibration > 0.0 and period > 0.0:
        pace = min(period + sensor.stale - dt, period + SHORTEST_GAP)  # of new readings
        _gauge_jitter(sensor, change, sensor.stale, pace)
        noise += (sensor.vibration * sensor.jitter + _FLOOR * sensor.least_jitter) * pace
        if norm(change) > 0.2 * sensor.spike + 10.0 * math.sqrt(sensor.variance):
            noise += dot(change, change) * period  # a blow, or a glitch
    if sensor.crosstalk > 0.0:
        noise += sensor.crosstalk * dot(raw, raw) + _filling(sensor, change, dt) * MEMORY
    return noise


@kernel
def _gauge_jitter(sensor: ImuSensor, change: Vec, dt: float, period: float) -> None:
    """From second differences, which pass over smooth motion and hold white noise six times."""
    step = change * (period / min(max(dt, 0.5 * period), 2.0 * period))
    bend = step - get(sensor.step)
    put(sensor.step, step)
    sensor.jitter += (dot(bend, bend) / 18 - sensor.jitter) * period / (period + _JITTER_MEMORY)
    rise = (sensor.jitter - sensor.least_jitter) * period / _FLOOR_MEMORY
    sensor.least_jitter = min(sensor.jitter, sensor.least_jitter + rise)


@kernel
def _filling(sensor: ImuSensor, change: Vec, dt: float) -> float:
    """The variance that a driver hides when it fills a dropout with a straight line."""
    is_straight = norm(change - get(sensor.last_change)) <= 1e-6 * norm(change)
    put(sensor.last_change, change)
    sensor.time_straight = sensor.time_straight + dt if is_straight else 0.0
    if not is_straight:
        sensor.variance_before = sensor.variance
    return sensor.variance_before if sensor.time_straight > _JITTER_MEMORY else 0.0


@kernel
def _clipping(sensor: ImuSensor, raw: Vec, dt: float) -> float:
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
