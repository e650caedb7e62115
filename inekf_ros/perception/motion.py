"""The base's recent poses, which move each point of a scan by the pose at its own time."""

import numpy as np
from scipy.spatial.transform import Rotation

_MEMORY = 10.0  # s
_LONGEST_GAP = 0.2  # s between two poses, across which the motion is still known


class Motion:
    """Of one unbroken odom. Times are in seconds, and rise."""

    def __init__(self) -> None:
        self._times, self._poses = np.zeros(0), np.zeros((0, 7))

    def add(self, times: np.ndarray, poses: np.ndarray) -> None:
        """Each pose is a position and a quaternion x, y, z, w."""
        first = np.searchsorted(self._times, times[0] - _MEMORY)
        self._times = np.concatenate([self._times[first:], times])
        self._poses = np.concatenate([self._poses[first:], poses])

    @property
    def newest(self) -> float:
        return float(self._times[-1]) if len(self._times) else -np.inf

    def knows(self, times: np.ndarray) -> np.ndarray:
        """Which of the times lie between two poses that are close together."""
        bounds = np.concatenate([[-np.inf], self._times, [np.inf]])
        return np.diff(bounds)[np.searchsorted(self._times, times)] <= _LONGEST_GAP

    def to_odom(self, times: np.ndarray, points_base: np.ndarray) -> np.ndarray:
        """For one or more points, at times that it `knows`."""
        first, last = np.searchsorted(self._times, [times.min(), times.max()])
        knots, poses = self._times[first - 1 : last + 1], self._poses[first - 1 : last + 1].copy()
        # q and -q are one attitude. With like signs, their blend is the slerp to second order.
        are_opposed = np.sum(poses[1:, 3:] * poses[:-1, 3:], axis=1) < 0
        poses[1:, 3:] *= np.cumprod(np.where(are_opposed, -1, 1))[:, None]
        blend = np.column_stack([np.interp(times, knots, column) for column in poses.T])
        return Rotation.from_quat(blend[:, 3:]).apply(points_base) + blend[:, :3]
