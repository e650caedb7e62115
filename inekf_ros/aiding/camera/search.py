"""Finds the motion when the IMU has lost it, as at a start in flight or after a long blackout.

An update that is linearised about a wrong path is sure of nonsense. So each frame only moves the
mean to what fits all tracks in the window, and leaves the covariance wide. The tracks count once,
when the window is long enough to show the scale and they fit.
"""

import numpy as np

from inekf_ros.aiding.camera.msckf import PASSES, Iteration, Verdict, is_sound, misfits, scene_depth
from inekf_ros.aiding.camera.triangulation import (
    Constraints,
    Guess,
    Points,
    Tracks,
    Views,
    constraints,
    triangulate,
)
from inekf_ros.aiding.camera.window import Window
from inekf_ros.core.correction import apply_correction
from inekf_ros.core.dense import covariance
from inekf_ros.core.state import PARAMETER, State

USUAL_DEPTH, _NEAREST, _FURTHEST = 4.0, 0.3, 100.0  # m, of a scene
_VARIETY = 1.5  # of its inverse depths, over their mean
_STEADY = 1.5  # the factor by which that mean may still change
_FIRST, _SCALED = 3, 6  # clones, from which it guesses, and from which one camera shows a scale
_ANNEALED = 2.0  # times the noise
_MISFIT, _AGREEING = 3.0, 0.6  # of a track, and the share of the tracks that must be below it


class Search:
    def __init__(self) -> None:
        self.restart()

    def restart(self) -> None:
        self._inverse_depth, self._is_stuck = 1.0 / USUAL_DEPTH, False
        self._before: tuple[np.ndarray, np.ndarray] | None = None

    def advance(self, state: State, window: Window, tracks: Tracks, sigma: float) -> Verdict | None:
        """None while it is too early to judge."""
        clones, is_stereo = len(window.clones), bool(tracks.rays[:, :, 1:].any())
        if clones < _FIRST:
            return None
        mean = self._undone(state)
        iteration = Iteration(state, window, tracks, mean)
        if self._is_stuck:  # as in the twin solution, which takes a turn for a shift the other way
            iteration.xi = _at_rest(state, window, mean)
            self._inverse_depth = 1.0 / USUAL_DEPTH
        for _ in range(PASSES):
            views = iteration.look()
            points, found, loosened = self._annealed(views, sigma)
            misfit = misfits(found, sigma)
            weights = 1.0 / (1.0 + misfit / max(2.0 * np.median(misfit), 1.0))
            if is_settled := iteration.step(found, weights / loosened):
                break
        if is_stereo or clones >= _SCALED:
            is_settled &= self._follow_depth(points)
        fits = is_sound(views, points) & (misfit < _MISFIT)
        is_ripe = window.is_full or (is_stereo and clones >= _SCALED)
        agrees = bool(fits.mean() > _AGREEING)
        verdict = Verdict(None, fits, float(np.median(misfit)))
        if is_ripe and is_settled and agrees:
            state.correction[: len(mean)] = mean
            return verdict._replace(seen=iteration.observation(), depth=scene_depth(points))
        self._is_stuck = is_ripe and not agrees and not self._is_stuck
        state.correction[: len(mean)] = iteration.xi
        apply_correction(state)
        return verdict if is_ripe else None

    def _annealed(self, views: Views, sigma: float) -> tuple[Points, Constraints, float]:
        """While nothing fits, the tracks count less, and the priors choose among the motions."""
        points, found = self._constrain(views, sigma)
        loosened = sigma * np.sqrt(max(np.median(misfits(found, sigma)), 1.0))
        if loosened > _ANNEALED * sigma:
            points, found = self._constrain(views, loosened)
        return points, found, loosened

    def _constrain(self, views: Views, sigma: float) -> tuple[Points, Constraints]:
        """With a prior that keeps the points in front, and the scale from changing at once."""
        guess = Guess(self._inverse_depth, sigma / (_VARIETY * self._inverse_depth))
        points = triangulate(views, sigma, guess)
        in_front = np.maximum(points.inverse_depth, guess.inverse_depth / 3.0)
        # Only speed times inverse depth shows. About a scene that is too far, a step overshoots.
        nearer = in_front * max(guess.inverse_depth / in_front.mean(), 1.0)
        found = constraints(views, points._replace(inverse_depth=nearer), guess)
        return points._replace(inverse_depth=in_front), found

    def _follow_depth(self, points: Points) -> bool:
        """Whether the prior was about right."""
        before = self._inverse_depth
        self._inverse_depth = np.clip(points.inverse_depth.mean(), 1 / _FURTHEST, 1 / _NEAREST)
        return bool(1.0 / _STEADY < self._inverse_depth / before < _STEADY)

    def _undone(self, state: State) -> np.ndarray:
        """The error that takes back what the guesses so far have made of biases and alignment."""
        if self._before is None:
            self._before = np.flatnonzero(state.kinds == PARAMETER), state.values.copy()
        rows, values = self._before
        return _likeliest(state, np.eye(len(state.P))[rows], (values - state.values)[rows])


def _at_rest(state: State, window: Window, mean: np.ndarray) -> np.ndarray:
    """The error with which the camera would have gone nowhere, its biases being as in ``mean``."""
    ways, J = window.ways(state, 0)
    return mean + _likeliest(state, J, -ways - J @ mean)


def _likeliest(state: State, H: np.ndarray, z: np.ndarray) -> np.ndarray:
    """Of all errors with H ξ = z."""
    shared = covariance(state) @ H.T
    return shared @ np.linalg.solve(H @ shared + 1e-15 * np.eye(len(H)), z)
