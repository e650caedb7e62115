"""EKF-SLAM with a bounded number of landmarks in the state.

A landmark is a column of X, like a foot that never slips. When a new landmark needs its block, it
is marginalised and only its last position is kept.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from inekf_ros.core import dense
from inekf_ros.core.augmentation import marginalise
from inekf_ros.core.dense import error
from inekf_ros.core.landmarks.observations import PointObservations, SensorPose
from inekf_ros.core.state import COLUMN, State, vector, vectors

_MAX_ARCHIVED = 10_000  # landmarks; bounds the memory of a long run
_HELD_FRACTION = 0.25  # of the blocks, at most, for absent landmarks; the rest must take new ones


class _Landmark(NamedTuple):
    block: int
    inliers: int = 0
    consecutive_outliers: int = 0
    consecutive_absences: int = 0  # instants at which it was not observed


class _Archive:
    """The last positions, in odom, of the most recently marginalised landmarks."""

    def __init__(self) -> None:
        self.rows: dict[int, int] = {}  # by id, the oldest first
        self.points = np.zeros((_MAX_ARCHIVED, 3))

    def add(self, id_: int, point_odom: np.ndarray) -> None:
        if id_ not in self.rows:
            is_full = len(self.rows) == len(self.points)
            self.rows[id_] = self.rows.pop(next(iter(self.rows))) if is_full else len(self.rows)
        self.points[self.rows[id_]] = point_odom


class LandmarkMap:
    """At each instant, call `update`, apply the correction, and then call `augment`."""

    max_consecutive_outliers = 10  # then the landmark has moved, or was initialised from an outlier
    min_inliers = 0  # before a landmark is reported; a tag's id is reliable from the start
    max_absences = 0  # instants for which an unobserved landmark is not replaced

    not_rewound = ("_archive",)  # large, and it has no effect on the estimate

    def __init__(self, blocks: list[int]) -> None:
        self.blocks, self._archive = tuple(blocks), _Archive()
        self.restart()

    def restart(self) -> None:
        self.in_state: dict[int, _Landmark] = {}  # by id, the longest unobserved first
        self._false_matches: set[int] = set()  # ids that are outliers now, whatever the gate says
        self._archive.rows.clear()

    def update(self, pose: SensorPose, observations: PointObservations) -> list[bool]:
        """Update with the observed landmarks in the state (eq. 19). Returns which were inliers."""
        state, ids = pose.state, [id_ for id_ in observations.rows if id_ in self.in_state]
        is_inlier = dict.fromkeys(ids, False)
        if gated := [id_ for id_ in ids if id_ not in self._false_matches]:
            blocks = [self.in_state[id_].block for id_ in gated]
            points = vectors(state, blocks)
            H = np.concatenate(pose.error(points) - [error(state, block) for block in blocks])
            measurement, passes = observations.gated_measurement(pose, gated, points, H)
            dense.update(state, measurement)
            is_inlier.update(zip(gated, passes, strict=True))
        for id_, fits in is_inlier.items():
            block, count, outliers, _ = self.in_state.pop(id_)
            outliers = 0 if fits else outliers + 1
            self.in_state[id_] = _Landmark(block, count + fits, outliers)
        return [*is_inlier.values()]

    def augment(
        self, pose: SensorPose, observations: PointObservations, ids: Iterable[int]
    ) -> None:
        """Add these landmarks in order, in free blocks and then in place of unobserved ones."""
        state, landmarks = pose.state, self.in_state
        for id_, landmark in list(landmarks.items()):
            if landmark.consecutive_outliers >= self.max_consecutive_outliers:
                marginalise(state, self._remove(state, id_))
            elif id_ not in observations.rows:
                absences = landmark.consecutive_absences + 1
                landmarks[id_] = landmark._replace(consecutive_absences=absences)
        free = [block for block in self.blocks if state.kinds[block] != COLUMN]
        absent = [id_ for id_, it in landmarks.items() if it.consecutive_absences]
        held = [id_ for id_ in absent if landmarks[id_].consecutive_absences <= self.max_absences]
        held = held[-math.ceil(_HELD_FRACTION * len(self.blocks)) :]
        stale = [id_ for id_ in absent if id_ not in held]
        new = [id_ for id_ in ids if id_ not in landmarks][: len(free) + len(stale)]
        for id_, point, N in zip(new, *observations.in_world(pose, new), strict=True):
            block = free.pop(0) if free else self._remove(state, stale.pop(0))
            landmarks[id_] = _Landmark(block)
            dense.augment_point(state, block, point, pose.ordinary_error(point), N)

    def in_odom(self, state: State) -> tuple[list[int], np.ndarray]:
        """The ids and positions of all mapped landmarks, those that were marginalised included."""
        landmarks = self.in_state.items()
        blocks = {id_: it.block for id_, it in landmarks if it.inliers >= self.min_inliers}
        rows = self._archive.rows.copy()
        for id_ in blocks:
            rows.pop(id_, None)
        archived = self._archive.points[np.fromiter(rows.values(), int, len(rows))]
        estimated = state.origin + vectors(state, [*blocks.values()])
        return [*rows, *blocks], np.concatenate([archived, estimated])

    def _remove(self, state: State, id_: int) -> int:
        """Archive a landmark. Returns its block, which the caller marginalises or reuses."""
        block, inliers, *_ = self.in_state.pop(id_)
        if inliers >= self.min_inliers:
            self._archive.add(id_, state.origin + vector(state, block))
        return block
