"""Lets a filter that is sure of a wrong tilt or bias estimate them anew."""

from inekf_ros.core.augmentation import augment_parameter
from inekf_ros.core.covariance import inflate, marginal
from inekf_ros.core.layout import ACCELEROMETER_BIAS, ATTITUDE, GYROSCOPE_BIAS, VELOCITY
from inekf_ros.core.state import State, attitude, set_vector, vector
from inekf_ros.core.world import decorrelate_position
from inekf_ros.kernels.jit import kernel
from inekf_ros.kernels.small import Vec, components, diagonal, dot, eye, put, trace, vec
from inekf_ros.legs.feet import Legs

GRAVITY = 9.81  # m/s²; close enough to turn an acceleration into a tilt
_RECOVERY_TIME = 0.3  # s in which the variances grow by the square of the residual
_TILT_TIME = 0.5  # s in which a bias has caused the tilt
_BIAS_SHARE = 0.1  # of the variance; an accelerometer's bias steps less often than a gyroscope's

# The priors after a divergence.
_TILT_SIGMA = 0.3  # rad
_SPEED_SIGMA = 1.0  # m/s
_GYROSCOPE_BIAS_SIGMA = 0.1  # rad/s, since a step in a bias may have been the cause
_ACCELEROMETER_BIAS_SIGMA = 0.3  # m/s²


@kernel
def inflate_causes(state: State, legs: Legs, acceleration: Vec, yaw_rate: float, dt: float) -> None:
    """Raise the variance of each error that would explain these residuals."""
    x, y, z = components(acceleration)
    share = dt / _RECOVERY_TIME
    tilt = (x * x + y * y) / GRAVITY**2 * share
    inflate(state, ATTITUDE, diagonal(tilt, tilt, 0.0))
    if _estimates_biases(state):
        R, rate = attitude(state), tilt / _TILT_TIME**2
        inflate(state, GYROSCOPE_BIAS, R.T @ diagonal(rate, rate, yaw_rate**2 * share) @ R)
        inflate(state, ACCELEROMETER_BIAS, eye((_BIAS_SHARE * (x * x + y * y) + z * z) * share))
    if yaw_rate != 0.0 and legs.errors.has_scrub:  # which has taken up a part of the bias
        state.values[legs.errors.scrub_block] *= _RECOVERY_TIME / (_RECOVERY_TIME + dt)


@kernel
def reinitialise(state: State, legs: Legs) -> None:
    """Keep the pose in odom, and converge again as at the start."""
    decorrelate_position(state)
    velocity = vector(state, VELOCITY)
    inflate(state, ATTITUDE, diagonal(_TILT_SIGMA**2, _TILT_SIGMA**2, 0.0))
    inflate(state, VELOCITY, eye(_SPEED_SIGMA**2 + dot(velocity, velocity)))
    set_vector(state, VELOCITY, vec(0.0, 0.0, 0.0))
    if _estimates_biases(state):
        augment_parameter(state, GYROSCOPE_BIAS, 0.0, _GYROSCOPE_BIAS_SIGMA)
        augment_parameter(state, ACCELEROMETER_BIAS, 0.0, _ACCELEROMETER_BIAS_SIGMA)
    put(legs.statistics.persistent_residual, vec(0.0, 0.0, 0.0))
    for i in range(len(legs.feet)):
        legs.feet[i].lifted = True


@kernel
def _estimates_biases(state: State) -> bool:
    return trace(marginal(state, GYROSCOPE_BIAS)) > 0.0
