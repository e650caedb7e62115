"""Feature tracks from one camera or a stereo pair, fused by the MSCKF. They correct odom."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from inekf_ros.aiding.camera import faults, msckf
from inekf_ros.aiding.camera.calibration import CameraCalibration
from inekf_ros.aiding.camera.features import FeatureFrame
from inekf_ros.aiding.camera.front_end import CameraFrontEnd
from inekf_ros.aiding.camera.initialisation import DEFAULT_SCENE_DEPTH, DynamicInitialiser
from inekf_ros.aiding.camera.window import SlidingWindow
from inekf_ros.aiding.camera.zero_motion import zero_motion_measurement
from inekf_ros.aiding.sensor import AidingSensor, PredictedMotion
from inekf_ros.config.schema import CameraConfig
from inekf_ros.core import dense
from inekf_ros.core.dense import covariance, error, span
from inekf_ros.core.layout import GYROSCOPE_BIAS, Layout
from inekf_ros.core.state import State

_UNCALIBRATED_BIAS_SIGMA = 0.05  # rad/s; of a MEMS gyroscope whose bias no foot has made observable
_MAX_KEYFRAME_GAP_NS = 1_000_000_000  # few tracks survive a longer dropout
_SUFFICIENT_PARALLAX = 0.15  # rad over the window; with this much, shorter tracks give depth too
_RECOVERY_TIME = 2.0  # s; about the window's length, after which all its tracks are new

# The adaptive pixel noise and the inlier ratio, which are running means over the tracks.
_AVERAGED_TRACKS = 30  # about one update
_MAX_CHI2_STEP = 4.0  # factor; one update then changes the noise by less than a factor of two
_EXCESSIVE_NOISE = 2.0  # times `camera.noise`; the errors are then probably not white
_MAX_NOISE = 4.0  # times `camera.noise`; beyond it, the gate would accept gross outliers
_MIN_INLIER_RATIO = 0.4  # below it, the tracks that pass the gate do so by chance
_INITIAL_INLIER_RATIO = 0.5  # just above that, so the first tracks decide


class Camera(AidingSensor):
    name = "camera"
    topic_key = "features_topic"
    remedy = faults.REMEDY
    unusable_reason = None
    is_absolute = False
    resting_speed = 0.1  # m/s; a camera resolves slower motion than GPS does
    not_rewound = ("front_end",)

    def __init__(self, config: CameraConfig, layout: Layout) -> None:
        super().__init__(_RECOVERY_TIME)
        self._configured_noise, self._max_tracks = config.noise, config.features
        self.front_end, self._fault_timers = CameraFrontEnd(), faults.FaultTimers()
        self.calibration = CameraCalibration(layout)
        self._window, self._initialiser = SlidingWindow(layout, config.clones), DynamicInitialiser()
        self.restart()

    def restart(self) -> None:
        super().restart()
        self._window.restart()
        self._initialiser.restart()
        self.is_tracking = self.is_initialising = self._has_had_keyframe = False
        # Estimated from the recent tracks.
        self.pixel_noise, self._inlier_ratio = self._configured_noise, _INITIAL_INLIER_RATIO
        self._scene_depth = DEFAULT_SCENE_DEPTH
        self._rotation_error = self._time_offset = 0.0

    @property
    def is_inconsistent(self) -> bool:
        """Whether most tracks are outliers, or their noise is far above the config's."""
        return self._inlier_ratio <= _MIN_INLIER_RATIO or self._is_too_noisy()

    def receive(self, stamp_ns: int, arguments: tuple[Any, ...]) -> FeatureFrame | None:
        return self.front_end.read(stamp_ns, *arguments)

    def is_needed(self, stamp_ns: int, frame: FeatureFrame) -> bool:
        return self.front_end.select_keyframe(stamp_ns, frame)

    def update(self, predicted: PredictedMotion, frame: FeatureFrame) -> None:
        dt_ns = self._add_clone(predicted, frame)
        only_rotates = not predicted.has_contact and self._zero_motion_update(predicted.state)
        self._update_with_tracks(predicted, frame)
        self._fault_timers.advance(
            dt_ns,
            pure_rotation=only_rotates and not frame.is_stereo,
            inconsistent=self.is_inconsistent,
            rotation_error=self.is_tracking
            and self._rotation_error > faults.REPORTED_ROTATION_ERROR,
            time_offset=self.is_tracking and abs(self._time_offset) > faults.REPORTED_TIME_OFFSET,
        )

    def faults(self) -> Iterator[tuple[str, str]]:
        confirmed = self.front_end.fault_timers.confirmed | self._fault_timers.confirmed
        return faults.findings_for(confirmed)

    def figures(self) -> dict[str, float]:
        return {
            "camera_noise_px": self.pixel_noise,
            "camera_misalignment_deg": float(np.degrees(self._rotation_error)),
            "camera_time_offset_s": self._time_offset,
        }

    def _add_clone(self, predicted: PredictedMotion, frame: FeatureFrame) -> int:
        """Returns the time since the previous clone, or zero for the window's first."""
        state, window = predicted.state, self._window
        estimates_bias = covariance(state)[span(state, GYROSCOPE_BIAS)].any()
        if not self._has_had_keyframe and predicted.is_imu_only and estimates_bias:
            Q = np.eye(3) * _UNCALIBRATED_BIAS_SIGMA**2
            dense.inflate(state, error(state, GYROSCOPE_BIAS), Q)
        self._has_had_keyframe = True
        last = window.clones[-1] if window.clones else None
        dt_ns = predicted.stamp_ns - last.stamp_ns if last else 0
        has_other_rig = last and len(last.frame.rig.lenses) != len(frame.rig.lenses)
        if dt_ns > _MAX_KEYFRAME_GAP_NS or has_other_rig:
            self._clear_window(state)
            dt_ns = 0
        window.add(self.calibration.camera_pose(predicted), predicted.stamp_ns, frame)
        return dt_ns

    def _zero_motion_update(self, state: State) -> bool:
        """Apply it if the camera does not translate. Returns whether it is in pure rotation."""
        measurement, has_rotated = zero_motion_measurement(
            state, self._window, self.pixel_noise, self._scene_depth
        )
        if measurement is None:
            return False
        dense.update(state, measurement)
        dense.apply_correction(state)
        self.is_tracking = True
        return has_rotated

    def _update_with_tracks(self, predicted: PredictedMotion, frame: FeatureFrame) -> None:
        state, window = predicted.state, self._window
        must_initialise = window.needs_initialisation(state)
        self.is_initialising = must_initialise and not self.is_inconsistent
        # With little parallax, a track is far more informative once it spans the whole window.
        early = frame.is_stereo or window.baseline(state) > _SUFFICIENT_PARALLAX * self._scene_depth
        tracks = window.select_tracks(self._max_tracks, early, every=must_initialise)
        measure = self._initialiser.measure if must_initialise else msckf.measure
        result = measure(state, window, tracks, self.pixel_noise) if tracks else None
        if tracks is None or result is None:
            return
        if result.measurement or not must_initialise:
            window.mark_used(tracks)
            self._initialiser.restart()
        self._adapt_noise(result)
        # Leg odometry alone beats fusing a camera that is far noisier than configured.
        would_harm_legs = self._is_too_noisy() and not predicted.is_imu_only
        if self._inlier_ratio <= _MIN_INLIER_RATIO or would_harm_legs:
            self._reject(predicted)
        elif result.measurement:
            dense.update(state, result.measurement)
            self.finish_update(state)
            self.is_tracking, self._scene_depth = True, result.scene_depth or self._scene_depth
            rotation, self._time_offset = self.calibration.estimate(state)
            self._rotation_error = float(np.linalg.norm(rotation))

    def _adapt_noise(self, result: msckf.MsckfResult) -> None:
        """Move the pixel noise towards the value at which the median track has the expected χ²."""
        weight = len(result.inliers) / (len(result.inliers) + _AVERAGED_TRACKS)
        chi2 = np.clip(result.median_chi2, 1.0 / _MAX_CHI2_STEP, _MAX_CHI2_STEP)
        limits = self._configured_noise, _MAX_NOISE * self._configured_noise
        self.pixel_noise = float(np.clip(self.pixel_noise * chi2 ** (0.5 * weight), *limits))
        self._inlier_ratio += weight * (result.inliers.mean() - self._inlier_ratio)

    def _is_too_noisy(self) -> bool:
        return self.pixel_noise > _EXCESSIVE_NOISE * self._configured_noise

    def _reject(self, predicted: PredictedMotion) -> None:
        """If only the IMU contradicts the camera for long, assume that the filter is wrong."""
        dense.apply_correction(
            predicted.state
        )  # the initialiser's pending one, which restores the biases
        self.is_tracking = False
        if not predicted.is_imu_only:
            self.gate.rejected += 1
        elif self.gate.must_recover_after_outlier(predicted.stamp_ns):
            predicted.inflate_for_recovery()
            self._clear_window(predicted.state)
            self._inlier_ratio = _INITIAL_INLIER_RATIO

    def _clear_window(self, state: State) -> None:
        self._window.clear(state)
        self._initialiser.restart()
