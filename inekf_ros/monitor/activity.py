"""What the IMU alone says of the body: whether it is at rest, or in free fall."""

from inekf_ros.core.layout import GYROSCOPE_BIAS
from inekf_ros.core.propagation import ImuSample
from inekf_ros.core.state import State, attitude, vector
from inekf_ros.kernels.jit import kernel
from inekf_ros.kernels.small import dot, norm, put
from inekf_ros.legs.feet import BodyMotion
from inekf_ros.sync.synchroniser import Synchroniser

_WALKING_RATE = 0.3  # rad/s; a walk has at least this, or the next
_WALKING_ACCELERATION = 0.6  # m/s², as a standard deviation
_DECAY_TIME = 0.3  # s, which carries the activity over the quiet part of a step
_FREE_FALL = 0.3  # of gravity; swinging legs give the trunk less than this


@kernel
def measure(
    body: BodyMotion, sync: Synchroniser, sample: ImuSample, state: State, gravity: float, dt: float
) -> None:
    imu, body.period = sync.imu, sync.clock.period
    omega = sample.gyroscope - vector(state, GYROSCOPE_BIAS)
    motion = (
        dot(omega, omega) / _WALKING_RATE**2 + imu.accelerometer.variance / _WALKING_ACCELERATION**2
    )
    decayed = body.activity * _DECAY_TIME / (_DECAY_TIME + dt)
    body.activity = max(min(motion * motion, 1.0), decayed, body.least_activity)
    put(body.omega, attitude(state) @ omega)
    body.in_free_fall = not norm(sample.accelerometer) > _FREE_FALL * gravity
