"""The camera's last poses, cloned into the state, and what was seen from them and is unused."""

from typing import NamedTuple

import numpy as np

from inekf_ros.aiding.camera.frame import Frame
from inekf_ros.aiding.camera.triangulation import Tracks
from inekf_ros.core import dense
from inekf_ros.core.augmentation import marginalise
from inekf_ros.core.dense import covariance, error, ordinary_error
from inekf_ros.core.layout import Layout
from inekf_ros.core.state import State, vector, vectors

_EXACT = np.zeros((3, 3))
_ENDED = 2  # clones in which a track is missing
_SHARE = 1.5  # times an even share of the tracks for each clone
_VAGUE, _ASTRAY = 0.2, 0.15  # rad and m


class Clone(NamedTuple):
    rotation: int  # its blocks in the state
    position: int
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

    _unused: _Unused

    def __init__(self, layout: Layout, size: int) -> None:
        self.size = size
        self._blocks = tuple(
            (layout.add(f"clone_{k}_attitude"), layout.add(f"clone_{k}")) for k in range(size)
        )
        self.restart()

    def restart(self) -> None:
        self.clones: tuple[Clone, ...] = ()  # the oldest first
        self._added = 0

    @property
    def is_full(self) -> bool:
        return len(self.clones) == self.size

    def clear(self, state: State) -> None:
        for clone in self.clones:
            marginalise(state, clone.rotation)
            marginalise(state, clone.position)
        self.restart()

    def add(self, state: State, stamp_ns: int, frame: Frame, pose: tuple[np.ndarray, ...]) -> None:
        """Once the window is full, in the place of the oldest. ``pose`` is as `Alignment` gives."""
        (rotation, position), (R, p, J_R, J_p) = self._blocks[self._added % self.size], pose
        dense.augment_rotation(state, rotation, R, J_R, _EXACT)
        dense.augment_point(state, position, p, J_p, _EXACT)
        unused = _Unused(frame.ids, np.full(len(frame.ids), self._added), frame.rays, frame.W)
        if self.clones:
            kept = self._unused.rows(self._unused.numbers > self._added - self.size)
            unused = _Unused(*map(np.concatenate, zip(kept, unused, strict=True)))
        self.clones = (*self.clones, Clone(rotation, position, stamp_ns, frame))[-self.size :]
        self._unused, self._added = unused, self._added + 1

    def tracks(self, most: int, early: bool = False, every: bool = False) -> Tracks | None:
        """The longest of those that have ended or whose turn it is, or else of ``every`` one.

        A track's turn comes once it spans the window, or if ``early``, in time for all to have one.
        """
        unused = self._unused
        ids, first, track, lengths = np.unique(
            unused.ids, return_index=True, return_inverse=True, return_counts=True
        )
        views = np.bincount(track, unused.rays.any(axis=2).sum(axis=1), len(ids))
        is_fit = (lengths >= 2) & (views >= 3)
        if not every:
            has_ended = np.bincount(track, unused.numbers >= self._added - _ENDED, len(ids)) == 0
            slack = unused.numbers[first] - (self._added - self.size)
            can_go = is_fit & ~has_ended & (early | (slack == 0))
            is_fit &= has_ended | _in_turn(np.where(can_go, slack, np.inf), self.size)
        if not is_fit.any():
            return None
        ids = np.sort(ids[is_fit][np.argsort(-views[is_fit], kind="stable")[:most]])
        chosen = unused.rows(np.isin(unused.ids, ids))
        at = np.searchsorted(ids, chosen.ids), chosen.numbers - self._added
        rays = np.zeros((len(ids), len(self.clones), *chosen.rays.shape[1:]))
        W = np.zeros((len(ids), len(self.clones), *chosen.W.shape[1:]))
        rays[at], W[at] = chosen.rays, chosen.W
        return Tracks(self.clones[-1].frame.rig, ids, rays, W)

    def spend(self, tracks: Tracks) -> None:
        self._unused = self._unused.rows(~np.isin(self._unused.ids, tracks.ids))

    def poses(self, state: State) -> tuple[np.ndarray, np.ndarray]:
        rotations, positions = np.array([clone[:2] for clone in self.clones]).T
        return state.rotations[rotations], vectors(state, positions)

    def errors(self, state: State) -> np.ndarray:
        """The Jacobian of the poses' ordinary errors: δθ and δp of each."""
        pairs = [(error(state, c.rotation), ordinary_error(state, c.position)) for c in self.clones]
        return np.reshape(pairs, (-1, len(state.P)))

    def ways(self, state: State, first: int) -> tuple[np.ndarray, np.ndarray]:
        """To the newest clone from that one, then from halfway, and their errors' Jacobian."""
        clones = self.clones[first:]
        *starts, end = (clones[k].position for k in (0, (len(clones) - 1) // 2, -1))
        J = [ordinary_error(state, end) - ordinary_error(state, start) for start in starts]
        return (vector(state, end) - vectors(state, starts)).ravel(), np.concatenate(J)

    def reach(self, state: State) -> float:
        """From the oldest clone to the newest."""
        return float(np.linalg.norm(self.ways(state, 0)[0][:3]))

    def is_lost(self, state: State) -> bool:
        """Whether not even the direction of the way through the window is known."""
        way, J = (rows[:3] for rows in self.ways(state, 0))
        across = np.linalg.eigvalsh(J @ covariance(state) @ J.T)[1]
        return across > max(_VAGUE**2 * (way @ way), _ASTRAY**2)


def _in_turn(slack: np.ndarray, size: int) -> np.ndarray:
    """Which tracks to use now, given the clones until each loses its first sighting.

    Those that began together take turns, or the estimate would coast from one burst to the next.
    """
    order, share = np.argsort(slack, kind="stable"), _SHARE * len(slack) / size
    ranks = np.arange(len(slack))
    overdue = np.max(ranks + 1 - share * slack[order], initial=0.0)
    return np.isin(ranks, order[: int(min(overdue, 1 + share))])
