"""Keeps a robot that hangs, lies or is carried from flying away on its IMU alone.

No jump lasts a second. After that, a robot with no foot down is taken to go nowhere, the more
firmly the stiller its IMU is.
"""

from inekf_ros.core.correction import NOTHING, apply_correction, covariance_of, observe
from inekf_ros.core.propagation import Inertial
from inekf_ros.core.state import ATTITUDE, GYROSCOPE_BIAS, VELOCITY, State, vector
from inekf_ros.estimator.imu_sensor import ImuSensor
from inekf_ros.kernels import blocks
from inekf_ros.kernels.jit import kernel
from inekf_ros.kernels.small import diagonal, dot, eye, get, trace

LONGEST_FLIGHT_NS = 1_000_000_000
_STILL_SPEED, _CARRIED_SPEED = 0.005, 0.7  # m/s, each lasting about a second
_TILT_PER_SPEED = 0.1  # rad that leak 1 m/s of gravity in a second
_STILL = 0.02  # activity
_LEAST_TURN = 0.002  # rad/s that counts as real, beyond what the bias may be


@kernel
def hold_in_place(
    state: State, imu: Inertial, gyroscope: ImuSensor, activity: float, dt: float
) -> None:
    v = vector(state, VELOCITY)
    noise = _STILL_SPEED**2 + _CARRIED_SPEED**2 * activity
    # Any more speed than that, the filter got wrong, or its tilt: in a fall, say.
    excess = max(dot(v, v) - 9.0 * noise, 0.0) * dt
    blocks.add_to_diagonal(state.P, VELOCITY, eye(excess))
    blocks.add_to_diagonal(state.P, ATTITUDE, diagonal(excess, excess, 0.0) * _TILT_PER_SPEED**2)
    if activity < _STILL:
        bias = vector(state, GYROSCOPE_BIAS)
        turn = get(gyroscope.average) - bias
        doubt = trace(covariance_of(state, GYROSCOPE_BIAS, NOTHING)) + 0.1 * gyroscope.variance
        if dot(turn, turn) < 9.0 * doubt + _LEAST_TURN**2:
            noise = imu.gyroscope_noise + 0.1 * gyroscope.variance
            observe(state, GYROSCOPE_BIAS, NOTHING, imu.gyroscope - bias, eye(noise / dt))
    observe(state, VELOCITY, NOTHING, -v, eye(noise / dt))
    apply_correction(state)
