"""The MSCKF's sliding window: cloned camera poses, and the observations from them."""

import math
from typing import NamedTuple

import numpy as np

from inekf_ros.aiding.camera.features import FeatureFrame
from inekf_ros.aiding.camera.triangulation import Tracks
from inekf_ros.core import dense
from inekf_ros.core.augmentation import marginalise
from inekf_ros.core.dense import covariance, error, ordinary_error
from inekf_ros.core.landmarks.observations import SensorPose
from inekf_ros.core.layout import Layout
from inekf_ros.core.state import State, vector, vectors

_GOLDEN_RATIO = 0.6180339887  # its multiples spread any run of ids evenly between 0 and 1

# With more uncertainty than both of these, a linearised update would not converge.
_MAX_DIRECTION_SIGMA = 0.2  # rad, of the displacement over the window
_MAX_LATERAL_SIGMA = 0.15  # m, of the same; it applies where the camera has hardly moved

_NO_NOISE = np.zeros((3, 3))


class Clone(NamedTuple):
    rotation_block: int
    position_block: int
    stamp_ns: int
    frame: FeatureFrame


class _Observations(NamedTuple):
    """One row for each observation of a feature in a keyframe."""

    ids: np.ndarray
    keyframes: np.ndarray  # numbered from the window's first ever
    rays: np.ndarray
    W: np.ndarray

    def rows(self, kept: np.ndarray) -> "_Observations":
        return _Observations(*(column[kept] for column in self))


class SlidingWindow:
    """A clone's position is a column of X, as a foot's is, so each form corrects it its own way."""

    _unused: _Observations
    immutable = ("clones", "_unused", "_blocks")  # replaced, and never modified

    def __init__(self, layout: Layout, size: int) -> None:
        self.size = size
        self._blocks = tuple(
            (layout.add(f"clone_{k}_attitude"), layout.add(f"clone_{k}")) for k in range(size)
        )
        self.restart()

    def restart(self) -> None:
        self.clones: tuple[Clone, ...] = ()  # the oldest first
        self._keyframes = 0  # added so far

    @property
    def is_full(self) -> bool:
        return len(self.clones) == self.size

    def clear(self, state: State) -> None:
        for clone in self.clones:
            marginalise(state, clone.rotation_block)
            marginalise(state, clone.position_block)
        self.restart()

    def add(self, pose: SensorPose, stamp_ns: int, frame: FeatureFrame) -> None:
        """Clone the camera's pose. In a full window, that marginalises the oldest clone."""
        rotation, position = self._blocks[self._keyframes % self.size]
        dense.augment_rotation(pose.state, rotation, pose.R, pose.J_R, _NO_NOISE)
        dense.augment_point(pose.state, position, pose.position, pose.J_position, _NO_NOISE)
        keyframes = np.full(len(frame.ids), self._keyframes)
        unused = _Observations(frame.ids, keyframes, frame.rays, frame.W)
        if self.clones:
            older = self._unused.rows(self._unused.keyframes > self._keyframes - self.size)
            unused = _Observations(*map(np.concatenate, zip(older, unused, strict=True)))
        self.clones = (*self.clones, Clone(rotation, position, stamp_ns, frame))[-self.size :]
        self._unused, self._keyframes = unused, self._keyframes + 1

    def select_tracks(self, limit: int, in_turns: bool = True) -> tuple[Tracks | None, float]:
        """Up to ``limit`` tracks, or None, and the share of their information to use now.

        An observation is used at every keyframe for which it is in the window, with shares that add
        up to one. Using it once, when its track ends, would delay the correction and cut a long
        track into unrelated pieces. If there are too many tracks, groups of them take turns, or
        without ``in_turns`` the longest are chosen.
        """
        unused = self._unused
        ids, track, lengths = np.unique(unused.ids, return_inverse=True, return_counts=True)
        views = np.bincount(track, unused.rays.any(axis=2).sum(axis=1), len(ids))
        is_due = (lengths >= 2) & (views >= 3)
        groups = min(math.ceil(is_due.sum() / limit), self.size) if in_turns else 1
        if groups > 1:
            is_due &= (ids % 2**32 * _GOLDEN_RATIO % 1.0 * groups).astype(
                int
            ) == self._keyframes % groups
        if not is_due.any():
            return None, 0.0
        ids = np.sort(ids[is_due][np.argsort(-views[is_due], kind="stable")[:limit]])
        chosen = unused.rows(np.isin(unused.ids, ids))
        at = np.searchsorted(ids, chosen.ids), chosen.keyframes - self._keyframes
        rays = np.zeros((len(ids), len(self.clones), *chosen.rays.shape[1:]))
        W = np.zeros((len(ids), len(self.clones), *chosen.W.shape[1:]))
        rays[at], W[at] = chosen.rays, chosen.W
        return Tracks(self.clones[-1].frame.rig, ids, rays, W), groups / self.size

    def mark_used(self, tracks: Tracks) -> None:
        """Drop these tracks' observations so far, after an update with all their information."""
        self._unused = self._unused.rows(~np.isin(self._unused.ids, tracks.ids))

    def poses(self, state: State) -> tuple[np.ndarray, np.ndarray]:
        """The clones' rotations and positions."""
        rotations, positions = np.array([clone[:2] for clone in self.clones]).T
        return state.rotations[rotations], vectors(state, positions)

    def pose_jacobian(self, state: State) -> np.ndarray:
        """The Jacobian of the clones' ordinary errors: δθ and δp of each."""
        pairs = [
            (error(state, clone.rotation_block), ordinary_error(state, clone.position_block))
            for clone in self.clones
        ]
        return np.reshape(pairs, (-1, len(state.P)))

    def displacements(self, state: State, first: int) -> tuple[np.ndarray, np.ndarray]:
        """Six numbers and their Jacobian: to the newest clone from ``first``, and from halfway."""
        clones = self.clones[first:]
        *starts, end = (clones[k].position_block for k in (0, (len(clones) - 1) // 2, -1))
        J = [ordinary_error(state, end) - ordinary_error(state, start) for start in starts]
        return (vector(state, end) - vectors(state, starts)).ravel(), np.concatenate(J)

    def scale_sigma(self, state: State) -> float:
        """The relative standard deviation of the length of the displacement over the window."""
        displacement, J = (rows[:3] for rows in self.displacements(state, 0))
        J_scale = displacement @ J / max(displacement @ displacement, 1e-12)
        return float(np.sqrt(abs(J_scale @ covariance(state) @ J_scale)))

    def needs_initialisation(self, state: State) -> bool:
        """Whether even the direction of the displacement over the window is uncertain."""
        displacement, J = (rows[:3] for rows in self.displacements(state, 0))
        lateral_variance = np.linalg.eigvalsh(J @ covariance(state) @ J.T)[1]
        allowed = _MAX_DIRECTION_SIGMA**2 * (displacement @ displacement)
        return lateral_variance > max(allowed, _MAX_LATERAL_SIGMA**2)
