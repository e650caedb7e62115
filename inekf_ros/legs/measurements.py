"""What the kinematics measure of a planted foot: its point, and a sole's attitude (eq. 17-20)."""

from inekf_ros.core.layout import ATTITUDE, POSITION
from inekf_ros.core.state import State, attitude, vector
from inekf_ros.core.update import Measurement
from inekf_ros.kernels import blocks
from inekf_ros.kernels.jit import kernel
from inekf_ros.kernels.small import Mat, eye, get
from inekf_ros.kinematics import forward
from inekf_ros.legs import shapes
from inekf_ros.legs.feet import Foot, Legs
from inekf_ros.lie import so3


@kernel
def point_measurement(legs: Legs, foot: Foot, state: State, N: Mat) -> Measurement:
    """R h - (d - p) = ξ_d - ξ_p."""
    reach = attitude(state) @ get(legs.tree.frames[foot.frame].t_imu)
    residual = reach - (vector(state, foot.point_block) - vector(state, POSITION))
    return Measurement(residual, (foot.point_block, POSITION), (eye(1.0), eye(-1.0)), N)


@kernel
def attitude_measurement(legs: Legs, foot: Foot, state: State, N: Mat) -> Measurement:
    """log(R R_imu_foot R_fᵀ) = ξ_f - ξ_R."""
    R_world_foot = attitude(state) @ get(legs.tree.frames[foot.frame].R_imu)
    residual = so3.log(R_world_foot @ get(state.rotations[foot.attitude_block]).T)
    return Measurement(residual, (foot.attitude_block, ATTITUDE), (eye(1.0), eye(-1.0)), N)


@kernel
def noise(legs: Legs, foot: Foot, R: Mat) -> tuple[Mat, Mat]:
    """R J Σ Jᵀ Rᵀ (eq. 20), of the foot's point and of its attitude."""
    linear, angular = forward.differentiate(legs.tree, foot.frame)
    variance = legs.model.joint_variance
    N_point = R @ blocks.sum_outer(linear, linear) @ R.T * variance
    if legs.model.detects_slip:  # in case the encoders are worse than the config says
        N_point = N_point + eye(legs.statistics.kinematic_noise**2)
    if not shapes.holds_attitude(legs.model):
        return N_point, N_point
    # One more joint's worth about every axis, which a leg of few joints would else hold rigidly.
    return N_point, (R @ blocks.sum_outer(angular, angular) @ R.T + eye(1.0)) * variance
