"""Heading from the Earth's field. It observes no tilt, and only a field that looks undisturbed."""

import math
from typing import Any

import numpy as np

from inekf_ros.aiding.level_frame import LevelFrame
from inekf_ros.aiding.readings import ABSURD, numbers
from inekf_ros.aiding.sensor import Sensor, View
from inekf_ros.config.schema import MagnetometerConfig
from inekf_ros.core.dense import covariance

_STRENGTH_TOLERANCE, _DIP_TOLERANCE = 0.1, math.radians(10)
_LEARNING = 20.0  # s over which the usual strength and dip are averaged
_CALMING_NS = 500_000_000  # after a disturbance, whose edges look innocent
_PATIENCE_WITH_HEADING, _PATIENCE_WITH_FIELD = 20.0, 60.0  # s
_LEAST_LEVEL = 0.05  # of the field; nearer to a pole it shows no heading
# Rad of error in one reading. Most of it is the place's and the sensor's own and lasts a while, so
# faster readings tell no more.
_HEADING_SIGMA, _LASTING = 0.05, 1.0
_TIMING = 0.01  # s of doubt in a stamp


class Magnetometer(Sensor):
    name = "magnetometer"
    advice = "Check magnetometer.hard_iron and its mounting, or move it away from the motors."
    sees_motion = False
    interval = 0.05

    def __init__(self, config: MagnetometerConfig, earth: LevelFrame) -> None:
        super().__init__(_PATIENCE_WITH_HEADING)
        self._earth, self._hard_iron = earth, config.hard_iron
        self._north = np.array([math.sin(config.declination), math.cos(config.declination), 0.0])
        self.restart()

    def restart(self) -> None:
        super().restart()
        self._usual = np.zeros(2)  # the logarithm of the strength, and the dip
        self._readings = self._used_ns = 0
        self._disturbed_ns: int | None = None

    def read(self, field: Any) -> np.ndarray | None:
        field = numbers(field, "add_magnetometer", 3)
        usable = field.any() and (np.abs(field) < ABSURD).all()
        return field - self._hard_iron if usable else None

    def apply(self, view: View, field: np.ndarray) -> None:
        state, earth = view.state, self._earth
        x, y, z = (view.R @ field).tolist()
        level, strength = math.hypot(x, y), math.hypot(x, y, z)
        if level <= _LEAST_LEVEL * strength or view.stamp_ns < earth.compass_barred_until_ns:
            self.gate.rejected += 1
            return
        if not earth.has_heading:
            earth.forget_heading(state)
        looks = np.array([math.log(strength), math.atan2(-z, level)])
        # Through the dip, an error of tilt or of timing shows as one of heading.
        P = covariance(state)
        doubt = (P[0, 0] + P[1, 1] + _TIMING**2 * view.omega @ view.omega) * (strength / level) ** 2
        direction = np.array([x, y, 0.0]) / level
        seen = earth.match_direction(state, self._north, direction, _HEADING_SIGMA**2 + doubt)
        is_calm = self._is_calm(view.stamp_ns, looks, P[0, 0] + P[1, 1])
        self.gate.patience = _PATIENCE_WITH_HEADING if is_calm else _PATIENCE_WITH_FIELD
        if not (is_calm and earth.admits(state, seen)):
            if not self.gate.miss(view.stamp_ns):
                return
            self.restart()
            if earth.is_pinned:  # then the heading is for the fixes to overturn
                return
            earth.forget_heading(state)
        self._readings += 1
        weight = max(1.0 / self._readings, self.interval / _LEARNING)
        self._usual = self._usual + weight * (looks - self._usual)
        elapsed = (view.stamp_ns - self._used_ns) * 1e-9 if self._readings > 1 else _LASTING
        self._used_ns = view.stamp_ns
        earth.gather(state, seen._replace(N=seen.N * max(_LASTING / max(elapsed, 1e-3), 1.0)))
        self.correct(state)

    def _is_calm(self, stamp_ns: int, looks: np.ndarray, tilt_variance: float) -> bool:
        tolerance = _STRENGTH_TOLERANCE, _DIP_TOLERANCE + 3.0 * math.sqrt(abs(tilt_variance))
        if self._readings and (np.abs(looks - self._usual) > tolerance).any():
            self._disturbed_ns = stamp_ns
        return self._disturbed_ns is None or stamp_ns - self._disturbed_ns > _CALMING_NS
