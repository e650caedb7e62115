"""Turn a motion-capture trajectory into poses of the base, on the IMU's clock, with z up."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial.transform import Rotation

from inekf_ros.errors import InekfError
from inekf_ros.offline.alignment.model import (
    PRIOR_SIGMA,
    AlignmentParameters,
    GyroscopeRotations,
    RelativeMotions,
    about_z,
    levelling_rotation,
)
from inekf_ros.offline.alignment.solver import (
    MAX_CLOCK_OFFSET,
    MIN_INTERVALS,
    best_rotation,
    search_clock_offset,
    solve,
)
from inekf_ros.offline.evaluation import SETTLING_NS
from inekf_ros.offline.trajectory import Trajectory

_OBSERVED_SIGMA = 0.5  # fraction of the prior sigma, below which a parameter counts as observed
_SIGNIFICANT_TILT = 3.0  # sigmas; a wrong tilt of the world would read as drift in height
_MAX_MISMATCH = 0.5  # median residual over median displacement, for truth of the same run
_POSITION_NOISE = 0.05  # m that the residual may always have, for a robot that steps in place
_ALIGNMENT_PARAMETERS = 12  # in front of the nuisance parameters
_PRIOR = PRIOR_SIGMA.with_vector(0 * PRIOR_SIGMA.vector())


class FittedValue(NamedTuple):
    """Arrays of one length. A component that the motion does not show keeps its prior value."""

    value: np.ndarray
    sigma: np.ndarray
    observed: np.ndarray


@dataclass(frozen=True)
class TruthAlignment:
    clock_offset: FittedValue  # s; the truth's stamp minus the IMU's, for the same instant
    marker_position: FittedValue  # m, in the base frame
    marker_rotation: FittedValue  # rad, the rotation vector of R_base_marker
    world_tilt: FittedValue  # rad about x and y that level the world, once `up_axis` is z
    gyroscope_scale: FittedValue  # measured over true rate, about each of the IMU's axes
    up_axis: str  # the axis of the truth's world that is nearest to up, such as "+z"
    has_attitude: bool
    has_height: bool
    truth: Trajectory  # of the base, on the IMU's clock, level; heading and origin are unchanged


def align_truth(
    estimate: Trajectory,
    truth: Trajectory,
    gyroscope: np.ndarray | None = None,
    quat_base_imu_xyzw: ArrayLike = (0.0, 0.0, 0.0, 1.0),
) -> TruthAlignment:
    """Fit the clock offset, marker pose and world tilt of ``truth``, and the gyroscope's scale.

    ``estimate`` is one continuous segment of the base's poses in a frame with z up, with
    increasing stamps. Its drift does not affect the fit.

    ``gyroscope`` has the raw reading (rad/s, in the IMU frame) for each pose. Without it, the scale
    is that of the estimate's own rotation, which the legs also influence. ``quat_base_imu_xyzw``
    is the IMU's orientation in the base: one for all poses, or one for each.

    If the truth's orientation or height is constant, only its positions are fitted. A constant
    orientation is replaced by the estimate's tilt, with the heading from the direction of travel.

    Raises `InekfError` if the two do not overlap in time, or do not show the same motion.
    """
    settled = estimate.stamp_ns >= estimate.stamp_ns[0] + SETTLING_NS
    truth, poses = truth.in_order(), estimate[settled]
    if len(poses) < 2 or len(truth) < 2:
        raise InekfError("The run is too short to align the truth. Record a few seconds or more.")
    if truth.stamp_ns[-1] < poses.stamp_ns[0] or poses.stamp_ns[-1] < truth.stamp_ns[0]:
        raise _mismatch("The truth does not overlap the estimate in time")
    offset = search_clock_offset(poses, truth)
    motions = RelativeMotions(poses, truth, offset)
    x, sigma, R_upright = _PRIOR, PRIOR_SIGMA, Rotation.identity()
    observed = np.zeros(len(x.vector()), bool)
    if len(motions) >= MIN_INTERVALS:
        start, R_upright = _initial_values(motions, offset)
        rotations = motions.gyroscope_rotations(
            np.broadcast_to(quat_base_imu_xyzw, estimate.quat_xyzw.shape)[settled],
            None if gyroscope is None else gyroscope[settled],
        )
        x, sigma, observed = _fit(motions, start, R_upright, rotations)
    parts = [FittedValue(*part) for part in zip(x, sigma, x.with_vector(observed), strict=True)]
    clock_offset, position, rotation, tilt, scale = parts[:5]
    up = R_upright.inv().apply([0, 0, 1])
    axis = int(np.abs(up).argmax())
    return TruthAlignment(
        clock_offset,
        position,
        rotation,
        tilt,
        gyroscope_scale=scale._replace(value=1 / (1 - scale.value)),
        up_axis=("+" if up[axis] > 0 else "-") + "xyz"[axis],
        has_attitude=motions.has_attitude,
        has_height=motions.has_height,
        truth=_corrected(truth, poses, motions, x, R_upright),
    )


def _initial_values(
    motions: RelativeMotions, offset: float
) -> tuple[AlignmentParameters, Rotation]:
    """Also the rotation that turns the world's vertical axis onto z: many systems have y up."""
    start = _PRIOR._replace(clock_offset=np.array([offset]))
    if not motions.has_attitude:
        return start, Rotation.identity()
    R_base_marker = best_rotation(*motions.in_body_frames(offset))
    up = motions.up_in_world(offset, R_base_marker)
    nearest_axis = np.sign(up) * (np.arange(3) == np.abs(up).argmax())
    axis = np.cross(nearest_axis, [0, 0, 1]) if nearest_axis[2] == 0 else np.array([1.0, 0, 0])
    R_upright = Rotation.from_rotvec(np.arccos(nearest_axis[2]) * axis)
    return start._replace(marker_rotation=R_base_marker.as_rotvec()), R_upright


def _fit(
    motions: RelativeMotions,
    start: AlignmentParameters,
    R_upright: Rotation,
    gyroscope: GyroscopeRotations,
) -> tuple[AlignmentParameters, AlignmentParameters, np.ndarray]:
    """Values, sigmas and which are observed. A second fit holds the others at their priors."""
    share = motions.independent_share()
    residuals = partial(motions.residuals, R_upright=R_upright, gyroscope=gyroscope)
    x, sigma = solve(residuals, start, share, np.ones(len(start.vector()), bool))
    observed = sigma.vector() < _OBSERVED_SIGMA * PRIOR_SIGMA.vector()
    free = observed | (np.arange(len(observed)) >= _ALIGNMENT_PARAMETERS)
    is_tilted = np.linalg.norm(x.world_tilt / sigma.world_tilt) > _SIGNIFICANT_TILT
    x.with_vector(free).world_tilt[:] = is_tilted
    x.with_vector(observed).world_tilt[:] |= is_tilted
    x, _ = solve(residuals, x, share, free)

    displacements = motions.in_body_frames(x.clock_offset[0])[0][1]
    error, distance = (
        np.median(np.linalg.norm(v, axis=1)) for v in (residuals(x)[:, :2], displacements)
    )
    if error > _MAX_MISMATCH * distance + _POSITION_NOISE:
        raise _mismatch(
            f"Over {distance:.2f} m of motion, the truth typically differs from the estimate by "
            f"{error:.2f} m, even after alignment"
        )
    return x, sigma, observed


def _corrected(
    truth: Trajectory,
    estimate: Trajectory,
    motions: RelativeMotions,
    x: AlignmentParameters,
    R_upright: Rotation,
) -> Trajectory:
    stamp_ns = truth.stamp_ns - round(x.clock_offset[0] * 1e9)
    R_level = levelling_rotation(x.world_tilt, R_upright)
    R_marker = R_level * Rotation.from_quat(truth.quat_xyzw)
    R_base = R_marker * Rotation.from_rotvec(x.marker_rotation).inv()
    needs_attitude = not motions.has_attitude and len(motions) >= MIN_INTERVALS
    if needs_attitude and not np.ptp(truth.quat_xyzw, axis=0).any():
        t = (stamp_ns - estimate.stamp_ns[0]) * 1e-9
        middles = motions.start_time + motions.duration.mean() / 2
        heading = about_z(np.interp(t, middles, motions.heading_from_travel(x)))
        poses = estimate.at(stamp_ns.clip(*estimate.stamp_ns[[0, -1]]))
        R_base = heading * Rotation.from_quat(poses.quat_xyzw)
    elif needs_attitude and motions.turn_mismatch(0.0) < motions.turn_mismatch(x.clock_offset[0]):
        # Planar truth is often completed with the robot's own attitude, on the IMU's clock.
        R_base = Rotation.from_quat(truth.at(stamp_ns.clip(*truth.stamp_ns[[0, -1]])).quat_xyzw)
    lever_arm = R_base.apply(x.marker_position) * [1, 1, motions.has_height]
    return Trajectory(stamp_ns, R_level.apply(truth.position) - lever_arm, R_base.as_quat())


def _mismatch(cause: str) -> InekfError:
    return InekfError(
        f"{cause}. Check that it is of this run, in metres, and stamped within "
        f"{MAX_CLOCK_OFFSET:g} s of the IMU's clock."
    )
