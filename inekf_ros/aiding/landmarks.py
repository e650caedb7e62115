"""Points with ids, seen from the sensor (section 12). Those of a known map place the robot in it.

Any other joins the state, like a foot that never moves, until a newer one needs its slot.
"""

import re
from pathlib import Path
from typing import Any

import numpy as np

from inekf_ros.aiding.gate import is_plausible, surprise
from inekf_ros.aiding.level_frame import LevelFrame
from inekf_ros.aiding.readings import ABSURD, numbers
from inekf_ros.aiding.sensor import Sensor, View
from inekf_ros.config import LandmarksConfig
from inekf_ros.core import observation
from inekf_ros.core.correction import apply_correction
from inekf_ros.core.observation import Observation, ordinary_error
from inekf_ros.core.slots import remove
from inekf_ros.core.state import State
from inekf_ros.errors import InekfError
from inekf_ros.files import read_text

Sightings = dict[int, np.ndarray]

_MOST_KNOWN_AT_ONCE = 20
_MOST_MISSES = 10  # in a row: the landmark has moved, or its first sighting was wrong
_MOST_REMEMBERED = 10_000
_FURTHEST = 1e4  # m
_RANGE_NOISE = 0.005  # of the distance
_MOST_MAP_BYTES = 20_000_000


class Archive:
    """Where the landmarks that have left the state were, in odom. It is not rewound."""

    def __init__(self) -> None:
        self.points: Sightings = {}

    def keep(self, name: int, point: np.ndarray) -> None:
        self.points[name] = point
        if len(self.points) > _MOST_REMEMBERED:
            del self.points[next(iter(self.points))]


class Landmarks(Sensor):
    name = "landmarks"
    advice = "Check their mounting, landmarks.noise, and that each id names one fixed point."

    def __init__(self, config: LandmarksConfig, first_slot: int) -> None:
        super().__init__(patience=1.0)
        known = read_map(config.map) if config.map else {}
        self._look_up, self._sigma, self._archive = known.get, config.noise, Archive()
        self.frame = LevelFrame(first_slot) if known else None
        self.is_absolute = bool(known)
        first_slot += LevelFrame.SLOTS if known else 0
        self._all_slots = range(first_slot, first_slot + int(config.limit))
        self.restart()

    def read(self, ids: Any, points: Any) -> Sightings | None:
        """The nearest first. An id that comes twice names nothing."""
        ids = numbers(ids, "add_landmarks: ids")
        points = numbers(points, "add_landmarks: points", 3 * len(ids)).reshape(-1, 3)
        _, group, counts = np.unique(ids, return_inverse=True, return_counts=True)
        usable = (np.abs(points) < _FURTHEST).all(axis=1) & np.isfinite(ids) & (counts[group] == 1)
        if len(ids) and not usable.any():
            return None
        ids, points = ids[usable], points[usable]
        return {int(ids[k]): points[k] for k in np.argsort(np.square(points).sum(axis=1))}

    def apply(self, view: View, sightings: Sightings) -> None:
        known = [name for name in sightings if self._look_up(name) is not None]
        new = [name for name in sightings if self._look_up(name) is None]
        del known[_MOST_KNOWN_AT_ONCE:]
        if self.frame and known and not self.frame.is_pinned:
            self._pin(view, self.frame, known.pop(0), sightings)
        hits = [self._match_known(view, name, sightings[name]) for name in known]
        held = [self._match_held(view, n, sightings[n]) for n in new if n in self._slots]
        apply_correction(view.state)
        if self.frame and any(hits):
            self.frame.follow(view.state, self._place_of(known[hits.index(True)]))
        verdicts = hits or held  # where the map is in sight, it decides
        if any(verdicts):
            self.gate.hit()
        elif verdicts and self.gate.miss(view.stamp_ns):
            view.loosen()
            if self.frame and known:
                self.frame.forget_heading(view.state)
                self._pin(view, self.frame, known[0], sightings)
        for name in new:
            self._hold(view, name, sightings)

    def restart(self) -> None:
        super().restart()
        self._slots: dict[int, int] = {}  # by id, the longest unseen first
        self._misses: dict[int, int] = {}
        self._archive.points.clear()

    def mapped(self, state: State) -> Sightings:
        """In odom."""
        held = {name: state.origin + state.vectors[slot] for name, slot in self._slots.items()}
        return self._archive.points | held

    def _place_of(self, name: int) -> np.ndarray:
        return np.asarray(self._look_up(name))

    def _sight(
        self, view: View, in_sensor: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        variance = self._sigma**2 + _RANGE_NOISE**2 * (in_sensor @ in_sensor)
        return *view.point(in_sensor), variance * np.eye(3)

    def _pin(self, view: View, frame: LevelFrame, name: int, sightings: Sightings) -> None:
        frame.pin(view.state, self._place_of(name), *self._sight(view, sightings[name]))

    def _match_known(self, view: View, name: int, in_sensor: np.ndarray) -> bool:
        assert self.frame
        state, sight = view.state, self._sight(view, in_sensor)
        seen = self.frame.match_point(state, self._place_of(name), *sight)
        if admitted := self.frame.admits(state, seen):
            self.frame.gather(state, seen)
        return admitted

    def _match_held(self, view: View, name: int, in_sensor: np.ndarray) -> bool:
        """Eq. 19. The Jacobian is taken at the landmark's estimate, where attitude drops out."""
        state, slot = view.state, self._slots.pop(name)
        self._slots[name] = slot
        point, _, N = self._sight(view, in_sensor)
        _, J = view.point(view.R.T @ (state.vectors[slot] - view.position))
        seen = Observation(state.vectors[slot] - point, J - ordinary_error(state, slot), N)
        if admitted := is_plausible(surprise(state, seen), seen):
            observation.gather(state, seen)
        self._misses[name] = 0 if admitted else self._misses[name] + 1
        return admitted

    def _hold(self, view: View, name: int, sightings: Sightings) -> None:
        state = view.state
        if name in self._slots:
            if self._misses[name] < _MOST_MISSES:
                return
            self._drop(state, name)
        elif len(self._slots) == len(self._all_slots):
            oldest = next(iter(self._slots), name)
            if oldest in sightings:
                return
            self._drop(state, oldest)
        slot = min(set(self._all_slots) - set(self._slots.values()))
        self._slots[name], self._misses[name] = slot, 0
        observation.define_point(state, slot, *self._sight(view, sightings[name]))

    def _drop(self, state: State, name: int) -> None:
        slot = self._slots.pop(name)
        del self._misses[name]
        self._archive.keep(name, state.origin + state.vectors[slot])
        remove(state, slot)


def read_map(path: Path) -> Sightings:
    """Lines of id, x, y and z, apart by spaces or commas. The first may name the columns."""
    known: Sightings = {}
    for number, line in enumerate(read_text(path, "landmark map", _MOST_MAP_BYTES).splitlines(), 1):
        words = re.findall(r"[^\s,]+", line.partition("#")[0])
        if not words or (not known and words[0].lower() == "id"):
            continue
        try:
            name, x, y, z = int(words[0]), *map(float, words[1:])
            is_sound = name not in known and all(abs(value) < ABSURD for value in (x, y, z))
        except ValueError:
            is_sound = False
        if not is_sound:
            raise InekfError(
                f"{path}, line {number}: write a whole id that no other line has, then x, y and z."
            )
        known[name] = np.array([x, y, z])
    if not known:
        raise InekfError(f"{path} holds no landmark. Write lines of id, x, y and z.")
    return known
