"""Splits a residual into its mean and its scatter.

The NIS hides a fault, because a foot that disagrees is taken to slip. But a sound filter's
residuals have a mean of zero, whatever noise it assumes. So a test compares that mean with the
scatter, and suits a quiet robot as well as a rough one.
"""

import math

from inekf_ros.kernels.jit import kernel
from inekf_ros.kernels.records import Record
from inekf_ros.kernels.small import Vec, dot, get, put, vec

_SMOOTHING = 0.1  # s, against the noise of single readings
_SCATTER_TIME = 0.2  # s; what changes faster than this is scatter
_SCATTER_AVERAGING = 3.0  # s: several strides
_RECENT_AVERAGING = 0.4  # s: one stride
_LASTING = 3.0  # times the recent variance; a steady gait stays within that
_TRANSIENT = 1.0  # s after a start, which the scatter leaves out


class Residual(Record):
    """A running mean, and the variance of the faster part."""

    total: Vec  # its integral since the last check
    smoothed: Vec
    trend: Vec
    slope: Vec
    first_stage: Vec
    average: Vec
    variance: float
    recent_variance: float


@kernel
def follow(residual: Residual, averaging: float, age: float, dt: float) -> None:
    """Take in `total`. The mean passes twice through a low-pass filter of ``averaging`` (s)."""
    sample = get(residual.total) / dt
    smoothed = toward(get(residual.smoothed), sample, _SMOOTHING, dt)
    put(residual.total, vec(0.0, 0.0, 0.0))
    put(residual.smoothed, smoothed)
    put(residual.trend, toward(get(residual.trend), smoothed, _SCATTER_TIME, dt))
    put(residual.first_stage, toward(get(residual.first_stage), sample, averaging, dt))
    put(residual.average, toward(get(residual.average), get(residual.first_stage), averaging, dt))
    detrended = smoothed - get(residual.trend)
    put(residual.slope, toward(get(residual.slope), detrended, _SCATTER_TIME, dt))
    fast = detrended - get(residual.slope)  # so that a residual that grows steadily has none
    weight = dt / (min(max(age - _TRANSIENT, 0.0), _SCATTER_AVERAGING) + dt)
    residual.variance += weight * (dot(fast, fast) - residual.variance)
    change = dot(fast, fast) - residual.recent_variance
    residual.recent_variance += change * dt / (_RECENT_AVERAGING + dt)


@kernel
def scatter(residual: Residual) -> float:
    """Its standard deviation, without what a single past event has added."""
    return math.sqrt(min(residual.variance, _LASTING * residual.recent_variance))


@kernel
def toward(mean: Vec, sample: Vec, averaging: float, dt: float) -> Vec:
    return mean + (sample - mean) * (dt / (averaging + dt))
