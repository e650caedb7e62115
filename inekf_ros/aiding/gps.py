"""Satellite fixes, in an east-north-up frame about the first of them or about `gps.origin`."""

import math
from typing import Any, NamedTuple

import numpy as np

from inekf_ros.aiding.gate import Gate
from inekf_ros.aiding.level_frame import LevelFrame
from inekf_ros.aiding.readings import numbers, square, understood
from inekf_ros.aiding.sensor import Sensor, View, loosen
from inekf_ros.config.schema import GpsConfig
from inekf_ros.core import dense
from inekf_ros.core.dense import DenseMeasurement, error
from inekf_ros.core.layout import POSITION, VELOCITY

_RADIUS, _ECCENTRICITY_SQUARED = 6378137.0, 6.69437999014e-3  # WGS 84
_SPARSE, _FASTEST_ASTRAY = 3.0, 30.0  # s, m/s
_HIGHEST = 1e5  # m
_WANDERING = 60.0  # s in which a fix's error drifts by its own sigma
_REALIGNING_NS = 30_000_000_000
_ELSEWHERE, _STRAYS = 1e5, 3  # m; fixes
_NO_ALTITUDE = 100.0  # m: so wide that it only keeps the height from running away
_LEVEL, _UP = slice(2), slice(2, 3)


class Fix(NamedTuple):
    east_north_up: np.ndarray
    N: np.ndarray


class Datum:
    """Where the map lies on the Earth. It outlasts rewinds and resets."""

    def __init__(self, origin: tuple[float, ...] | None) -> None:
        self.origin, self._altitude = origin, origin[2] if origin else 0.0
        self._support = math.inf if origin else 0  # fixes near the origin, less those elsewhere

    def east_north_up(self, latitude: float, longitude: float, altitude: float) -> np.ndarray:
        """An altitude of NaN stands for the last that there was."""
        self._altitude = self._altitude if math.isnan(altitude) else altitude
        self.origin = self.origin or (latitude, longitude, self._altitude)
        x, y, z = _earth_fixed(latitude, longitude, self._altitude) - _earth_fixed(*self.origin)
        self._support += 1 if math.hypot(x, y, z) < _ELSEWHERE else -(self._support < 10)
        if self._support <= 1 - _STRAYS:  # the receiver woke up on another part of the Earth
            self.origin, self._support = None, 0
            return self.east_north_up(latitude, longitude, altitude)
        phi, lam = map(math.radians, self.origin[:2])
        outward = math.cos(lam) * x + math.sin(lam) * y
        east = math.cos(lam) * y - math.sin(lam) * x
        north = math.cos(phi) * z - math.sin(phi) * outward
        return np.array([east, north, math.cos(phi) * outward + math.sin(phi) * z])


class Gps(Sensor):
    """Height has a gate of its own: a receiver's is often off by far more than it claims."""

    name, unusable = "gps", "has no fix, or none that is a place"
    advice = "Check the covariance that the receiver claims, its stamps, and imu.rpy."
    oldest = 0.5

    def __init__(self, config: GpsConfig, earth: LevelFrame) -> None:
        super().__init__(patience=5.0)
        self.datum, self._earth, self._height_gate = Datum(config.origin), earth, Gate(5.0)
        self._usual_sigma = config.noise * np.array([1.0, 1.0, 2.0])
        self.last_ns = self.surprises = 0  # those are of rare fixes, in a row

    def figures(self) -> dict[str, float]:
        keys = (f"gps_origin_{part}" for part in ("latitude", "longitude", "altitude"))
        return dict(zip(keys, self.datum.origin, strict=True)) if self.datum.origin else {}

    def read(self, latitude: float, longitude: float, altitude: float, cov: Any) -> Fix | None:
        place = numbers((latitude, longitude, altitude), "add_gps", 3)
        measured, N = understood(place, square(cov, 3), self._usual_sigma)
        latitude, longitude, altitude = place.tolist()
        on_earth = abs(latitude) <= 90.0 and abs(longitude) <= 360.0 and place.any()
        if not (on_earth and measured[_LEVEL].all()):  # all zeros is a receiver with no fix yet
            return None
        if not (measured[2] and abs(altitude) < _HIGHEST):
            altitude, N[2], N[:, 2] = math.nan, 0.0, 0.0
            N[2, 2] = _NO_ALTITUDE**2
        return Fix(self.datum.east_north_up(latitude, longitude, altitude), N)

    def apply(self, view: View, fix: Fix) -> None:
        state, earth = view.state, self._earth
        elapsed, self.last_ns = (view.stamp_ns - self.last_ns) * 1e-9, view.stamp_ns
        if earth.is_pinned:
            earth.wander(state, fix.N.diagonal() * elapsed / _WANDERING)
            seen = self._compare(view, fix)
            if view.is_adrift and elapsed > _SPARSE:
                self._allow_for_coasting(view, seen, elapsed)
            if earth.admits(state, seen.rows(_LEVEL)):
                self._take(view, fix)
                return
            recoveries = self.gate.recoveries
            if not self.gate.miss(view.stamp_ns):
                return
            if self.gate.recoveries > recoveries:  # a wrong compass may be the cause
                earth.compass_barred_until_ns = view.stamp_ns + _REALIGNING_NS
            view.loosen()
            earth.forget_heading(state)
        self.gate.hit()
        earth.pin(state, fix.east_north_up, *self._antenna(view, fix))

    def restart(self) -> None:
        super().restart()
        self._height_gate.restart()
        self.surprises = 0

    def parts(self) -> list[object]:
        return [*super().parts(), self._height_gate]

    def _allow_for_coasting(self, view: View, seen: DenseMeasurement, elapsed: float) -> None:
        """After seconds on the IMU alone, a surprise is the IMU's fault: a kick on the way."""
        state = view.state
        is_expected = self._earth.admits(state, seen.rows(_LEVEL))
        self.surprises = 0 if is_expected else self.surprises + 1
        kick = error(state, POSITION) + error(state, VELOCITY) * (2.0 / elapsed)
        for rows in (_LEVEL, _UP):
            part = seen.rows(rows)
            excess = self._earth.surprise(state, part) / len(part.residual)
            miss = part.residual @ part.residual * (1.0 - 1.0 / max(excess, 1.0))
            if miss < (_FASTEST_ASTRAY * elapsed) ** 2:
                dense.inflate(state, kick[rows], np.eye(len(part.residual)) * miss)
                if rows is _LEVEL:
                    loosen(state, math.sqrt(miss) / elapsed**2)

    def _take(self, view: View, fix: Fix) -> None:
        state, earth = view.state, self._earth
        earth.follow(state, fix.east_north_up)
        seen = self._compare(view, fix)
        earth.gather(state, seen.rows(_LEVEL))
        self._take_height(view, seen.rows(_UP))
        earth.apply_fix(state)
        self.gate.hit()

    def _compare(self, view: View, fix: Fix) -> DenseMeasurement:
        return self._earth.match_point(view.state, fix.east_north_up, *self._antenna(view, fix))

    def _antenna(self, view: View, fix: Fix) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        R = self._earth.rotation(view.state) if self._earth.has_heading else np.eye(3)
        return *view.point(np.zeros(3)), R @ fix.N @ R.T

    def _take_height(self, view: View, seen: DenseMeasurement) -> None:
        state = view.state
        if not self._earth.admits(state, seen):
            if not self._height_gate.miss(view.stamp_ns):
                return
            self._earth.wander(state, np.array([0.0, 0.0, 100.0 * seen.residual[0] ** 2]))
            dense.inflate(state, error(state, VELOCITY)[_UP], np.eye(1) * view.is_adrift)
        self._height_gate.hit()
        self._earth.gather(state, seen)


def _earth_fixed(latitude: float, longitude: float, altitude: float) -> np.ndarray:
    phi, lam = math.radians(latitude), math.radians(longitude)
    normal = _RADIUS / math.sqrt(1.0 - _ECCENTRICITY_SQUARED * math.sin(phi) ** 2)
    from_axis = (normal + altitude) * math.cos(phi)
    z = (normal * (1.0 - _ECCENTRICITY_SQUARED) + altitude) * math.sin(phi)
    return np.array([from_axis * math.cos(lam), from_axis * math.sin(lam), z])
