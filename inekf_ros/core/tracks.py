"""Landmarks that a feature tracker follows. Unlike tags they slide, and jump to other points."""

import math
from collections.abc import Iterable

import numpy as np

from inekf_ros.core.covariance import inflate
from inekf_ros.core.mapping import LandmarkMap
from inekf_ros.core.sightings import Eye, Sightings

_JUMP = 4.0  # standard deviations of a change in range
_BARRED_FRAMES = 50


class TrackMap(LandmarkMap):
    """For each frame, `follow` comes first."""

    most_misses, least_hits, grace = 2, 2, 2

    def restart(self) -> None:
        super().restart()
        self._place: np.ndarray | None = None  # of the camera at the last frame, in odom
        self._ranges: dict[int, tuple[float, float]] = {}  # from there, and their noise
        self._earlier_ranges = self._ranges
        self._barred: dict[int, int] = {}  # for so many frames more

    def follow(self, eye: Eye, sightings: Sightings, drift: float) -> None:
        """Each landmark walks at random by ``drift`` for the root of each metre travelled."""
        place = eye.state.origin + eye.position
        step = 0.0 if self._place is None else math.dist(place, self._place)
        Q = np.eye(3) * drift**2 * step
        for point in self.held.values():
            inflate(eye.state, point.slot, Q)
        self._bar_jumps(sightings.ranges(), step)
        self._place = place

    def hold(self, eye: Eye, sightings: Sightings, ids: Iterable[int]) -> None:
        """The best measured first, going by the last frame. This one's are so by luck: too near."""
        free = [name for name in ids if name not in self._barred]
        free.sort(key=lambda name: self._earlier_ranges.get(name, (0.0, math.inf))[1])
        super().hold(eye, sightings, free)

    def _bar_jumps(self, ranges: dict[int, tuple[float, float]], step: float) -> None:
        """No range changes by more than the step, however the camera turns.

        A false match between the images then stays put, and would pass for a sound landmark.
        """
        self._barred = {name: left - 1 for name, left in self._barred.items() if left > 1}
        for name in ranges.keys() & self._ranges.keys():
            (now, sigma), (before, earlier_sigma) = ranges[name], self._ranges[name]
            noise = math.sqrt(2.0 * sigma * earlier_sigma)  # of the change in disparity, as a range
            if abs(now - before) > 2.0 * step + _JUMP * noise:
                self._barred[name] = _BARRED_FRAMES
        self._earlier_ranges, self._ranges = self._ranges, ranges
