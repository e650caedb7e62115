"""The zero-velocity update (ZUPT), for a robot that hangs, lies or is carried.

It keeps the estimate from drifting away on the IMU alone. Its noise grows with the body's activity.
A body at rest also gets a zero-rate update, which measures the gyroscope's bias.
"""

from inekf_ros.core.correction import apply_correction
from inekf_ros.core.covariance import inflate, marginal
from inekf_ros.core.layout import ATTITUDE, GYROSCOPE_BIAS, VELOCITY
from inekf_ros.core.propagation import ImuSample
from inekf_ros.core.state import State, vector
from inekf_ros.core.update import Measurement, update
from inekf_ros.kernels.jit import kernel
from inekf_ros.kernels.small import diagonal, dot, eye, get, trace
from inekf_ros.sync.imu_sensor import ImuSensor

_RESTING_SPEED = 0.005  # m/s of a body at rest, correlated over about a second
_CARRIED_SPEED = 0.7  # m/s of one that a person carries, likewise
_TILT_PER_SPEED = 0.1  # rad by which gravity gives a velocity error of 1 m/s in a second
_AT_REST = 0.02  # activity, below which the gyroscope reads its bias
_SLOWEST_TURN = 0.002  # rad/s; a rate this far beyond the bias's uncertainty is a real turn
_UNAVERAGED = 0.1  # of the gyroscope's variance, that remains in its mean
_GATE = 3.0**2  # three standard deviations


@kernel
def apply(state: State, imu: ImuSample, gyroscope: ImuSensor, activity: float, dt: float) -> None:
    v = vector(state, VELOCITY)
    noise = _RESTING_SPEED**2 + _CARRIED_SPEED**2 * activity
    # Any more speed than that is an error of the filter's velocity or tilt, as after a fall.
    excess = max(dot(v, v) - _GATE * noise, 0.0) * dt
    inflate(state, VELOCITY, eye(excess))
    inflate(state, ATTITUDE, diagonal(excess, excess, 0.0) * _TILT_PER_SPEED**2)
    if activity < _AT_REST:
        bias, variance = vector(state, GYROSCOPE_BIAS), _UNAVERAGED * gyroscope.variance
        turn = get(gyroscope.average) - bias
        expected = trace(marginal(state, GYROSCOPE_BIAS)) + variance
        if dot(turn, turn) < _GATE * expected + _SLOWEST_TURN**2:
            noise = imu.gyroscope_noise + variance
            N = eye(noise / dt)
            update(state, Measurement(imu.gyroscope - bias, (GYROSCOPE_BIAS,), (eye(1.0),), N))
    update(state, Measurement(-v, (VELOCITY,), (eye(1.0),), eye(noise / dt)))
    apply_correction(state)
