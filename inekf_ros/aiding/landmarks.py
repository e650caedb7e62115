"""Point landmarks with ids, measured in the sensor's frame (section 12).

Those of a known map localise the robot in that map. The others are estimated (core/landmarks/).
"""

from pathlib import Path
from typing import Any

import numpy as np

from inekf_ros.aiding.gravity_aligned_frame import GravityAlignedFrame
from inekf_ros.aiding.known_map import read_map
from inekf_ros.aiding.sensor import AidingSensor, PredictedMotion
from inekf_ros.aiding.validation import flat_array
from inekf_ros.config.schema import LandmarksConfig
from inekf_ros.core import dense
from inekf_ros.core.dense import error
from inekf_ros.core.landmarks.landmark_map import LandmarkMap
from inekf_ros.core.landmarks.observations import PointObservations, SensorPose, is_unique
from inekf_ros.core.layout import ATTITUDE, POSITION, Layout
from inekf_ros.core.state import attitude, vector

_MAX_KNOWN_PER_UPDATE = 20  # landmarks, the least noisy first; more add CPU time and little else
_MAX_RANGE = 1e4  # m; a larger value is a placeholder
_RANGE_NOISE = 0.005  # m per m of range, since detectors are less precise far away
_RECOVERY_TIME = 1.0  # s; false detections of all landmarks in view do not last longer


class LandmarkSensor(AidingSensor):
    """The base of the sensors whose readings are `PointObservations`."""

    label: str  # of its blocks
    map_class = LandmarkMap
    not_rewound = ("_known",)  # large, and constant

    def __init__(self, known_map: Path | None, max_landmarks: int, layout: Layout) -> None:
        super().__init__(_RECOVERY_TIME)
        self._known = read_map(known_map) if known_map else {}
        self.frame: GravityAlignedFrame | None = None  # of the known map
        if known_map:
            blocks = layout.add(f"{self.label}s_anchor"), layout.add(f"{self.label}s_heading")
            self.frame = GravityAlignedFrame(*blocks)
        self.is_absolute = bool(known_map)
        self.map = self.map_class([layout.add(f"{self.label}_{k}") for k in range(max_landmarks)])

    def restart(self) -> None:
        super().restart()
        self.map.restart()

    def update(self, predicted: PredictedMotion, observations: PointObservations) -> None:
        state, frame, pose = predicted.state, self.frame, self._sensor_pose(predicted)
        known = [id_ for id_ in observations.rows if id_ in self._known][:_MAX_KNOWN_PER_UPDATE]
        known, known_inliers = self._verified(pose, observations, known), []
        if frame and known and not frame.is_anchored:
            frame.set_anchor(state, *self._correspondence(pose, observations, known.pop(0)))
        if frame and known:
            known_inliers = self._update_with_known(pose, frame, observations, known)
        estimated_inliers = self.map.update(pose, observations)

        pose = self._sensor_pose(_after_correction(predicted))
        if frame and any(known_inliers):
            frame.keep_anchor_near(state, self._known[known[known_inliers.index(True)]])
        inliers = known_inliers or estimated_inliers  # known landmarks take precedence
        if any(inliers):
            self.gate.count_inlier()
        elif inliers and self._must_recover(predicted, pose, observations, known):
            predicted.inflate_for_recovery()
            if frame and known:
                frame.reset_heading(state)
                frame.set_anchor(state, *self._correspondence(pose, observations, known[0]))
        unknown = (id_ for id_ in observations.rows if id_ not in self._known)
        self.map.augment(pose, observations, unknown)

    def _must_recover(
        self,
        predicted: PredictedMotion,
        pose: SensorPose,
        observations: PointObservations,
        known: list[int],
    ) -> bool:
        """Count an update whose landmarks were all outliers."""
        if not known:
            self.is_degraded = self.gate.is_rejecting and not predicted.is_confirmed
            return self.gate.must_recover_after_outlier(predicted.stamp_ns)
        in_map, in_world, _, N = self._correspondence(pose, observations, known[0])
        return self.must_recover_after_wrong_point(predicted, in_map, in_world, N)

    def _sensor_pose(self, predicted: PredictedMotion) -> SensorPose:
        jacobians = error(predicted.state, ATTITUDE), predicted.position_jacobian()
        return SensorPose(predicted.state, predicted.R, predicted.position, *jacobians)

    def _verified(
        self, pose: SensorPose, observations: PointObservations, known: list[int]
    ) -> list[int]:
        """Those ids whose association with the known map is reliable. For tags, all are."""
        return known

    def _update_with_known(
        self,
        pose: SensorPose,
        frame: GravityAlignedFrame,
        observations: PointObservations,
        known: list[int],
    ) -> list[bool]:
        """Gate and update with one landmark at a time. Returns which were inliers."""
        state, inliers = pose.state, []
        for id_ in known:
            point = self._correspondence(pose, observations, id_)
            measurement = frame.point_measurement(state, *point)
            inliers.append(frame.is_inlier(state, measurement))
            if inliers[-1]:
                frame.update(state, measurement)
        return inliers

    def _correspondence(
        self, pose: SensorPose, observations: PointObservations, id_: int
    ) -> tuple[np.ndarray, ...]:
        """A known landmark in the map and as observed, as `GravityAlignedFrame` takes a point."""
        (in_world,), (N,) = observations.in_world(pose, [id_])
        return self._known[id_], in_world, pose.ordinary_error(in_world), N


class Landmarks(LandmarkSensor):
    """A detector that measures 3D points, such as fiducial tags."""

    name = "landmarks"
    label = "landmark"
    remedy = "Check the extrinsics, landmarks.noise, and that each id belongs to one fixed point."

    def __init__(self, config: LandmarksConfig, layout: Layout) -> None:
        super().__init__(config.map, int(config.limit), layout)
        self._sigma = config.noise

    def read(self, ids: Any, points: Any) -> PointObservations | None:
        ids = flat_array(ids, "add_landmarks: ids")
        points = flat_array(points, "add_landmarks: points", 3 * len(ids)).reshape(-1, 3)
        is_valid = is_unique(ids) & (np.abs(points) < _MAX_RANGE).all(axis=1)
        if len(ids) and not is_valid.any():
            return None
        ids, points = ids[is_valid], points[is_valid]
        variances = self._sigma**2 + _RANGE_NOISE**2 * np.square(points).sum(axis=1)
        N = np.multiply.outer(variances, np.eye(3))
        return PointObservations([*map(int, ids.tolist())], points, N)


def _after_correction(predicted: PredictedMotion) -> PredictedMotion:
    """Apply the pending correction, and move the sensor's pose rigidly with the IMU's."""
    state = predicted.state
    R_before, position_before = attitude(state), vector(state, POSITION)
    dense.apply_correction(state)
    rotation = attitude(state) @ R_before.T
    position = vector(state, POSITION) + rotation @ (predicted.position - position_before)
    return predicted._replace(R=rotation @ predicted.R, position=position)
