"""What is known of the gyroscope and of the accelerometer."""

from inekf_ros.config.schema import Config, Mechanisms
from inekf_ros.kernels.records import Record
from inekf_ros.kernels.small import Vec

MEMORY = 0.3  # s, about a step
SHORTEST_GAP = 0.02  # s


class ImuSensor(Record):
    noise: float  # density squared
    walk: float
    bias_sigma: float  # at the start
    absurd: float  # magnitude
    spike: float  # a change from one sample to the next that has to last to be believed
    least_range: float  # no sensor clips below this
    vibration: float  # the part of its jitter that integrates like noise
    crosstalk: float  # s: the square of a reading, times this, counts as noise too

    # Its readings (imu_input.py).
    seen: bool
    last: Vec
    last_noise: float
    stale: float  # s since that reading
    average: Vec
    variance: float  # about that mean, on one axis
    bad: int

    # Their noise (imu_noise.py).
    step: Vec  # from the sample before the last
    jitter: float  # variance from sample to sample, on one axis
    least_jitter: float  # of late
    last_change: Vec
    time_straight: float
    variance_before: float  # that time
    peak: Vec
    time_clipped: float
    clipped: int


def new_sensors(config: Config, mechanisms: Mechanisms) -> tuple[ImuSensor, ImuSensor]:
    """The gyroscope and the accelerometer."""
    imu, drifts = config.imu, config.filter.estimate_biases
    # Feet or a camera mend the estimate many times a second. Else each of the IMU's faults adds up.
    alone = mechanisms.vibration and not config.robot.feet and not config.camera.topic
    gyroscope = ImuSensor.new(
        noise=imu.gyroscope_noise_density**2,
        walk=imu.gyroscope_random_walk**2 * drifts,
        bias_sigma=config.advanced.gyroscope_bias_sigma * drifts,
        absurd=100.0,
        spike=8.0,
        least_range=0.5,
        vibration=1.0 if alone else 0.1 * mechanisms.vibration,
        crosstalk=0.002**2 * alone,
    )
    accelerometer = ImuSensor.new(
        noise=imu.accelerometer_noise_density**2,
        walk=imu.accelerometer_random_walk**2 * drifts,
        bias_sigma=config.advanced.accelerometer_bias_sigma * drifts,
        absurd=500.0,
        spike=100.0,
        least_range=12.0,
        vibration=1.0 if alone else 0.04 * mechanisms.vibration,
        crosstalk=0.007**2 * alone,
    )
    return gyroscope, accelerometer
