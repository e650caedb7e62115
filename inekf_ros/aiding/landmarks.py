"""Points with ids, seen from the sensor (section 12). Those of a known map place the robot in it.

Any other joins the state for a while (core/mapping.py).
"""

from pathlib import Path
from typing import Any

import numpy as np

from inekf_ros.aiding.known_map import read_map
from inekf_ros.aiding.level_frame import LevelFrame
from inekf_ros.aiding.readings import numbers
from inekf_ros.aiding.sensor import Sensor, View
from inekf_ros.config.schema import LandmarksConfig
from inekf_ros.core.correction import apply_correction
from inekf_ros.core.dense import error
from inekf_ros.core.layout import ATTITUDE, POSITION, Layout
from inekf_ros.core.mapping import LandmarkMap
from inekf_ros.core.sightings import Eye, Sightings, named_once
from inekf_ros.core.state import vector

_MOST_KNOWN_AT_ONCE = 20
_FURTHEST = 1e4  # m
_RANGE_NOISE = 0.005  # of the distance


class PointSensor(Sensor):
    """Any sensor whose readings become `Sightings`."""

    label: str
    new_map = LandmarkMap

    def __init__(self, known_map: Path | None, limit: int, layout: Layout) -> None:
        super().__init__(patience=1.0)
        known = read_map(known_map) if known_map else {}
        self._place_of = known.get  # a checkpoint would copy the dict itself
        self.frame: LevelFrame | None = None
        if known_map:
            blocks = layout.add(f"{self.label}s_anchor"), layout.add(f"{self.label}s_heading")
            self.frame = LevelFrame(*blocks)
        self.is_absolute = bool(known_map)
        self.map = self.new_map([layout.add(f"{self.label}_{k}") for k in range(limit)])

    def restart(self) -> None:
        super().restart()
        self.map.restart()

    def parts(self) -> list[object]:
        return [*super().parts(), self.map]

    def apply(self, view: View, sightings: Sightings) -> None:
        state, frame, eye = view.state, self.frame, self._eye(view)
        places = {name: self._place_of(name) for name in sightings.rows}
        known = [name for name, place in places.items() if place is not None]
        known, hits = self._credible(eye, sightings, known[:_MOST_KNOWN_AT_ONCE]), []
        if frame and known and not frame.is_pinned:
            self._pin(eye, frame, sightings, known.pop(0))
        if frame and known:
            hits = self._match_known(eye, frame, sightings, known)
        held = self.map.match(eye, sightings)
        moved = self._eye(_corrected(view))
        if frame and any(hits):
            frame.follow(state, self._known(known[hits.index(True)]))
        verdicts = hits or held  # where the map is in sight, it decides
        if any(verdicts):
            self.gate.hit()
        elif verdicts and self.gate.miss(view.stamp_ns):
            view.loosen()
            if frame and known:
                frame.forget_heading(state)
                self._pin(moved, frame, sightings, known[0])
        self.map.hold(moved, sightings, (name for name in places if places[name] is None))

    def _eye(self, view: View) -> Eye:
        J = error(view.state, ATTITUDE), view.point(np.zeros(3))[1]
        return Eye(view.state, view.R, view.position, *J)

    def _known(self, name: int) -> np.ndarray:
        return np.asarray(self._place_of(name))

    def _credible(self, eye: Eye, sightings: Sightings, known: list[int]) -> list[int]:
        """Those whose ids can be believed."""
        return known

    def _pin(self, eye: Eye, frame: LevelFrame, sightings: Sightings, name: int) -> None:
        frame.pin(eye.state, self._known(name), *_sight(eye, sightings, name))

    def _match_known(
        self, eye: Eye, frame: LevelFrame, sightings: Sightings, known: list[int]
    ) -> list[bool]:
        """Gather those that fit, and say of each if it did."""
        state, verdicts = eye.state, []
        for name in known:
            seen = frame.match_point(state, self._known(name), *_sight(eye, sightings, name))
            verdicts.append(frame.admits(state, seen))
            if verdicts[-1]:
                frame.gather(state, seen)
        return verdicts


class Landmarks(PointSensor):
    name, label = "landmarks", "landmark"
    advice = "Check their mounting, landmarks.noise, and that each id names one fixed point."

    def __init__(self, config: LandmarksConfig, layout: Layout) -> None:
        super().__init__(config.map, int(config.limit), layout)
        self._sigma = config.noise

    def read(self, ids: Any, points: Any) -> Sightings | None:
        ids = numbers(ids, "add_landmarks: ids")
        points = numbers(points, "add_landmarks: points", 3 * len(ids)).reshape(-1, 3)
        usable = named_once(ids) & (np.abs(points) < _FURTHEST).all(axis=1)
        if len(ids) and not usable.any():
            return None
        ids, points = ids[usable], points[usable]
        variances = self._sigma**2 + _RANGE_NOISE**2 * np.square(points).sum(axis=1)
        return Sightings([*map(int, ids.tolist())], points, np.multiply.outer(variances, np.eye(3)))


def _corrected(view: View) -> View:
    """Apply what was gathered. The sensor moves with the IMU."""
    state = view.state
    R, p = state.rotations[ATTITUDE].copy(), vector(state, POSITION).copy()
    apply_correction(state)
    turn = state.rotations[ATTITUDE] @ R.T
    position = vector(state, POSITION) + turn @ (view.position - p)
    return view._replace(R=turn @ view.R, position=position)


def _sight(eye: Eye, sightings: Sightings, name: int) -> tuple[np.ndarray, ...]:
    """A point in the world, the Jacobian of its ordinary error, and its noise."""
    (point,), (N,) = sightings.place(eye, [name])
    return point, eye.ordinary_error(point), N
