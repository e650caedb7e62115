"""Whether the body is at rest, in free fall, or has fallen over."""

from inekf_ros.core.layout import ACCELEROMETER_BIAS, GYROSCOPE_BIAS
from inekf_ros.core.propagation import ImuSample
from inekf_ros.core.state import State, attitude, vector
from inekf_ros.kernels.jit import kernel
from inekf_ros.kernels.small import Vec, components, dot, get, norm, put, vec
from inekf_ros.legs.feet import BodyMotion, Legs
from inekf_ros.sync.synchroniser import Synchroniser

_WALKING_RATE = 0.3  # rad/s; a walk has at least this, or the next
_WALKING_ACCELERATION = 0.6  # m/s², as a standard deviation
_DECAY_TIME = 0.3  # s, which carries the activity over the quiet part of a step
_FREE_FALL = 0.3  # of gravity; swinging legs give the trunk less than this
_UPRIGHT = 0.7  # the cosine of the base's tilt: 45°
_BENEATH = 0.7  # likewise, of the angle from straight down within which feet can bear the body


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
    force = sample.accelerometer - vector(state, ACCELEROMETER_BIAS)
    acceleration = norm(attitude(state) @ force - vec(0.0, 0.0, gravity))
    is_quiet = norm(omega) < 0.5 * _WALKING_RATE and acceleration < _WALKING_ACCELERATION
    body.time_quiet = body.time_quiet + dt if is_quiet else 0.0
    put(body.omega, attitude(state) @ omega)
    body.in_free_fall = not norm(sample.accelerometer) > _FREE_FALL * gravity


@kernel
def has_fallen(legs: Legs, state: State) -> bool:
    """The base is tilted and no foot is beneath it, as one would be in a handstand."""
    base_up = (
        attitude(state) @ get(legs.tree.frames[legs.model.base_frame].R_imu) @ vec(0.0, 0.0, 1.0)
    )
    is_borne = components(base_up)[2] > _UPRIGHT or len(legs.feet) == 0
    for i in range(len(legs.feet)):
        is_borne |= _is_beneath(get(legs.feet[i].reach))
    return not is_borne


@kernel
def _is_beneath(reach: Vec) -> bool:
    return -components(reach)[2] > _BENEATH * norm(reach)
