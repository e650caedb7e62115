"""The update from a batch of tracks (Li, eq. 32), iterated while it changes the path's shape."""

from typing import NamedTuple

import numpy as np

from inekf_ros.aiding.camera.frame import FEWEST
from inekf_ros.aiding.camera.triangulation import (
    Constraints,
    Guess,
    Points,
    Tracks,
    Views,
    constraints,
    in_world,
    triangulate,
)
from inekf_ros.aiding.camera.window import Window
from inekf_ros.core.correction import apply_correction
from inekf_ros.core.dense import GATE_INFLATION, DenseMeasurement, covariance
from inekf_ros.core.state import State, copy_of

PASSES = 3
_NEAREST = 1.0  # m. As a prior it only keeps a depth finite that no parallax shows
_PARALLAX, _BEHIND = 2.0, -3.0  # standard deviations of an inverse depth
_GATE = 2.33  # standard deviations: 1 in 100
_SETTLED, _SETTLED_TURN = 0.1, 0.005  # of the clones' spread, and rad
_STANDING_OUT, _FITTING = 4.0, 3.0  # misfits: times the median track's, and at least
_LEAST_SPREAD = 0.02  # m


class Verdict(NamedTuple):
    seen: DenseMeasurement | None
    fits: np.ndarray  # for each track
    misfit: float  # the typical track's χ² over what the noise would give
    depth: float | None = None  # of the scene


class Iteration:
    """Gauss-Newton on the error ξ, whose prior is N(mean, P). The state stays as it is.

    The poses' errors are J ξ, so about the last iterate ξ₀ the tracks say z = H J (ξ - ξ₀) + noise.
    Whitened and summed, that is the information Λ = Hᵀ H and the evidence η = Hᵀ z + Λ J ξ₀. Then

        ξ = mean + P Jᵀ (I + Λ J P Jᵀ)⁻¹ (η - Λ J mean)
    """

    def __init__(self, state: State, window: Window, tracks: Tracks, mean: np.ndarray) -> None:
        self._state, self._window, self._tracks, self._mean = state, window, tracks, mean
        self.xi = np.zeros(len(mean))  # where it begins

    def look(self) -> Views:
        """From the poses as corrected so far."""
        state = _corrected(self._state, self.xi) if self.xi.any() else self._state
        R, self._places = self._window.poses(state)
        self._J = self._window.errors(state)
        self.P_poses = self._J @ covariance(self._state) @ self._J.T
        return in_world(self._tracks, R, self._places)

    def step(self, found: Constraints, weights: np.ndarray) -> bool:
        """Whether it has settled. A track's weight is 1/σ, or zero."""
        J, kept = self._J, weights > 0.0
        H = (found.H[kept] * weights[kept, None, None]).reshape(-1, len(J))
        z = (found.residual[kept] * weights[kept, None]).ravel()
        self._information = information = H.T @ H
        self._evidence = H.T @ z + information @ (J @ self.xi)
        news = self._evidence - information @ (J @ self._mean)
        pull = np.linalg.solve(np.eye(len(J)) + information @ self.P_poses, news)
        before, self.xi = self.xi, self._mean + covariance(self._state) @ (J.T @ pull)
        turns, shifts = (J @ (self.xi - before)).reshape(-1, 2, 3).transpose(1, 0, 2)
        size = max(_spread(self._places), _LEAST_SPREAD)
        return _spread(shifts) < _SETTLED * size and _spread(turns) < _SETTLED_TURN

    def observation(self) -> DenseMeasurement:
        """All rows of the last step, compressed to no more than the poses have errors."""
        values, axes = np.linalg.eigh(self._information)
        kept = values > 1e-12 * values[-1]
        roots, axes = np.sqrt(values[kept]), axes[:, kept].T
        H = roots[:, None] * axes @ self._J
        return DenseMeasurement(axes @ self._evidence / roots, H, np.eye(len(H)))


def update(state: State, window: Window, tracks: Tracks, sigma: float) -> Verdict:
    iteration = Iteration(state, window, tracks, np.zeros(len(state.P)))
    for k in range(PASSES):
        views = iteration.look()
        points = triangulate(views, sigma, Guess(0.0, sigma * _NEAREST))
        # A depth that is mere noise would claim to show the camera's shift. Infinity does not.
        is_shown = np.abs(points.parallax) > _PARALLAX
        found = constraints(views, points._replace(inverse_depth=points.inverse_depth * is_shown))
        if k == 0:
            surprises = _surprises(found, GATE_INFLATION * iteration.P_poses, sigma)
            is_plausible = surprises < _quantile(found.freedom, _GATE)
            misfit = float(np.median(surprises / _quantile(found.freedom, 0.0)))
        else:  # vague poses have let outliers through the gate, which now stand out
            left = misfits(found, sigma)
            is_plausible &= left < max(_STANDING_OUT * np.median(left), _FITTING)
        fits = is_plausible & is_sound(views, points)
        if not fits.any():
            return Verdict(None, fits, misfit)
        if iteration.step(found, fits / sigma):
            break
    return Verdict(iteration.observation(), fits, misfit, scene_depth(points))


def scene_depth(points: Points) -> float | None:
    """The median, if most tracks show theirs."""
    is_shown = points.parallax > _PARALLAX
    if is_shown.sum() < max(0.5 * len(is_shown), FEWEST):
        return None
    return 1.0 / float(np.median(points.inverse_depth[is_shown]))


def is_sound(views: Views, points: Points) -> np.ndarray:
    """Whether most of a track's sightings agree on a point in front of the camera."""
    inliers = points.inliers.sum(axis=1)
    return (inliers >= 2) & (2 * inliers > views.seen.sum(axis=1)) & (points.parallax > _BEHIND)


def misfits(found: Constraints, sigma: float) -> np.ndarray:
    """Each track's χ² over its median, were the poses exact."""
    return np.sum(found.residual**2, axis=1) / (sigma**2 * _quantile(found.freedom, 0.0))


def _surprises(found: Constraints, P: np.ndarray, sigma: float) -> np.ndarray:
    """Each track's χ²: zᵀ (H P Hᵀ + σ² I)⁻¹ z."""
    H, z = found.H, found.residual[..., None]
    S = (H.reshape(-1, len(P)) @ P).reshape(H.shape) @ H.transpose(0, 2, 1)
    return np.sum(z * np.linalg.solve(S + sigma**2 * np.eye(H.shape[1]), z), axis=(1, 2))


def _quantile(freedom: np.ndarray, deviations: float) -> np.ndarray:
    """Of χ², by Wilson and Hilferty."""
    freedom = np.maximum(freedom, 1)
    variance = 2.0 / (9.0 * freedom)
    return freedom * (1.0 - variance + deviations * np.sqrt(variance)) ** 3


def _spread(vectors: np.ndarray) -> float:
    return float(np.sqrt(vectors.var(axis=0).sum()))


def _corrected(state: State, xi: np.ndarray) -> State:
    trial = copy_of(state)
    trial.correction[: len(xi)] = xi
    apply_correction(trial)
    return trial
