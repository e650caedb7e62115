"""GPS fixes, in an east-north-up (ENU) frame about `gps.origin` or about the first fix."""

import math
from typing import Any, NamedTuple

import numpy as np

from inekf_ros.aiding.gate import OutlierGate
from inekf_ros.aiding.gravity_aligned_frame import GravityAlignedFrame
from inekf_ros.aiding.sensor import AidingSensor, PredictedMotion, inflate_velocity_and_tilt
from inekf_ros.aiding.stopwatch import Stopwatch
from inekf_ros.aiding.validation import covariance_matrix, flat_array, measured_axes
from inekf_ros.config.schema import GpsConfig
from inekf_ros.core import dense
from inekf_ros.core.dense import DenseMeasurement, error
from inekf_ros.core.layout import POSITION, VELOCITY

# The WGS 84 ellipsoid.
_EQUATORIAL_RADIUS = 6378137.0  # m
_ECCENTRICITY_SQUARED = 6.69437999014e-3

# The choice of the datum.
_MAX_DISTANCE_FROM_DATUM = 1e5  # m; a fix from further away is wrong, or the datum is
_DISTANT_FIXES_TO_REPLACE = 3  # counting the datum's own fix, these outnumber it by two
_FIXES_TO_CONFIRM = 10  # near the datum, after which it is never replaced

# The noise of a fix.
_VERTICAL_NOISE_RATIO = 2.0  # all satellites are above the receiver, so its height is less precise
_ERROR_CORRELATION_TIME = 60.0  # s in which a fix's slow error drifts by its standard deviation
_MAX_ALTITUDE = 1e5  # m; a larger one is a placeholder
_MISSING_ALTITUDE_SIGMA = 100.0  # m; so large that it only keeps the height from diverging

# Outliers and outages.
_RECOVERY_TIME = 5.0  # s; multipath errors mostly pass sooner
_HEIGHT_RECOVERY_SCALE = 10.0  # times the residual: the new prior lets the fix set the height
_REALIGNMENT_NS = 30_000_000_000  # after a recovery; enough motion for fixes to find the heading
_OUTAGE = 3.0  # s; after this long on the IMU alone, unmodelled errors dominate the prediction
_MAX_SPEED_ERROR = 30.0  # m/s; a residual that implies more over an outage is an outlier

_HORIZONTAL = slice(2)
_VERTICAL = slice(2, 3)


class GpsFix(NamedTuple):
    east_north_up: np.ndarray
    N: np.ndarray


class Datum:
    """The origin of the ENU frame on the Earth. Rewinds and resets do not change it."""

    def __init__(self, origin: tuple[float, ...] | None) -> None:
        self.origin, self._altitude = origin, origin[2] if origin else 0.0
        self._support = math.inf if origin else 0  # the fixes near the origin, minus distant ones

    def east_north_up(self, latitude: float, longitude: float, altitude: float) -> np.ndarray:
        """From degrees and metres. An altitude of NaN is replaced by the last valid one."""
        self._altitude = self._altitude if math.isnan(altitude) else altitude
        self.origin = self.origin or (latitude, longitude, self._altitude)
        x, y, z = _ecef(latitude, longitude, self._altitude) - _ecef(*self.origin)
        if math.hypot(x, y, z) < _MAX_DISTANCE_FROM_DATUM:
            self._support += 1
        elif self._support < _FIXES_TO_CONFIRM:
            self._support -= 1
        if self._support <= 1 - _DISTANT_FIXES_TO_REPLACE:  # the receiver began with a stale fix
            self.origin, self._support = None, 0
            return self.east_north_up(latitude, longitude, altitude)
        phi, lam = map(math.radians, self.origin[:2])
        outward = math.cos(lam) * x + math.sin(lam) * y
        east = math.cos(lam) * y - math.sin(lam) * x
        north = math.cos(phi) * z - math.sin(phi) * outward
        return np.array([east, north, math.cos(phi) * outward + math.sin(phi) * z])


class Gps(AidingSensor):
    """The height is gated separately, since its error often far exceeds the stated covariance."""

    name = "gps"
    remedy = "Check the covariance that the receiver reports, its timestamps, and imu.rpy."
    unusable_reason = "has no fix, or an invalid latitude or longitude"
    max_age = 0.5  # s; fixes may be rare, so one from just before the start is worth using
    not_rewound = ("_datum",)

    def __init__(self, config: GpsConfig, earth: GravityAlignedFrame) -> None:
        super().__init__(_RECOVERY_TIME)
        self._datum, self._earth = Datum(config.origin), earth
        self._height_gate = OutlierGate(_RECOVERY_TIME)
        self._default_sigma = config.noise * np.array([1.0, 1.0, _VERTICAL_NOISE_RATIO])
        self.restart()

    def restart(self) -> None:
        super().restart()
        self._height_gate.restart()
        self.since_fix, self._since_recovery = Stopwatch(), Stopwatch()
        self.outliers_after_outages = 0  # consecutive outages that ended with a fix beyond the gate

    def is_realigning(self, stamp_ns: int) -> bool:
        """Whether the fixes must find the heading alone, as the magnetometer may have misled it."""
        return self._since_recovery.elapsed_ns(stamp_ns) < _REALIGNMENT_NS

    def figures(self) -> dict[str, float]:
        keys = (f"gps_origin_{part}" for part in ("latitude", "longitude", "altitude"))
        return dict(zip(keys, self._datum.origin, strict=True)) if self._datum.origin else {}

    def read(self, latitude: float, longitude: float, altitude: float, cov: Any) -> GpsFix | None:
        geodetic = flat_array((latitude, longitude, altitude), "add_gps", 3)
        measured, N = measured_axes(geodetic, covariance_matrix(cov, 3), self._default_sigma)
        latitude, longitude, altitude = geodetic.tolist()
        has_fix = (
            geodetic.any() and measured[_HORIZONTAL].all()
        )  # before its first fix, all is zero
        if not (has_fix and abs(latitude) <= 90.0 and abs(longitude) <= 360.0):
            return None
        if not (measured[2] and abs(altitude) < _MAX_ALTITUDE):
            altitude, N[2], N[:, 2] = math.nan, 0.0, 0.0
            N[2, 2] = _MISSING_ALTITUDE_SIGMA**2
        return GpsFix(self._datum.east_north_up(latitude, longitude, altitude), N)

    def update(self, predicted: PredictedMotion, fix: GpsFix) -> None:
        state, earth = predicted.state, self._earth
        elapsed = self.since_fix.elapsed_ns(predicted.stamp_ns) * 1e-9
        self.since_fix.start(predicted.stamp_ns)
        antenna = self._antenna(predicted, fix)
        if earth.is_anchored:
            earth.inflate_anchor(state, fix.N.diagonal() * elapsed / _ERROR_CORRELATION_TIME)
            measurement = earth.point_measurement(state, fix.east_north_up, *antenna)
            if predicted.is_imu_only and elapsed > _OUTAGE:
                self._inflate_after_outage(predicted, measurement, elapsed)
            if earth.is_inlier(state, measurement.rows(_HORIZONTAL)):
                self._update_with_inlier(predicted, fix, antenna)
                return
            recoveries = self.gate.recoveries
            in_frame, in_world = np.array([fix.east_north_up, predicted.position]) * [1.0, 1.0, 0.0]
            if not self.must_recover_after_wrong_point(
                predicted, in_frame, in_world, fix.N[:2, :2]
            ):
                return
            if self.gate.recoveries > recoveries:  # and not merely a bad first fix
                self._since_recovery.start(predicted.stamp_ns)
            predicted.inflate_for_recovery()
            earth.reset_heading(state)
        self.gate.count_inlier()
        earth.set_anchor(state, fix.east_north_up, *antenna)

    def _antenna(self, predicted: PredictedMotion, fix: GpsFix) -> tuple[np.ndarray, ...]:
        """Its predicted position, the Jacobian of that, and the fix's noise in the world's axes."""
        R = self._earth.rotation(predicted.state) if self._earth.has_heading else np.eye(3)
        return predicted.position, predicted.position_jacobian(), R @ fix.N @ R.T

    def _inflate_after_outage(
        self, predicted: PredictedMotion, measurement: DenseMeasurement, elapsed: float
    ) -> None:
        """Attribute an excess NIS to a velocity error that arose halfway through the outage."""
        state = predicted.state
        is_inlier = self._earth.is_inlier(state, measurement.rows(_HORIZONTAL))
        self.outliers_after_outages = 0 if is_inlier else self.outliers_after_outages + 1
        J = error(state, POSITION) + error(state, VELOCITY) * (2.0 / elapsed)
        for rows in (_HORIZONTAL, _VERTICAL):
            part = measurement.rows(rows)
            mean_nis = self._earth.nis(state, part) / len(part.residual)
            unexplained = part.residual @ part.residual * (1.0 - 1.0 / max(mean_nis, 1.0))  # m²
            if unexplained < (_MAX_SPEED_ERROR * elapsed) ** 2:
                dense.inflate(state, J[rows], np.eye(len(part.residual)) * unexplained)
                if rows is _HORIZONTAL:
                    inflate_velocity_and_tilt(state, math.sqrt(unexplained) / elapsed**2)

    def _update_with_inlier(
        self, predicted: PredictedMotion, fix: GpsFix, antenna: tuple[np.ndarray, ...]
    ) -> None:
        state, earth = predicted.state, self._earth
        earth.keep_anchor_near(state, fix.east_north_up)
        measurement = earth.point_measurement(state, fix.east_north_up, *antenna)
        earth.update(state, measurement.rows(_HORIZONTAL))
        self._update_height(predicted, measurement.rows(_VERTICAL))
        earth.apply_position_correction(state)
        self.gate.count_inlier()

    def _update_height(self, predicted: PredictedMotion, height: DenseMeasurement) -> None:
        state = predicted.state
        if not self._earth.is_inlier(state, height):
            if not self._height_gate.must_recover_after_outlier(predicted.stamp_ns):
                return
            variance = (_HEIGHT_RECOVERY_SCALE * height.residual[0]) ** 2
            self._earth.inflate_anchor(state, np.array([0.0, 0.0, variance]))
            if predicted.is_imu_only:  # then the vertical velocity may be wrong too, by 1 m/s
                dense.inflate(state, error(state, VELOCITY)[_VERTICAL], np.eye(1))
        self._height_gate.count_inlier()
        self._earth.update(state, height)


def _ecef(latitude: float, longitude: float, altitude: float) -> np.ndarray:
    """Earth-centred, Earth-fixed coordinates (m)."""
    phi, lam = math.radians(latitude), math.radians(longitude)
    normal = _EQUATORIAL_RADIUS / math.sqrt(1.0 - _ECCENTRICITY_SQUARED * math.sin(phi) ** 2)
    from_axis = (normal + altitude) * math.cos(phi)
    z = (normal * (1.0 - _ECCENTRICITY_SQUARED) + altitude) * math.sin(phi)
    return np.array([from_axis * math.cos(lam), from_axis * math.sin(lam), z])
