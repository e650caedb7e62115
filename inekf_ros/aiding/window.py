"""The camera's last poses, cloned into the state, and what was seen from them and is unused."""

from typing import NamedTuple

import numpy as np

from inekf_ros.aiding.frame import Frame
from inekf_ros.aiding.sensor import View
from inekf_ros.aiding.triangulation import Tracks
from inekf_ros.core.observation import covariance, define, define_point, error, ordinary_error
from inekf_ros.core.state import ATTITUDE, FREE, ROTATION, State

_EXACT = np.zeros((3, 3))
_LOST = 2  # clones in which a track is missing


class Clone(NamedTuple):
    slot: int  # of its rotation; its position has the next
    stamp_ns: int
    frame: Frame


class _Unused(NamedTuple):
    """A row for each sighting."""

    ids: np.ndarray
    numbers: np.ndarray  # of the clones, counted from the first ever
    rays: np.ndarray
    W: np.ndarray

    def rows(self, kept: np.ndarray) -> "_Unused":
        return _Unused(*(column[kept] for column in self))


class Window:
    """A clone's position is a column of X, as a foot is, so every form corrects it its own way."""

    def __init__(self, first_slot: int, size: int) -> None:
        self._first_slot, self.size = first_slot, size
        self.restart()

    def restart(self) -> None:
        self.clones: tuple[Clone, ...] = ()  # the oldest first
        self._added = 0

    def clear(self, state: State) -> None:
        first, end = self._first_slot, self._first_slot + 2 * self.size
        P = covariance(state)
        state.kinds[first:end], P[3 * first : 3 * end], P[:, 3 * first : 3 * end] = FREE, 0.0, 0.0
        self.restart()

    def add(self, view: View, frame: Frame) -> None:
        """Once the window is full, in the place of the oldest."""
        state, slot = view.state, self._first_slot + 2 * (self._added % self.size)
        state.kinds[slot], state.rotations[slot] = ROTATION, view.R
        define(state, slot, error(state, ATTITUDE), _EXACT)
        define_point(state, slot + 1, *view.point(np.zeros(3)), _EXACT)
        new = _Unused(frame.ids, np.full(len(frame.ids), self._added), frame.rays, frame.W)
        if self.clones:
            old = self._unused.rows(self._unused.numbers > self._added - self.size)
            new = _Unused(*map(np.concatenate, zip(old, new, strict=True)))
        self._unused: _Unused = new
        self.clones = (*self.clones, Clone(slot, view.stamp_ns, frame))[-self.size :]
        self._added += 1

    def take(self, most: int) -> Tracks | None:
        """The longest of the tracks that have ended, or are about to lose their first sighting."""
        unused = self._unused
        _, first, track, lengths = np.unique(
            unused.ids, return_index=True, return_inverse=True, return_counts=True
        )
        is_due = unused.numbers[first] == self._added - self.size
        is_due |= np.bincount(track, unused.numbers >= self._added - _LOST, len(first)) == 0
        views = np.bincount(track, unused.rays.any(axis=2).sum(axis=1), len(first))
        due = np.flatnonzero(is_due & (lengths >= 2) & (views >= 3))
        if not len(due):
            return None
        due = due[np.argsort(-views[due], kind="stable")[:most]]
        row_of = np.full(len(first), -1)
        row_of[due] = np.arange(len(due))
        is_taken = row_of[track] >= 0
        taken, self._unused = unused.rows(is_taken), unused.rows(~is_taken)
        at = row_of[track[is_taken]], taken.numbers - self._added
        rays = np.zeros((len(due), len(self.clones), *taken.rays.shape[1:]))
        W = np.zeros((len(due), len(self.clones), *taken.W.shape[1:]))
        rays[at], W[at] = taken.rays, taken.W
        return Tracks(self.clones[-1].frame.rig, rays, W)

    def poses(self, state: State) -> tuple[np.ndarray, np.ndarray]:
        slots = np.array([clone.slot for clone in self.clones])
        return state.rotations[slots], state.vectors[slots + 1]

    def errors(self, state: State) -> np.ndarray:
        """The Jacobian of the poses' ordinary errors: δθ and δp of each."""
        slots = [clone.slot for clone in self.clones]
        return np.vstack(
            [J for k in slots for J in (error(state, k), ordinary_error(state, k + 1))]
        )
