"""What the kinematics measure of a planted foot: its point, and a sole's attitude (eq. 17-20)."""

from inekf_ros.core.layout import ATTITUDE, POSITION, VELOCITY
from inekf_ros.core.state import State, vector
from inekf_ros.core.update import Measurement
from inekf_ros.kernels import blocks
from inekf_ros.kernels.jit import kernel
from inekf_ros.kernels.small import Mat, Vec, cross, eye, get, outer, vec
from inekf_ros.kinematics import forward
from inekf_ros.legs import motion, shapes
from inekf_ros.legs.feet import Foot, Legs
from inekf_ros.lie import so3

_LONGEST_INTERVAL = 0.1  # s; readings further apart than this have independent backlash


@kernel
def measure(legs: Legs, foot: Foot, state: State) -> tuple[Measurement, Measurement]:
    """Of the foot's point, and of its attitude if it holds one. Both are at the joints' time.

        p + R h - d            = ξ_d - ξ_p - (v + ω × R h) δτ + R J_v e δc
        log(R R_imu_foot R_fᵀ) = ξ_f - ξ_R -             ω δτ + R J_ω e δc

    τ is the time offset, c the compliance, and e the efforts.
    """
    (R, p), frame = motion.imu_pose(legs, state), legs.tree.frames[foot.frame]
    linear, angular = forward.differentiate(legs.tree, foot.frame)
    variance, white = legs.model.encoder_variance, 0.0
    if legs.model.adapts_noise:
        variance += legs.constants.backlash / min(motion.interval(legs, foot), _LONGEST_INTERVAL)
        white = legs.statistics.kinematic_noise**2  # in case the encoders are worse than configured
    reach, omega = R @ get(frame.t_imu), get(legs.body.omega)
    offset, compliance = legs.errors.time_offset_block, legs.errors.compliance_block
    by_offset = _by_scalar(-vector(state, VELOCITY) - cross(omega, reach))
    by_compliance = _by_scalar(R @ forward.times(linear, legs.efforts))
    point = Measurement(
        p + reach - vector(state, foot.point_block),
        (foot.point_block, POSITION, offset, compliance),
        (eye(1.0), eye(-1.0), by_offset, by_compliance),
        R @ blocks.sum_outer(linear, linear) @ R.T * variance + eye(white),
    )
    if not shapes.holds_attitude(legs.model):
        return point, point
    by_compliance = _by_scalar(R @ forward.times(angular, legs.efforts))
    return point, Measurement(
        so3.log(R @ get(frame.R_imu) @ get(state.rotations[foot.attitude_block]).T),
        (foot.attitude_block, ATTITUDE, offset, compliance),
        (eye(1.0), eye(-1.0), _by_scalar(-omega), by_compliance),
        # One more joint's worth about every axis, or a leg of few joints would hold some rigidly.
        (R @ blocks.sum_outer(angular, angular) @ R.T + eye(1.0)) * variance,
    )


@kernel
def _by_scalar(derivative: Vec) -> Mat:
    """The Jacobian by a block of one row."""
    return outer(derivative, vec(1.0, 0.0, 0.0))
