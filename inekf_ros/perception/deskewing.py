"""Lidar deskewing (motion compensation): each point is transformed by the pose at its own time."""

import numpy as np
from scipy.spatial.transform import Rotation

_HISTORY = 10.0  # s; far more than a scan's latency
_MAX_GAP = 0.2  # s between two poses; over a longer one, interpolation misses a step's motion


class PoseHistory:
    """The base's recent poses in one continuous odom frame. Times are in seconds, and increase."""

    def __init__(self) -> None:
        self._times, self._poses = np.zeros(0), np.zeros((0, 7))

    def add(self, times: np.ndarray, poses: np.ndarray) -> None:
        """Each pose is a position and a quaternion x, y, z, w."""
        first = np.searchsorted(self._times, times[0] - _HISTORY)
        self._times = np.concatenate([self._times[first:], times])
        self._poses = np.concatenate([self._poses[first:], poses])

    @property
    def newest(self) -> float:
        """The time of the latest pose."""
        return float(self._times[-1]) if len(self._times) else -np.inf

    def covers(self, times: np.ndarray) -> np.ndarray:
        """Which of the times lie between two poses that are close enough to interpolate."""
        bounds = np.concatenate([[-np.inf], self._times, [np.inf]])
        return np.diff(bounds)[np.searchsorted(self._times, times)] <= _MAX_GAP

    def to_odom(self, times: np.ndarray, points_base: np.ndarray) -> np.ndarray:
        """Deskew one or more points, whose times the history `covers`."""
        first, last = np.searchsorted(self._times, [times.min(), times.max()])
        knots, poses = self._times[first - 1 : last + 1], self._poses[first - 1 : last + 1].copy()
        # q and -q are the same rotation. With matching signs, linear interpolation is nearly slerp.
        are_opposed = np.sum(poses[1:, 3:] * poses[:-1, 3:], axis=1) < 0
        poses[1:, 3:] *= np.cumprod(np.where(are_opposed, -1, 1))[:, None]
        at_points = np.column_stack([np.interp(times, knots, column) for column in poses.T])
        return Rotation.from_quat(at_points[:, 3:]).apply(points_base) + at_points[:, :3]
