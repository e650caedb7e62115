"""Separates the Earth's magnetic field from the hard iron, by how each behaves in a rotation.

A reading is y = R(t - τ)ᵀ m + b + a + noise. The field m is fixed in the world, the hard iron b is
fixed in the sensor, τ is the latency, and the anomaly a is a Gauss-Markov process. With R from the
main filter, a small EKF estimates them. It is kept apart from the main filter, since it starts
again whenever the readings stop fitting it.
"""

import math
from typing import NamedTuple

import numpy as np

from inekf_ros.aiding.gate import OutlierGate
from inekf_ros.aiding.sensor import PredictedMotion
from inekf_ros.core.dense import CHI2_GATE, covariance
from inekf_ros.kernels.small import cross
from inekf_ros.lie import so3

# The field and the hard iron. Sizes are relative to the field's strength, so any unit will do.
CORRELATION_TIME = 1.0  # s for which an anomaly persists, as the robot moves on
_ANOMALY_SIGMA = 0.03  # from steel nearby, and from soft iron
_WHITE_SIGMA = 0.02  # of a MEMS sensor
_MAX_DIP = math.radians(72)  # rad; as in northern Europe or Canada
_HARD_IRON_SIGMA = 2.0  # motors and steel can outweigh the Earth's field
_FIELD_WALK = 0.003  # per √s; from place to place, and as odom's yaw drifts
_HARD_IRON_WALK = 0.002  # per √s; with temperature and load

# The timing.
_LATENCY_SIGMA = 0.02  # s; a magnetometer is slow and filtered, and drivers stamp it on arrival
_JITTER_SIGMA = 0.005  # s; about the time for which a driver repeats a reading

# When a fit can be relied on, and when it ends.
_MAX_DIRECTION_SIGMA = 0.1  # rad, of the horizontal field; that takes a turn of 45° or more
_MIN_DURATION = 5.0  # s; passing a magnet can fit the model for less
_MAX_OUTLIER_TIME = (
    0.25  # s; after a longer run of outliers, the field or the hard iron has changed
)

_FIELD = slice(3)
_HARD_IRON = slice(3, 6)
_ANOMALY = slice(6, 9)
_LATENCY = 9


class Latency(NamedTuple):
    mean: float = 0.0  # s
    variance: float = _LATENCY_SIGMA**2

    def rotation(self, predicted: PredictedMotion) -> np.ndarray:
        """From the sensor to the world, at the time at which a reading was really taken."""
        return so3.exp(-self.mean * predicted.omega) @ predicted.R

    def rotation_variance(self, predicted: PredictedMotion) -> float:
        """Of that rotation, from the errors of tilt and of timing (rad²)."""
        P, omega = covariance(predicted.state), predicted.omega
        return abs(P[0, 0] + P[1, 1]) + (self.variance + _JITTER_SIGMA**2) * omega @ omega


class FieldFit:
    """The fit to all readings since this one. ``hard_iron`` is only the mean of a wide prior."""

    def __init__(
        self,
        predicted: PredictedMotion,
        reading: np.ndarray,
        hard_iron: np.ndarray,
        latency: Latency,
    ) -> None:
        self._first_ns = self._last_ns = predicted.stamp_ns
        self._gate, R = OutlierGate(_MAX_OUTLIER_TIME), latency.rotation(predicted)
        self._x = np.r_[R @ (reading - hard_iron), hard_iron, np.zeros(3), latency.mean]
        # The field is the reading minus the hard iron, the anomaly and the noise.
        J = np.eye(10)
        J[_FIELD, :_LATENCY] = np.tile(-R, 3)
        noise = _WHITE_SIGMA**2 + latency.rotation_variance(predicted)
        variances = np.repeat([noise, 0.0, _ANOMALY_SIGMA**2], 3) * self._scale
        variances[_HARD_IRON] = _HARD_IRON_SIGMA**2 * max(self._scale, reading @ reading)
        self._P = J * np.append(variances, latency.variance) @ J.T

    @property
    def field(self) -> np.ndarray:
        """In the world frame."""
        return self._x[_FIELD]

    @property
    def hard_iron(self) -> np.ndarray:
        return self._x[_HARD_IRON]

    @property
    def latency(self) -> Latency:
        return Latency(float(self._x[_LATENCY]), float(self._P[_LATENCY, _LATENCY]))

    @property
    def duration(self) -> float:
        """The time that its readings span (s)."""
        return (self._last_ns - self._first_ns) * 1e-9

    @property
    def is_observable(self) -> bool:
        """Whether the sensor has rotated enough to show the field's direction for any hard iron."""
        horizontal, variance = self._x[:2], self._P[0, 0] + self._P[1, 1]
        is_precise = variance < _MAX_DIRECTION_SIGMA**2 * (horizontal @ horizontal)
        return is_precise and self.duration >= _MIN_DURATION

    def contradicts(self, hard_iron: np.ndarray) -> bool:
        difference, P = hard_iron - self.hard_iron, self._P[_HARD_IRON, _HARD_IRON]
        return difference @ np.linalg.solve(P, difference) > CHI2_GATE[3]

    def update(self, predicted: PredictedMotion, reading: np.ndarray) -> bool:
        """Returns False once the readings no longer fit."""
        stamp_ns, scale, R = predicted.stamp_ns, self._scale, self.latency.rotation(predicted)
        dt = max((stamp_ns - self._last_ns) * 1e-9, 1e-3)
        decay = math.exp(-dt / CORRELATION_TIME)
        Phi = np.repeat([1.0, decay, 1.0], [6, 3, 1])
        Q = [
            _FIELD_WALK**2 * dt,
            _HARD_IRON_WALK**2 * dt,
            _ANOMALY_SIGMA**2 * (1.0 - decay**2),
            0.0,
        ]
        x, P = (
            Phi * self._x,
            np.outer(Phi, Phi) * self._P + np.diag(np.repeat(Q, [3, 3, 3, 1]) * scale),
        )

        z = reading - R.T @ x[_FIELD] - x[_HARD_IRON] - x[_ANOMALY]
        H = np.column_stack([R.T, np.eye(3), np.eye(3), R.T @ cross(predicted.omega, x[_FIELD])])
        noise = _WHITE_SIGMA**2 + Latency(variance=0.0).rotation_variance(predicted)
        S_inverse = np.linalg.inv(H @ P @ H.T + np.eye(3) * noise * scale)
        if z @ S_inverse @ z > CHI2_GATE[3]:
            return not self._gate.must_recover_after_outlier(stamp_ns)
        self._gate.count_inlier()
        gain = P @ H.T @ S_inverse
        P -= gain @ H @ P
        self._x, self._P, self._last_ns = x + gain @ z, 0.5 * (P + P.T), stamp_ns
        return True

    @property
    def _scale(self) -> float:
        """The field's squared strength. Until the sensor tilts, its vertical part is unknown."""
        x, y, z = (self.field**2).tolist()
        return max(min(x + y + z, (x + y) / math.cos(_MAX_DIP) ** 2), 1e-30)
