"""Ground truth as a measurement of how far the base travels and climbs in each step.

The truth is first aligned with the trajectory of a fit without it. Only distances are then
compared, so that what remains of the error in the marker's pose does not matter.
"""

from collections.abc import Sequence

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.ndimage import gaussian_filter1d
from scipy.spatial.transform import Rotation

from inekf_ros.errors import InekfError
from inekf_ros.lie import so3
from inekf_ros.offline.alignment.align import TruthAlignment, align_truth
from inekf_ros.offline.calibrate.geometry import apply, dot, transposed
from inekf_ros.offline.calibrate.residuals import StepMotion, link_displacement
from inekf_ros.offline.calibrate.segment import MAD_TO_SIGMA, STEP, SUBSTEPS, WalkSegment
from inekf_ros.offline.calibrate.segment_fit import SegmentFit, Travel, attitudes
from inekf_ros.offline.trajectory import Trajectory

_SMOOTHING = 0.25  # s over which the direction of travel is averaged
_SLOWEST = 0.1  # m/s, below which that direction is not defined
_MISMATCH = 0.25  # of the speed; no error that is worth calibrating changes it so much
_LONGEST_GAP_NS = 250_000_000  # in the truth; a longer one is not interpolated over
_LEAST_NOISE = 0.02  # m/s, as from an error of 1 cm in the marker's position while the trunk sways
_UP = np.array([0.0, 0.0, 1.0])


def add_truth(
    parts: Sequence[SegmentFit], truths: Sequence[Trajectory], x: np.ndarray
) -> list[TruthAlignment]:
    """Give each part its `travel`. Raises `InekfError` if the truth fits none of them."""
    alignments, errors = [], []
    for part, truth in zip(parts, truths, strict=True):
        try:
            alignments.append(_add_truth(part, truth, x))
        except InekfError as error:
            errors.append(error)
    if not alignments:
        raise InekfError(f"--truth: {errors[0]}")
    return alignments


def gyroscope_scale(
    alignments: Sequence[TruthAlignment], prior_sigma: float
) -> tuple[np.ndarray, np.ndarray]:
    """The fraction by which to increase the readings of each axis, and its standard deviation."""
    value, sigma, observed = np.array([a.gyroscope_scale for a in alignments]).swapaxes(0, 1)
    weights = observed * (prior_sigma / sigma) ** 2
    total = 1 + weights.sum(axis=0)
    return (weights * (1 / value - 1)).sum(axis=0) / total, prior_sigma / np.sqrt(total)


def _add_truth(part: SegmentFit, truth: Trajectory, x: np.ndarray) -> TruthAlignment:
    segment = part.segment
    motion, base = (
        StepMotion(part.unknowns, segment, part.states, x),
        part.unknowns.base(segment, x),
    )
    R_world_imu = so3.levelling(motion.up[0]) @ attitudes(motion.R)
    moved = apply(R_world_imu[:-1], link_displacement(motion, base).value[:, 0])
    alignment = _align(segment, moved, R_world_imu, base.R[:, 0], _averaged(truth.in_order()))

    stamps = alignment.truth.stamp_ns
    gaps = np.r_[np.inf, np.diff(stamps), np.inf][np.searchsorted(stamps, segment.stamp_ns)]
    is_known = np.maximum(gaps[:-1], gaps[1:]) <= _LONGEST_GAP_NS
    true = np.diff(alignment.truth.at(segment.stamp_ns.clip(*stamps[[0, -1]])).position, axis=0)
    (forward, own), (true_forward, speed) = _direction(moved), _direction(true * is_known[:, None])
    shared = is_known & part.walking
    excess = np.abs(speed - own) - _MISMATCH * np.maximum(own, _SLOWEST)
    if not shared.any() or np.median(excess[shared]) > 0:
        raise InekfError(
            "The truth does not move as the robot's legs do. Check that it is of this run, covers "
            "the walking, and is in metres."
        )
    distances = np.column_stack([dot(true, true_forward), true[:, 2]])
    errors = distances - np.column_stack([dot(moved, forward), moved[:, 2]])
    usable = is_known[:, None] & np.column_stack([speed > _SLOWEST, part.walking])
    usable[:, 1] &= alignment.has_height
    sigmas = [
        MAD_TO_SIGMA * np.median(np.abs(error[rows])) if rows.any() else np.inf
        for error, rows in zip(errors.T, usable.T, strict=True)
    ]
    inverse_sigmas = usable / np.maximum(sigmas, _LEAST_NOISE * STEP)
    part.travel = Travel(apply(transposed(R_world_imu[:-1]), forward), distances, inverse_sigmas)
    return alignment


def _align(
    segment: WalkSegment,
    moved: np.ndarray,
    R_world_imu: np.ndarray,
    R_imu_base: np.ndarray,
    truth: Trajectory,
) -> TruthAlignment:
    """On a finer grid, since linear interpolation of the steps would read as a smaller scale."""
    instants = np.arange(segment.steps + 1)
    fine = np.linspace(0, segment.steps, segment.steps * SUBSTEPS + 1)

    def summed(increments: np.ndarray) -> np.ndarray:
        return CubicSpline(instants, np.cumsum(np.vstack([np.zeros(3), increments]), axis=0))(fine)

    def quaternions(R: np.ndarray) -> np.ndarray:
        quat = Rotation.from_matrix(R).as_quat()
        quat[1:] *= np.cumprod(np.where(dot(quat[1:], quat[:-1]) < 0, -1, 1))[:, None]
        return Rotation.from_quat(CubicSpline(instants, quat)(fine)).as_quat()

    stamp_ns = segment.start_ns + np.round(fine * STEP * 1e9).astype(np.int64)
    estimate = Trajectory(stamp_ns, summed(moved), quaternions(R_world_imu @ R_imu_base))
    gyroscope = np.diff(summed(segment.rotation), axis=0, prepend=0.0) * SUBSTEPS / STEP
    return align_truth(estimate, truth, gyroscope, quaternions(transposed(R_imu_base)))


def _averaged(truth: Trajectory) -> Trajectory:
    """Over one step, as the segments' signals are."""
    if len(truth) < 2:
        return truth
    shifts_ns = np.round((np.arange(SUBSTEPS) - SUBSTEPS // 2) * STEP / SUBSTEPS * 1e9).astype(int)
    near = [truth.at((truth.stamp_ns + ns).clip(*truth.stamp_ns[[0, -1]])) for ns in shifts_ns]
    quat = np.array([poses.quat_xyzw for poses in near])
    quat *= np.where(dot(quat, truth.quat_xyzw) < 0, -1, 1)[..., None]
    position = np.mean([poses.position for poses in near], axis=0)
    return Trajectory(truth.stamp_ns, position, quat.mean(axis=0)).cleaned()


def _direction(moved: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The smoothed horizontal direction of travel in each step, and the speed along it."""
    smooth = gaussian_filter1d(moved * (1 - _UP), _SMOOTHING / STEP, axis=0)
    length = np.linalg.norm(smooth, axis=1)
    return smooth / (length[:, None] + 1e-12), length / STEP
