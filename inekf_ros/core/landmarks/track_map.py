"""Landmarks from a feature tracker. Unlike tags, tracks drift, and can jump to another point."""

import math
from collections.abc import Iterable

import numpy as np

from inekf_ros.core.covariance import inflate
from inekf_ros.core.landmarks.landmark_map import LandmarkMap
from inekf_ros.core.landmarks.observations import PointObservations, SensorPose
from inekf_ros.core.state import vector

_RANGE_JUMP_GATE = 4.0  # standard deviations; noise alone almost never changes a range by more
_EXCLUDED_FRAMES = 50  # after a jump; a false stereo match tends to last, and to recur


class TrackMap(LandmarkMap):
    """For each frame, call `propagate` before `update` and `augment`."""

    max_consecutive_outliers = 2  # a track that has slid off its point does not come back
    min_inliers = 2  # so that a single false match is not reported as a landmark
    max_absences = 2  # frames; the right image's match often fails for one or two

    def restart(self) -> None:
        super().restart()
        self._camera_odom: np.ndarray | None = None  # its position at the latest frame
        self._ranges: dict[int, tuple[float, float]] = {}  # as `PointObservations.ranges`
        self._previous_ranges = self._ranges
        self._excluded: dict[int, int] = {}  # by id, the frames until it may become a landmark

    def propagate(
        self,
        pose: SensorPose,
        observations: PointObservations,
        drift: float,
        angular_drift: float = 0.0,
    ) -> None:
        """Add each landmark's random walk, for the distance that the camera has travelled.

        ``drift`` is in m per √m. ``angular_drift`` is in rad per √m, as seen from the camera.
        """
        state, camera_odom = pose.state, pose.state.origin + pose.position
        travelled = 0.0 if self._camera_odom is None else math.dist(camera_odom, self._camera_odom)
        for landmark in self.in_state.values():
            distance = math.dist(vector(state, landmark.block), pose.position)
            variance = (drift**2 + (angular_drift * distance) ** 2) * travelled
            inflate(state, landmark.block, np.eye(3) * variance)
        self._exclude_range_jumps(observations.ranges(), travelled)
        self._camera_odom = camera_odom

    def augment(
        self, pose: SensorPose, observations: PointObservations, ids: Iterable[int]
    ) -> None:
        """Prefer the tracks whose range was the most precise in the previous frame.

        Choosing by this frame would be biased towards points that its noise has put too near.
        """
        candidates = [id_ for id_ in ids if id_ not in self._excluded]
        candidates.sort(key=lambda id_: self._previous_ranges.get(id_, (0.0, math.inf))[1])
        super().augment(pose, observations, candidates)

    def _exclude_range_jumps(
        self, ranges: dict[int, tuple[float, float]], travelled: float
    ) -> None:
        """A true range changes by at most the distance travelled, however the camera rotates.

        A larger change is a false stereo match. That persists, and would pass as a valid landmark.
        """
        self._excluded = {id_: frames - 1 for id_, frames in self._excluded.items() if frames > 1}
        self._false_matches = set()
        for id_ in ranges.keys() & self._ranges.keys():
            (now, sigma), (before, sigma_before) = ranges[id_], self._ranges[id_]
            noise = math.sqrt(2.0 * sigma * sigma_before)  # of the change in disparity, as a range
            if abs(now - before) > 2.0 * travelled + _RANGE_JUMP_GATE * noise:
                self._excluded[id_] = _EXCLUDED_FRAMES
                if id_ in self.in_state:  # it keeps its last valid range, to which it may return
                    self._false_matches.add(id_)
                    ranges[id_] = before, sigma_before
        self._previous_ranges, self._ranges = self._ranges, ranges
