"""Reading and inflating the covariance, block by block."""

import numpy as np

from inekf_ros.core.layout import ATTITUDE, GYROSCOPE_BIAS, POSITION, VELOCITY
from inekf_ros.core.state import State, attitude
from inekf_ros.kernels.blocks import add_to_diagonal, block, put_block
from inekf_ros.kernels.jit import kernel
from inekf_ros.kernels.small import Mat, Vec, eye, skew


@kernel
def marginal(state: State, of: int) -> Mat:
    """The covariance of the first three rows of a block."""
    return block(state.P, of, of)


@kernel
def inflate(state: State, of: int, Q: Mat) -> None:
    """Add process noise to a block. For fewer than three rows, the rest of Q is zero."""
    add_to_diagonal(state.P, of, Q)


@kernel
def pose_covariance(state: State, point_world: Vec, out: np.ndarray) -> None:
    """Fill the 6×6 ``out`` for a frame that is fixed to the IMU, in ordinary errors (eq. 33).

    They are δp = ξp - p× ξθ and δθ = ξθ, about the world's axes.
    """
    P = state.P
    pp, pr, rr = (
        block(P, POSITION, POSITION),
        block(P, POSITION, ATTITUDE),
        block(P, ATTITUDE, ATTITUDE),
    )
    linear, between = _through_lever(pp, pr, rr, point_world)
    _put_symmetric(out, linear, between, rr)


@kernel
def twist_covariance(
    state: State, R_imu_frame: Mat, t_imu_frame: Vec, gyroscope_variance: float, out: np.ndarray
) -> None:
    """Likewise for δv = Rᵀ ξv - t× δω and δω = -ζg - noise, in that frame's axes."""
    P, R, into = state.P, attitude(state), R_imu_frame.T
    vv = R.T @ block(P, VELOCITY, VELOCITY) @ R
    vw = -(R.T @ block(P, VELOCITY, GYROSCOPE_BIAS))
    ww = block(P, GYROSCOPE_BIAS, GYROSCOPE_BIAS) + eye(gyroscope_variance)
    linear, between = _through_lever(vv, vw, ww, t_imu_frame)
    _put_symmetric(
        out, into @ linear @ R_imu_frame, into @ between @ R_imu_frame, into @ ww @ R_imu_frame
    )


@kernel
def _through_lever(linear: Mat, between: Mat, angular: Mat, lever: Vec) -> tuple[Mat, Mat]:
    """The linear and cross blocks once the linear error has gained -lever× the angular one."""
    arm = skew(lever)
    moved = between - arm @ angular
    return linear - arm @ between.T + moved @ arm, moved


@kernel
def _put_symmetric(out: np.ndarray, linear: Mat, between: Mat, angular: Mat) -> None:
    put_block(out, 0, 0, 0.5 * (linear + linear.T))
    put_block(out, 0, 3, between)
    put_block(out, 3, 0, between.T)
    put_block(out, 3, 3, 0.5 * (angular + angular.T))
