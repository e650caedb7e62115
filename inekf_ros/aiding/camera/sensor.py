"""Feature tracks from one camera or a stereo pair, fused by the MSCKF. They correct odom."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from inekf_ros.aiding.camera import faults, msckf
from inekf_ros.aiding.camera.calibration import CameraCalibration
from inekf_ros.aiding.camera.features import FeatureFrame
from inekf_ros.aiding.camera.front_end import CameraFrontEnd
from inekf_ros.aiding.camera.initialisation import DEFAULT_SCENE_DEPTH, DynamicInitialiser
from inekf_ros.aiding.camera.scale import ScaleCheck
from inekf_ros.aiding.camera.window import SlidingWindow
from inekf_ros.aiding.camera.zero_motion import zero_motion_measurement
from inekf_ros.aiding.sensor import AidingSensor, PredictedMotion, inflate_velocity_and_tilt
from inekf_ros.config.schema import CameraConfig
from inekf_ros.core import dense
from inekf_ros.core.dense import covariance, error, span
from inekf_ros.core.layout import GYROSCOPE_BIAS, VELOCITY, Layout
from inekf_ros.core.state import State, vector

_UNCALIBRATED_BIAS_SIGMA = 0.05  # rad/s; of a MEMS gyroscope whose bias no foot has made observable
_MAX_KEYFRAME_GAP_NS = 1_000_000_000  # few tracks survive a longer dropout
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
        self._scale_check: ScaleCheck | None = None  # until the scale has converged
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
        self._check_scale(predicted, dt_ns * 1e-9)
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
        self.is_tracking, self._scale_check = True, None
        return has_rotated

    def _update_with_tracks(self, predicted: PredictedMotion, frame: FeatureFrame) -> None:
        state, window = predicted.state, self._window
        must_initialise = window.needs_initialisation(state)
        self.is_initialising = must_initialise and not self.is_inconsistent
        tracks, share = window.select_tracks(self._max_tracks, in_turns=not must_initialise)
        if tracks is None:
            return
        if not must_initialise:
            result = msckf.measure(state, window, tracks, self.pixel_noise, share)
            self._initialiser.restart()
        elif fit := self._initialiser.measure(state, window, tracks, self.pixel_noise):
            result = fit
            if fit.measurement:
                window.mark_used(tracks)
                self._initialiser.restart()
        else:
            return
        noise_before = self.pixel_noise
        self._adapt_noise(result)
        # Leg odometry alone beats fusing a camera that is far noisier than configured.
        would_harm_legs = self._is_too_noisy() and not predicted.is_imu_only
        if self._inlier_ratio <= _MIN_INLIER_RATIO or would_harm_legs:
            self._reject(predicted)
        elif result.measurement:
            dense.update(state, result.measurement)
            self.finish_update(state)
            self.is_tracking, self._scene_depth = True, result.scene_depth or self._scene_depth
            if must_initialise and not frame.is_stereo:
                self._scale_check = ScaleCheck(noise_before)
            rotation, self._time_offset = self.calibration.estimate(state)
            self._rotation_error = float(np.linalg.norm(rotation))

    def _check_scale(self, predicted: PredictedMotion, dt: float) -> None:
        """With no other sensor of the motion, the status is degraded until the camera finds it."""
        if predicted.has_contact or predicted.has_other_aiding:
            self._scale_check = None
            return
        check, relative_error = self._scale_check, 0.0
        if check and self.pixel_noise > check.max_pixel_noise:
            self._initialise_again(predicted)
            self._scale_check, self.is_initialising = None, True
        elif check and not (
            relative_error := check.relative_error(predicted.state, self._window, dt)
        ):
            self._scale_check = None
        self.is_degraded = self.is_initialising or self._scale_check is not None
        self.hidden_speed = relative_error * float(
            np.linalg.norm(vector(predicted.state, VELOCITY))
        )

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
            self._initialise_again(predicted)

    def _initialise_again(self, predicted: PredictedMotion) -> None:
        inflate_velocity_and_tilt(predicted.state, 1.0)
        self._clear_window(predicted.state)
        self._inlier_ratio = _INITIAL_INLIER_RATIO

    def _clear_window(self, state: State) -> None:
        self._window.clear(state)
        self._initialiser.restart()
