"""The parameters and the running statistics of the gyroscope, and of the accelerometer."""

import math

from inekf_ros.config.schema import Config, Mechanisms
from inekf_ros.kernels.records import Record
from inekf_ros.kernels.small import Vec

AVERAGING_TIME = 0.3  # s, about a step: of `ImuSensor.average` and its variance

_LARGEST_RATE = 100.0  # rad/s; no usual gyroscope measures more
_RATE_SPIKE = 8.0  # rad/s from one sample to the next; an impact gives less
_RATE_SHOCK = 1.6  # rad/s; so large a change may be a glitch, so it all counts as noise
_SMALLEST_RATE_RANGE = 0.5  # rad/s; no gyroscope saturates below this
_RATE_VIBRATION = 0.1  # of the vibration's variance; the rest averages out within a step
_RATE_SCALE_NOISE = 0.005  # √s; a MEMS gyroscope's scale and alignment errors, over a turn of 1 s

_LARGEST_FORCE = 500.0  # m/s²; likewise for the accelerometer
_FORCE_SHOCK = 20.0  # m/s². It has no spike, since real impacts reach any value in its range
_SMALLEST_FORCE_RANGE = 12.0  # m/s²
_FORCE_VIBRATION = 0.04
_FORCE_SCALE_NOISE = 0.007  # √s

_SATURATED = 0.99  # of a configured range, since the last count falls a little short of it


class ImuSensor(Record):
    white_noise: float  # density squared
    bias_walk: float  # likewise
    bias_sigma: float  # at the start
    largest_valid: float  # on any axis
    spike: float  # a change from one sample to the next that counts only if it lasts
    shock: float  # a smaller one, whose square counts as noise
    smallest_range: float
    range_is_known: bool  # and then it is `smallest_range`
    vibration_gain: float  # the part of `vibration` that integrates like white noise
    scale_noise: float  # s: the square of a reading, times this, counts as white noise too
    stays_level: bool  # it is on a legged robot, and does not just integrate over a gap

    # Its readings (imu_input.py).
    has_reading: bool
    last: Vec
    last_noise: float
    age: float  # s since that reading
    average: Vec
    variance: float  # about that mean, on one axis
    swing: Vec  # the recent integral of the deviations: the angle by which a body rocks
    swing_variance: float
    invalid: int
    time_invalid: float  # s without a break
    previous_change: Vec
    jitter: float  # the mean size of changes that reverse at once, which only noise gives
    unchanged: Vec  # s on each axis, while it should have changed

    # Their noise (imu_noise.py).
    step: Vec  # from the sample before the last, scaled to one period
    vibration: float  # variance from sample to sample, on one axis
    vibration_floor: float  # its recent minimum
    last_change: Vec
    time_interpolated: float  # s
    variance_before_interpolation: float
    peak: Vec
    time_saturated: float  # s
    saturated: int


def new_sensors(config: Config, mechanisms: Mechanisms) -> tuple[ImuSensor, ImuSensor]:
    """The gyroscope and the accelerometer."""
    imu, advanced, has_biases = config.imu, config.advanced, config.filter.estimate_biases
    # Feet or a camera correct the estimate many times a second. Without, every error accumulates.
    has_no_feet = mechanisms.vibration and not config.robot.feet
    alone = has_no_feet and not config.camera.topic
    stays_level = mechanisms.vibration and bool(config.robot.feet)
    gyroscope = ImuSensor.new(
        white_noise=imu.gyroscope_noise_density**2,
        bias_walk=imu.gyroscope_random_walk**2 * has_biases,
        bias_sigma=advanced.gyroscope_bias_sigma * has_biases,
        stays_level=stays_level,
        spike=_RATE_SPIKE,
        shock=_RATE_SHOCK,
        vibration_gain=1.0 if alone else _RATE_VIBRATION * mechanisms.vibration,
        scale_noise=_RATE_SCALE_NOISE**2 * has_no_feet,
        **_limits(advanced.gyroscope_range, _SMALLEST_RATE_RANGE, _LARGEST_RATE),
    )
    accelerometer = ImuSensor.new(
        white_noise=imu.accelerometer_noise_density**2,
        bias_walk=imu.accelerometer_random_walk**2 * has_biases,
        bias_sigma=advanced.accelerometer_bias_sigma * has_biases,
        stays_level=stays_level,
        spike=math.inf,
        shock=_FORCE_SHOCK,
        vibration_gain=1.0 if alone else _FORCE_VIBRATION * mechanisms.vibration,
        scale_noise=_FORCE_SCALE_NOISE**2 * alone,
        **_limits(advanced.accelerometer_range, _SMALLEST_FORCE_RANGE, _LARGEST_FORCE),
    )
    return gyroscope, accelerometer


def _limits(given_range: float | None, smallest: float, largest: float) -> dict[str, float]:
    return {
        "range_is_known": given_range is not None,
        "smallest_range": smallest if given_range is None else _SATURATED * given_range,
        "largest_valid": max(largest, 2.0 * (given_range or 0.0)),
    }
