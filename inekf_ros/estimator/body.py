"""What the IMU alone says of the body: whether it rests, shakes or falls."""

from inekf_ros.core.propagation import Inertial
from inekf_ros.core.state import GYROSCOPE_BIAS, State, attitude, vector
from inekf_ros.estimator.imu_input import ImuInput
from inekf_ros.kernels.jit import kernel
from inekf_ros.kernels.small import components, dot, norm
from inekf_ros.legs.feet import Body

_WALKING_RATE, _WALKING_ACCELERATION = 0.3, 0.6  # rad/s and m/s²: either is full activity
_CALMING, _SHAKE_MEMORY = 0.3, 0.5  # s
_FALLING = 0.3  # of gravity


@kernel
def feel(
    body: Body, imu: ImuInput, sample: Inertial, state: State, gravity: float, dt: float
) -> None:
    omega = sample.gyroscope - vector(state, GYROSCOPE_BIAS)
    motion = (
        dot(omega, omega) / _WALKING_RATE**2 + imu.accelerometer.variance / _WALKING_ACCELERATION**2
    )
    body.activity = max(min(motion * motion, 1.0), body.activity * _CALMING / (_CALMING + dt))
    body.shake += (imu.gyroscope.jitter - body.shake) * dt / (_SHAKE_MEMORY + dt)
    yaw_rate = components(attitude(state) @ omega)[2]
    body.turn_rate += (yaw_rate - body.turn_rate) * dt / (_CALMING + dt)
    body.supported = norm(sample.accelerometer) > _FALLING * gravity
