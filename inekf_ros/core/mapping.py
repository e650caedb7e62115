"""Unknown landmarks. Each joins the state, like a foot that never moves, until a newer one needs
its slot. Then only its place is remembered."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from inekf_ros.core import dense
from inekf_ros.core.augmentation import marginalise
from inekf_ros.core.dense import error
from inekf_ros.core.sightings import Eye, Sightings
from inekf_ros.core.state import COLUMN, State, vector, vectors

_MOST_REMEMBERED = 10_000


class _Held(NamedTuple):
    slot: int
    hits: int = 0
    misses: int = 0  # in a row
    absences: int = 0  # likewise


class _Archive:
    """Where the newest landmarks that have left the state were, in odom. It is not rewound."""

    def __init__(self) -> None:
        self.rows: dict[int, int] = {}  # by id, the oldest first
        self.points = np.zeros((_MOST_REMEMBERED, 3))

    def keep(self, name: int, point: np.ndarray) -> None:
        if name not in self.rows:
            is_full = len(self.rows) == len(self.points)
            self.rows[name] = self.rows.pop(next(iter(self.rows))) if is_full else len(self.rows)
        self.points[self.rows[name]] = point


class LandmarkMap:
    """For each instant: `match`, apply the correction, then `hold`."""

    most_misses = 10  # then the landmark has moved, or its first sighting was wrong
    least_hits = 0  # to be on the map
    grace = 0  # instants that it may be out of sight and keep its slot

    def __init__(self, slots: list[int]) -> None:
        self.slots, self._archive = slots, _Archive()
        self.restart()

    def restart(self) -> None:
        self.held: dict[int, _Held] = {}  # by id, the longest unseen first
        self._archive.rows.clear()

    def match(self, eye: Eye, sightings: Sightings) -> list[bool]:
        """Gather the sightings of those that are held (eq. 19), and say of each if it agreed."""
        state, ids = eye.state, [name for name in sightings.rows if name in self.held]
        if not ids:
            return []
        slots = [self.held[name].slot for name in ids]
        H = np.concatenate(eye.error(vectors(state, slots)) - [error(state, s) for s in slots])
        seen, verdicts = sightings.compare(eye, ids, vectors(state, slots), H)
        if any(verdicts):
            dense.update(state, seen)
        for name, agrees in zip(ids, verdicts, strict=True):
            slot, hits, misses, _ = self.held.pop(name)
            self.held[name] = _Held(slot, hits + agrees, 0 if agrees else misses + 1)
        return verdicts

    def hold(self, eye: Eye, sightings: Sightings, ids: Iterable[int]) -> None:
        """Give these a slot, in their order, while one is free or its landmark is out of sight."""
        state, held = eye.state, self.held
        for name in [name for name in held if held[name].misses >= self.most_misses]:
            marginalise(state, self._drop(state, name))
        spare = [slot for slot in self.slots if state.kinds[slot] != COLUMN]
        for name in held.keys() - sightings.rows.keys():
            held[name] = held[name]._replace(absences=held[name].absences + 1)
        unseen = [name for name in held if held[name].absences > self.grace]
        new = [name for name in ids if name not in held][: len(spare) + len(unseen)]
        for name, point, N in zip(new, *sightings.place(eye, new), strict=True):
            slot = spare.pop(0) if spare else self._drop(state, unseen.pop(0))
            held[name] = _Held(slot)
            dense.augment_point(state, slot, point, eye.ordinary_error(point), N)

    def mapped(self, state: State) -> tuple[list[int], np.ndarray]:
        """Ids and places, in odom."""
        slots = {name: it.slot for name, it in self.held.items() if it.hits >= self.least_hits}
        rows = self._archive.rows.copy()
        for name in slots:
            rows.pop(name, None)
        archived = self._archive.points[np.fromiter(rows.values(), int, len(rows))]
        held = state.origin + vectors(state, [*slots.values()])
        return [*rows, *slots], np.concatenate([archived, held])

    def _drop(self, state: State, name: int) -> int:
        """Returns its slot, which is still to be freed or overwritten."""
        slot, hits, *_ = self.held.pop(name)
        if hits >= self.least_hits:
            self._archive.keep(name, state.origin + vector(state, slot))
        return slot
