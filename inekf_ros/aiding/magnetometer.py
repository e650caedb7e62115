"""Heading from the Earth's magnetic field, with disturbance rejection. It observes no tilt.

A field that contradicts the filter is adopted only after it has stayed consistent with the
gyroscope through a rotation (field_fit.py). The same fit estimates the hard iron.
"""

import math
from typing import Any

import numpy as np

from inekf_ros.aiding.field_fit import CORRELATION_TIME, FieldFit, Latency
from inekf_ros.aiding.gps import Gps
from inekf_ros.aiding.gravity_aligned_frame import GravityAlignedFrame
from inekf_ros.aiding.sensor import AidingSensor, PredictedMotion
from inekf_ros.aiding.stopwatch import Stopwatch
from inekf_ros.aiding.validation import MAX_MAGNITUDE, flat_array
from inekf_ros.config.schema import MagnetometerConfig
from inekf_ros.core.dense import covariance

# The noise of a heading.
_HEADING_SIGMA = 0.05  # rad; mostly local anomalies and calibration error
_MIN_HORIZONTAL_FRACTION = 0.05  # of the field; nearer to a magnetic pole, it gives no heading

# Disturbance detection, against a running mean of the field: the reference.
_STRENGTH_TOLERANCE = 0.1  # relative; an undisturbed, calibrated field varies by less
_DIP_TOLERANCE = math.radians(10)  # rad; likewise
_REFERENCE_TIME = 20.0  # s of averaging; long beside passing a steel object
_HOLD_OFF_NS = 500_000_000  # after a disturbance, since its edges are within the tolerances

# For how long a rejected field must fit the rotation before it is adopted.
_HEADING_RECOVERY_TIME = 20.0  # s, if only its heading differs, so the gyroscope may have drifted
_FIELD_RECOVERY_TIME = 60.0  # s, if its strength or dip differs too, as near a steel structure


class Magnetometer(AidingSensor):
    name = "magnetometer"
    remedy = "Check its extrinsics, turn the robot once around, or move it away from the motors."
    observes_motion = False
    interval = 0.05  # s; far below the correlation time, and short enough to catch a disturbance

    def __init__(
        self, config: MagnetometerConfig, earth: GravityAlignedFrame, gps: Gps | None
    ) -> None:
        super().__init__(_HEADING_RECOVERY_TIME)
        self._earth, self._gps, self._hard_iron = earth, gps, np.array(config.hard_iron)
        self._latency = Latency()
        declination = config.declination
        self._magnetic_north = np.array([math.sin(declination), math.cos(declination), 0.0])
        self.restart()

    def restart(self) -> None:
        """The hard iron and the latency are kept, since they belong to the robot."""
        super().restart()
        self._reference = np.zeros(2)  # the logarithm of the field's strength, and its dip
        self._readings = 0  # in that mean
        self._since_update, self._since_disturbance = Stopwatch(), Stopwatch()
        self._fit: FieldFit | None = None
        self._is_first_fit = True  # it includes the readings that gave the heading
        self._follows_fit = False  # this fit has contradicted the hard iron, and now provides it

    def figures(self) -> dict[str, float]:
        keys = (f"magnetometer_hard_iron_{axis}" for axis in "xyz")
        hard_iron = dict(zip(keys, self._hard_iron.tolist(), strict=True))
        return hard_iron | {"magnetometer_latency_s": self._latency.mean}

    def read(self, field: Any) -> np.ndarray | None:
        field = flat_array(field, "add_magnetometer", 3)
        return field if field.any() and (np.abs(field) < MAX_MAGNITUDE).all() else None

    def update(self, predicted: PredictedMotion, reading: np.ndarray) -> None:
        state, earth, stamp_ns = predicted.state, self._earth, predicted.stamp_ns
        fit = self._update_fit(predicted, reading)
        if fit.is_observable:
            self._adopt_calibration(predicted, fit)

        field = self._latency.rotation(predicted) @ (reading - self._hard_iron)
        horizontal, strength = math.hypot(*field[:2]), math.hypot(*field)
        is_overruled = self._gps and self._gps.is_realigning(stamp_ns)
        if horizontal <= _MIN_HORIZONTAL_FRACTION * strength or is_overruled:
            self.gate.rejected += 1
            return
        if not earth.has_heading:
            earth.reset_heading(state)

        # Because the field dips, an error of tilt or of timing appears as an error of heading.
        rotation_variance = self._latency.rotation_variance(predicted)
        variance = _HEADING_SIGMA**2 + rotation_variance * (strength / horizontal) ** 2
        direction = np.array([*field[:2], 0.0]) / horizontal
        measurement = earth.direction_measurement(state, self._magnetic_north, direction, variance)

        strength_and_dip = _strength_and_dip(field)
        is_disturbed = self._is_disturbed(predicted, strength_and_dip)
        if is_disturbed or not earth.is_inlier(state, measurement):
            needed = _FIELD_RECOVERY_TIME if is_disturbed else _HEADING_RECOVERY_TIME
            self.gate.recovery_time = needed
            is_verified = fit.is_observable and fit.duration >= needed
            if not self.gate.must_recover_after_outlier(stamp_ns, is_verified):
                return
            self._readings, self._since_disturbance = 0, Stopwatch()
            if earth.is_anchored:  # with GPS, only the fixes may reset the heading
                return
            earth.reset_heading(state)

        self._readings += 1
        weight = max(1.0 / self._readings, self.interval / _REFERENCE_TIME)
        self._reference = self._reference + weight * (strength_and_dip - self._reference)
        elapsed = max(self._since_update.elapsed_ns(stamp_ns) * 1e-9, 1e-3)
        self._since_update.start(stamp_ns)
        correlated_readings = max(CORRELATION_TIME / elapsed, 1.0)
        earth.update(state, measurement._replace(N=measurement.N * correlated_readings))
        self.finish_update(state)

    def _update_fit(self, predicted: PredictedMotion, reading: np.ndarray) -> FieldFit:
        if self._fit is None or not self._fit.update(predicted, reading):
            self._is_first_fit, self._follows_fit = self._fit is None, False
            self._fit = FieldFit(predicted, reading, self._hard_iron, self._latency)
        return self._fit

    def _adopt_calibration(self, predicted: PredictedMotion, fit: FieldFit) -> None:
        """A hard iron that the fit allows is kept, as a calibration is more exact than the fit."""
        self._latency = fit.latency
        if not self._follows_fit and fit.contradicts(self._hard_iron):
            self._follows_fit = True
            if self._is_first_fit and not self._earth.is_anchored:  # it was wrong from the start
                self._earth.reset_heading(predicted.state)
        if self._follows_fit:
            self._hard_iron, self._reference = fit.hard_iron, _strength_and_dip(fit.field)

    def _is_disturbed(self, predicted: PredictedMotion, strength_and_dip: np.ndarray) -> bool:
        P, stamp_ns = covariance(predicted.state), predicted.stamp_ns
        tolerance = _STRENGTH_TOLERANCE, _DIP_TOLERANCE + 3.0 * math.sqrt(abs(P[0, 0] + P[1, 1]))
        if self._readings and (np.abs(strength_and_dip - self._reference) > tolerance).any():
            self._since_disturbance.start(stamp_ns)
        return self._since_disturbance.elapsed_ns(stamp_ns) <= _HOLD_OFF_NS


def _strength_and_dip(field_world: np.ndarray) -> np.ndarray:
    """The logarithm of its strength, and its angle below the horizon (rad)."""
    x, y, z = field_world.tolist()
    return np.array([math.log(math.hypot(x, y, z)), math.atan2(-z, math.hypot(x, y))])
