"""Heading from the Earth's magnetic field, with disturbance rejection. It observes no tilt."""

import math
from typing import Any

import numpy as np

from inekf_ros.aiding.gps import Gps
from inekf_ros.aiding.gravity_aligned_frame import GravityAlignedFrame
from inekf_ros.aiding.sensor import AidingSensor, PredictedMotion
from inekf_ros.aiding.stopwatch import Stopwatch
from inekf_ros.aiding.validation import MAX_MAGNITUDE, flat_array
from inekf_ros.config.schema import MagnetometerConfig
from inekf_ros.core.dense import covariance

# The noise of a heading.
_HEADING_SIGMA = 0.05  # rad; mostly local anomalies and calibration error
_CORRELATION_TIME = 1.0  # s for which that error persists, so faster readings add no information
_TIMESTAMP_SIGMA = 0.01  # s; drivers often stamp a slow magnetometer's readings late
_MIN_HORIZONTAL_FRACTION = 0.05  # of the field; nearer to a magnetic pole, it gives no heading

# Disturbance detection, against a running mean of the field: the reference.
_STRENGTH_TOLERANCE = 0.1  # relative; an undisturbed, calibrated field varies by less
_DIP_TOLERANCE = math.radians(10)  # rad; likewise
_REFERENCE_TIME = 20.0  # s of averaging; long beside passing a steel object
_HOLD_OFF_NS = 500_000_000  # after a disturbance, since its edges are within the tolerances

_HEADING_RECOVERY_TIME = 20.0  # s for which the gyroscope is trusted over an undisturbed field
_FIELD_RECOVERY_TIME = 60.0  # s, after which a changed field becomes the new reference


class Magnetometer(AidingSensor):
    name = "magnetometer"
    remedy = "Check magnetometer.hard_iron and its extrinsics, or move it away from the motors."
    observes_motion = False
    interval = 0.05  # s; far below the correlation time, and short enough to catch a disturbance

    def __init__(
        self, config: MagnetometerConfig, earth: GravityAlignedFrame, gps: Gps | None
    ) -> None:
        super().__init__(_HEADING_RECOVERY_TIME)
        self._earth, self._gps, self._hard_iron = earth, gps, config.hard_iron
        declination = config.declination
        self._magnetic_north = np.array([math.sin(declination), math.cos(declination), 0.0])
        self.restart()

    def restart(self) -> None:
        super().restart()
        self._reference = np.zeros(2)  # the logarithm of the field's strength, and its dip
        self._readings = 0  # in that mean
        self._since_update, self._since_disturbance = Stopwatch(), Stopwatch()

    def read(self, field: Any) -> np.ndarray | None:
        field = flat_array(field, "add_magnetometer", 3)
        is_valid = field.any() and (np.abs(field) < MAX_MAGNITUDE).all()
        return field - self._hard_iron if is_valid else None

    def update(self, predicted: PredictedMotion, field: np.ndarray) -> None:
        state, earth, stamp_ns = predicted.state, self._earth, predicted.stamp_ns
        x, y, z = (predicted.R @ field).tolist()
        horizontal, strength = math.hypot(x, y), math.hypot(x, y, z)
        is_overruled = self._gps and self._gps.is_realigning(stamp_ns)
        if horizontal <= _MIN_HORIZONTAL_FRACTION * strength or is_overruled:
            self.gate.rejected += 1
            return
        if not earth.has_heading:
            earth.reset_heading(state)

        # Because the field dips, an error of tilt or of timing appears as an error of heading.
        P, omega = covariance(state), predicted.omega
        tilt_variance, timing_variance = P[0, 0] + P[1, 1], _TIMESTAMP_SIGMA**2 * omega @ omega
        variance = _HEADING_SIGMA**2
        variance += (tilt_variance + timing_variance) * (strength / horizontal) ** 2
        direction = np.array([x, y, 0.0]) / horizontal
        measurement = earth.direction_measurement(state, self._magnetic_north, direction, variance)

        strength_and_dip = np.array([math.log(strength), math.atan2(-z, horizontal)])
        is_disturbed = self._is_disturbed(stamp_ns, strength_and_dip, tilt_variance)
        self.gate.recovery_time = _FIELD_RECOVERY_TIME if is_disturbed else _HEADING_RECOVERY_TIME
        if is_disturbed or not earth.is_inlier(state, measurement):
            if not self.gate.must_recover_after_outlier(stamp_ns):
                return
            self.restart()
            if earth.is_anchored:  # with GPS, only the fixes may reset the heading
                return
            earth.reset_heading(state)

        self._readings += 1
        weight = max(1.0 / self._readings, self.interval / _REFERENCE_TIME)
        self._reference = self._reference + weight * (strength_and_dip - self._reference)
        elapsed = max(self._since_update.elapsed_ns(stamp_ns) * 1e-9, 1e-3)
        self._since_update.start(stamp_ns)
        correlated_readings = max(_CORRELATION_TIME / elapsed, 1.0)
        earth.update(state, measurement._replace(N=measurement.N * correlated_readings))
        self.finish_update(state)

    def _is_disturbed(
        self, stamp_ns: int, strength_and_dip: np.ndarray, tilt_variance: float
    ) -> bool:
        tolerance = _STRENGTH_TOLERANCE, _DIP_TOLERANCE + 3.0 * math.sqrt(abs(tilt_variance))
        if self._readings and (np.abs(strength_and_dip - self._reference) > tolerance).any():
            self._since_disturbance.start(stamp_ns)
        return self._since_disturbance.elapsed_ns(stamp_ns) <= _HOLD_OFF_NS
