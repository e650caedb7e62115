"""A stereo pair's tracks as landmarks. It gets each keyframe first, and the MSCKF gets the rest."""

import numpy as np

from inekf_ros.aiding.camera.features import FeatureFrame
from inekf_ros.aiding.camera.sensor import Camera
from inekf_ros.aiding.gravity_aligned_frame import GravityAlignedFrame
from inekf_ros.aiding.landmarks import LandmarkSensor
from inekf_ros.aiding.sensor import PredictedMotion
from inekf_ros.config.schema import CameraConfig
from inekf_ros.core.landmarks.observations import PointObservations, SensorPose
from inekf_ros.core.landmarks.stereo import StereoObservations
from inekf_ros.core.landmarks.track_map import TrackMap
from inekf_ros.core.layout import Layout

_TRACK_DRIFT = 0.015  # m per √m travelled; a track slides off its point as the viewpoint changes
_MIN_RAY_Z = 0.1  # cosine; nearer to 90° off the axis, a ray has no stable image on the plane z = 1

# Localisation in a known map.
_MAP_VARIANCE = 0.02**2  # m²; about the error of a landmark that stereo has mapped indoors
_MIN_LANDMARKS_TO_LOCALISE = 3  # in one frame; two may be the right distance apart by chance
_DISTANCE_GATE = 4.0  # standard deviations; wide, since a frame has many pairs of landmarks


class StereoLandmarks(LandmarkSensor):
    name = "camera"
    label = "stereo_landmark"
    remedy = "Check the stereo calibration, and that the ids in camera.map are those of the tracks."
    map_class = TrackMap
    map: TrackMap

    def __init__(self, config: CameraConfig, layout: Layout) -> None:
        super().__init__(config.map, config.landmarks, layout)
        self._known_inliers: list[int] = []  # ids, in the latest keyframe

    def update_with_keyframe(
        self, predicted: PredictedMotion, frame: FeatureFrame, camera: Camera
    ) -> tuple[FeatureFrame, bool]:
        """Returns the tracks that are left for the MSCKF, and whether any landmark was an inlier.

        While the MSCKF finds the camera inconsistent, leg odometry is more accurate without it.
        """
        if len(frame.rig.lenses) < 2 or (camera.is_inconsistent and not predicted.is_imu_only):
            return frame, False
        self._calibration, self._known_inliers = camera.calibration, []
        observations = _stereo_observations(frame, camera.pixel_noise)
        self.map.propagate(self._sensor_pose(predicted), observations, _TRACK_DRIFT)
        used_before = self.gate.used
        self.update(predicted, observations)
        self.is_absolute = bool(self._known_inliers)  # estimated landmarks correct odom
        used_ids = [*self._known_inliers, *self.map.in_state.keys() & observations.rows.keys()]
        return frame.rows(~np.isin(frame.ids, used_ids)), self.gate.used > used_before

    def _sensor_pose(self, predicted: PredictedMotion) -> SensorPose:
        return self._calibration.camera_pose(predicted)

    def _verified(
        self, pose: SensorPose, observations: PointObservations, known: list[int]
    ) -> list[int]:
        """Those whose distances from each other match the map, provided that most do.

        A tracker numbers its tracks from zero in each run, so its ids may not be the map's.
        """
        if len(known) < _MIN_LANDMARKS_TO_LOCALISE:
            return known if self.frame and self.frame.is_anchored else []
        in_map = np.array([self._known[id_] for id_ in known])
        consistent = _pairwise_consistent(*observations.in_world(pose, known), in_map)
        if len(consistent) >= max(_MIN_LANDMARKS_TO_LOCALISE, 0.5 * len(known)):
            return [known[k] for k in consistent]
        self.gate.rejected += 1
        return []

    def _update_with_known(
        self,
        pose: SensorPose,
        frame: GravityAlignedFrame,
        observations: PointObservations,
        known: list[int],
    ) -> list[bool]:
        """In one stacked update, which is far faster, and safe after `_verified`."""
        state = pose.state
        expected, J = zip(*(frame.to_world(state, self._known[id_]) for id_ in known), strict=True)
        H = np.concatenate(pose.ordinary_error(observations.in_world(pose, known)[0]) - J)
        measurement, inliers = observations.gated_measurement(
            pose, known, np.array(expected), H, _MAP_VARIANCE
        )
        if 2 * sum(inliers) < len(known):  # then the estimate of the map's frame is wrong
            return [False] * len(known)
        frame.update(state, measurement)
        self._known_inliers = [id_ for id_, fits in zip(known, inliers, strict=True) if fits]
        return inliers


def _stereo_observations(frame: FeatureFrame, sigma: float) -> StereoObservations:
    """In normalised image coordinates, with the pixel noise ``sigma`` mapped through each lens."""
    z, R_camera_left = frame.rays[:, :, 2:], frame.rig.R.transpose(0, 2, 1)
    normalised = frame.rays[:, :, :2] / np.where(z > _MIN_RAY_Z, z, np.nan)
    W, whiteners = frame.W[..., :2] * z[..., None] / sigma, np.zeros((len(z), 4, 4))
    whiteners[:, :2, :2], whiteners[:, 2:, 2:] = W[:, 0], W[:, 1]
    projections = np.concatenate([R_camera_left, -R_camera_left @ frame.rig.t[:, :, None]], axis=2)
    return StereoObservations(frame.ids, normalised, projections, whiteners)


def _pairwise_consistent(points: np.ndarray, N: np.ndarray, in_map: np.ndarray) -> list[int]:
    """Remove the worst point until the distance of every pair matches that in the map."""
    differences = points[:, None] - points
    distances = np.linalg.norm(differences, axis=2)
    directions = differences / distances[:, :, None].clip(1e-9)
    variances = np.einsum("abi,aij,abj->ab", directions, N, directions) + _MAP_VARIANCE
    residuals = distances - np.linalg.norm(in_map[:, None] - in_map, axis=2)
    is_inconsistent = residuals**2 > _DISTANCE_GATE**2 * (variances + variances.T)
    kept = [*range(len(points))]
    while (conflicts := is_inconsistent[np.ix_(kept, kept)].sum(axis=1)).any():
        del kept[conflicts.argmax()]
    return kept
