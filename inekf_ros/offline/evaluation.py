"""The errors of an estimated trajectory against ground truth: ATE, RPE and final drift."""

from dataclasses import dataclass, fields

import numpy as np

from inekf_ros.errors import InekfError
from inekf_ros.lie.quaternions import inverse, multiply, rotate
from inekf_ros.offline.trajectory import Trajectory

SETTLING_NS = 1_000_000_000  # the filter is still converging in its first second
_MAX_GAP_NS = 250_000_000  # truth that falls in a longer gap of the estimate is left out
_RPE_DISTANCE = 1.0  # m of path over which each relative error is taken


@dataclass(frozen=True)
class TrajectoryErrors:
    """Errors at the truth's timestamps, starting one second after the first estimate."""

    ate_m: float  # RMS position error after a least-squares alignment in yaw and translation
    rpe_m_per_m: float | None  # RMS error of the motion over each metre; None on a short path
    height_m: float  # final estimate minus truth, with the two aligned at their start
    yaw_deg: float  # likewise
    drift_m: float  # length of that final position error
    drift_percent: float | None  # of the path length; None if the robot stayed in place
    path_m: float
    duration_s: float
    aligned: Trajectory  # the estimate after the alignment in yaw and translation
    truth: Trajectory  # at the same stamps

    def figures(self) -> dict[str, float | None]:
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        return {name: value for name, value in values.items() if not isinstance(value, Trajectory)}


def evaluate(estimate: Trajectory, truth: Trajectory) -> TrajectoryErrors:
    """Compare one continuous segment of the estimate with truth of any rate, where they overlap.

    Raises `InekfError` if they do not overlap after the estimate's first second.
    """
    estimate, truth = _at_common_stamps(estimate.in_order(), truth.in_order())
    aligned = _best_fit(estimate, truth)
    yaw_error = _yaw_between(estimate.quat_xyzw[[0, -1]], truth.quat_xyzw[[0, -1]])
    from_start = _transformed(estimate, yaw_error[0], estimate.position[0], truth.position[0])
    final_error = from_start.position[-1] - truth.position[-1]
    drift, path = float(np.linalg.norm(final_error)), float(_step_lengths(truth).sum())
    return TrajectoryErrors(
        ate_m=_rms(aligned.position - truth.position),
        rpe_m_per_m=_relative_error(aligned, truth),
        height_m=float(final_error[2]),
        yaw_deg=float((np.degrees(yaw_error[0] - yaw_error[1]) + 180) % 360 - 180),
        drift_m=drift,
        drift_percent=100 * drift / path if path > 0.01 else None,
        path_m=path,
        duration_s=float(truth.stamp_ns[-1] - truth.stamp_ns[0]) * 1e-9,
        aligned=aligned,
        truth=truth,
    )


def truth_in_odom(estimate: Trajectory, truth: Trajectory) -> Trajectory:
    """The truth, rotated in yaw and translated so that its first pose matches the estimate's."""
    yaw = _yaw_between(truth.quat_xyzw[:1], estimate.quat_xyzw[:1])[0]
    return _transformed(truth, yaw, truth.position[0], estimate.position[0])


def _transformed(
    poses: Trajectory, yaw: float, pivot: np.ndarray, target: np.ndarray
) -> Trajectory:
    """The poses rotated about the vertical through ``pivot``, which then moves to ``target``."""
    rotation = np.array([0, 0, np.sin(yaw / 2), np.cos(yaw / 2)])
    position = rotate(rotation, poses.position - pivot) + target
    return Trajectory(poses.stamp_ns, position, multiply(rotation, poses.quat_xyzw))


def _at_common_stamps(estimate: Trajectory, truth: Trajectory) -> tuple[Trajectory, Trajectory]:
    stamps = estimate.stamp_ns
    if len(estimate) < 2 or stamps[-1] <= stamps[0] + SETTLING_NS:
        raise InekfError("The estimate is too short to evaluate: its first second is not counted.")
    shared = truth[(truth.stamp_ns >= stamps[0] + SETTLING_NS) & (truth.stamp_ns <= stamps[-1])]
    after = np.searchsorted(stamps, shared.stamp_ns)
    max_gap = max(_MAX_GAP_NS, 3 * np.median(np.diff(stamps)))
    shared = shared[stamps[after] - stamps[after - 1] <= max_gap]
    if len(shared) < 2:
        raise InekfError(
            f"The truth ({_span(truth)}) does not overlap the estimate ({_span(estimate)}) after "
            "its first second. Give the truth of this run, stamped in seconds on the IMU's clock."
        )
    return estimate.at(shared.stamp_ns), shared


def _span(poses: Trajectory) -> str:
    if not len(poses):
        return "no poses"
    return f"{poses.stamp_ns[0] * 1e-9:.3f} to {poses.stamp_ns[-1] * 1e-9:.3f} s"


def _best_fit(estimate: Trajectory, truth: Trajectory) -> Trajectory:
    centre, true_centre = estimate.position.mean(axis=0), truth.position.mean(axis=0)
    moment = (estimate.position - centre).T @ (truth.position - true_centre)
    yaw = np.arctan2(moment[0, 1] - moment[1, 0], moment[0, 0] + moment[1, 1])
    return _transformed(estimate, yaw, centre, true_centre)


def _yaw_between(source_xyzw: np.ndarray, target_xyzw: np.ndarray) -> np.ndarray:
    """The rotation about the vertical that brings source nearest to target, at any pitch."""
    rotation = multiply(target_xyzw, inverse(source_xyzw))
    return 2 * np.arctan2(rotation[:, 2], rotation[:, 3])


def _relative_error(estimate: Trajectory, truth: Trajectory) -> float | None:
    """The RPE over successive metres of the estimate's path, as `evo_rpe -d 1 -u m` computes it."""
    travelled = np.concatenate([[0.0], _step_lengths(estimate).cumsum()])
    marks = [0]
    while (mark := np.searchsorted(travelled, travelled[marks[-1]] + _RPE_DISTANCE)) < len(truth):
        marks.append(max(int(mark), marks[-1] + 1))
    if len(marks) < 2:
        return None
    estimated, true = (
        rotate(inverse(poses.quat_xyzw[:-1]), np.diff(poses.position, axis=0))
        for poses in (estimate[np.array(marks)], truth[np.array(marks)])
    )
    return _rms(estimated - true) / _RPE_DISTANCE


def _step_lengths(poses: Trajectory) -> np.ndarray:
    return np.linalg.norm(np.diff(poses.position, axis=0), axis=1)


def _rms(vectors: np.ndarray) -> float:
    return float(np.sqrt((vectors**2).sum(axis=1).mean()))
