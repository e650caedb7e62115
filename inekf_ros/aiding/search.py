"""Finds the motion when the IMU has lost it, as at a start in flight or after a long blackout.

An update that is linearised about a wrong path is sure of nonsense. So each frame only moves the
mean to what fits all tracks in the window, and leaves the covariance wide. The tracks count once,
when the window is long enough to show the scale and they fit.
"""

import numpy as np

from inekf_ros.aiding.msckf import PASSES, Iteration, Verdict, is_sound, misfits
from inekf_ros.aiding.triangulation import (
    Constraints,
    Features,
    Guess,
    Sightings,
    Tracks,
    constraints,
    triangulate,
)
from inekf_ros.aiding.window import Window
from inekf_ros.core.correction import apply_correction
from inekf_ros.core.observation import covariance
from inekf_ros.core.state import PARAMETER, State

_USUAL_DEPTH, _NEAREST, _FURTHEST = 4.0, 0.3, 100.0  # m, of a scene
_VARIETY = 1.5  # of its inverse depths, over their mean
_FIRST, _SCALED, _RIPE_IN_STEREO = 3, 6, 4  # clones
_ANNEALED = 2.0  # times the noise
_MISFIT, _AGREEING = 3.0, 0.6


class Search:
    def __init__(self) -> None:
        self.restart()

    def restart(self) -> None:
        self._inverse_depth = 1.0 / _USUAL_DEPTH
        self._before: tuple[np.ndarray, np.ndarray] | None = None

    def advance(self, state: State, window: Window, tracks: Tracks, sigma: float) -> Verdict | None:
        """None while it is too early to judge."""
        clones, is_stereo = len(window.clones), tracks.rays[:, :, 1:].any()
        if clones < _FIRST:
            return None
        mean = self._undone(state)
        iteration = Iteration(state, window, tracks, mean)
        for _ in range(PASSES):
            views = iteration.look()
            features, found = self._constrain(views, sigma)
            # While nothing fits, the tracks count less, and the priors choose among the motions.
            loosened = sigma * np.sqrt(max(np.median(misfits(found, sigma)), 1.0))
            if loosened > _ANNEALED * sigma:
                features, found = self._constrain(views, loosened)
            misfit = misfits(found, sigma)
            weights = 1.0 / (1.0 + misfit / max(2.0 * np.median(misfit), 1.0))
            if is_settled := iteration.step(found, weights / loosened):
                break
        if clones >= _SCALED:
            self._inverse_depth = np.clip(
                features.inverse_depth.mean(), 1 / _FURTHEST, 1 / _NEAREST
            )
        fits = is_sound(views, features) & (misfit < _MISFIT)
        is_ripe = clones == window.size or (is_stereo and clones >= _RIPE_IN_STEREO)
        is_found = is_ripe and is_settled and fits.mean() > _AGREEING
        state.correction[: len(mean)] = mean if is_found else iteration.xi
        if not is_found:
            apply_correction(state)
        seen = iteration.observation() if is_found else None
        return Verdict(seen, fits, float(np.median(misfit))) if is_ripe else None

    def _constrain(self, views: Sightings, sigma: float) -> tuple[Features, Constraints]:
        """With a prior that keeps the features in front, and the scale from changing at once."""
        guess = Guess(self._inverse_depth, sigma / (_VARIETY * self._inverse_depth))
        features = triangulate(views, sigma, guess)
        in_front = np.maximum(features.inverse_depth, self._inverse_depth / 3.0)
        features = features._replace(inverse_depth=in_front)
        return features, constraints(views, features, guess)

    def _undone(self, state: State) -> np.ndarray:
        """The error that takes back what the guesses so far have made of biases and alignment."""
        if self._before is None:
            self._before = np.flatnonzero(state.kinds == PARAMETER), state.vectors.copy()
        blocks, vectors = self._before
        rows = (3 * blocks[:, None] + np.arange(3)).ravel()
        shared = covariance(state)[:, rows]
        own = shared[rows] + 1e-15 * np.eye(len(rows))
        return shared @ np.linalg.solve(own, (vectors - state.vectors)[blocks].ravel())
