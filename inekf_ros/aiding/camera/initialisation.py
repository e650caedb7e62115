"""Dynamic initialisation: finds the motion at a start in flight, or after a long camera dropout.

An update that is linearised about a wrong trajectory makes the filter confident in a wrong state.
So each keyframe only moves the mean to the best fit of all tracks in the window, and leaves the
covariance as it is. The filter is updated once, when the scale is observable and the fit is good.
"""

import numpy as np

from inekf_ros.aiding.camera.msckf import (
    MAX_INLIER_CHI2,
    MAX_ITERATIONS,
    GaussNewton,
    MsckfResult,
    is_triangulated,
    normalised_chi2,
    scene_depth,
)
from inekf_ros.aiding.camera.triangulation import (
    InverseDepthPrior,
    PoseConstraints,
    Tracks,
    TrackViews,
    TriangulatedFeatures,
    pose_constraints,
    triangulate,
)
from inekf_ros.aiding.camera.window import SlidingWindow
from inekf_ros.core import dense
from inekf_ros.core.dense import covariance, pending_correction
from inekf_ros.core.state import PARAMETER, State

# The prior on the scene's depth.
DEFAULT_SCENE_DEPTH = 4.0  # m; a room
_MIN_SCENE_DEPTH = 0.3  # m; about the nearest that a lens focuses
_MAX_SCENE_DEPTH = 100.0  # m; further scenes give no usable parallax
_RELATIVE_INVERSE_DEPTH_SIGMA = 1.5  # of their mean; a scene has both near and far features
_MAX_SCALE_CHANGE = 1.5  # factor between keyframes; with more, the prior still biases the fit

_MIN_CLONES = 3  # a monocular track needs three views
_MIN_CLONES_FOR_SCALE = 6  # about a second, over which accelerations make the scale observable
_ANNEALING_THRESHOLD = 2.0  # times the pixel noise; above it, triangulating again is worth its time
_MIN_INLIER_FRACTION = 0.6  # of the tracks; a wrong solution fits fewer


class DynamicInitialiser:
    def __init__(self) -> None:
        self.restart()

    def restart(self) -> None:
        self._inverse_depth = 1.0 / DEFAULT_SCENE_DEPTH  # the scene's mean
        self._is_in_local_minimum = False
        # The rows of the biases and the calibration, and all values before the first fit.
        self._parameters_before: tuple[np.ndarray, np.ndarray] | None = None

    def measure(
        self, state: State, window: SlidingWindow, tracks: Tracks, sigma: float
    ) -> MsckfResult | None:
        """As `msckf.measure`, with a measurement only on success. None if the window is short."""
        clones, is_stereo = len(window.clones), bool(tracks.rays[:, :, 1:].any())
        if clones < _MIN_CLONES:
            return None
        prior_mean = self._prior_mean(state)
        solver = GaussNewton(state, window, tracks, prior_mean)
        if self._is_in_local_minimum:  # such as one that explains a rotation by a translation
            solver.xi = _error_if_at_rest(state, window, prior_mean)
            self._inverse_depth = 1.0 / DEFAULT_SCENE_DEPTH
        for _ in range(MAX_ITERATIONS):
            views = solver.relinearise()
            features, constraints, annealed_sigma = self._annealed_constraints(views, sigma)
            chi2 = normalised_chi2(constraints, sigma)
            robust_weights = 1.0 / (1.0 + chi2 / max(2.0 * np.median(chi2), 1.0))
            if has_converged := solver.step(constraints, robust_weights / annealed_sigma):
                break
        if is_stereo or clones >= _MIN_CLONES_FOR_SCALE:
            has_converged &= self._update_depth_prior(features)

        inliers = is_triangulated(views, features) & (chi2 < MAX_INLIER_CHI2)
        has_enough_clones = window.is_full or (is_stereo and clones >= _MIN_CLONES_FOR_SCALE)
        fits = bool(inliers.mean() > _MIN_INLIER_FRACTION)
        median_chi2 = float(np.median(chi2))
        if has_enough_clones and has_converged and fits:
            pending_correction(state)[:] = prior_mean
            return MsckfResult(solver.measurement(), inliers, median_chi2, scene_depth(features))
        self._is_in_local_minimum = has_enough_clones and not (fits or self._is_in_local_minimum)
        pending_correction(state)[:] = solver.xi
        dense.apply_correction(state)
        return MsckfResult(None, inliers, median_chi2) if has_enough_clones else None

    def _annealed_constraints(
        self, views: TrackViews, sigma: float
    ) -> tuple[TriangulatedFeatures, PoseConstraints, float]:
        """While the fit is poor, inflate the pixel noise, so that the priors guide the solution."""
        features, constraints = self._constraints(views, sigma)
        annealed = sigma * np.sqrt(max(np.median(normalised_chi2(constraints, sigma)), 1.0))
        if annealed > _ANNEALING_THRESHOLD * sigma:
            features, constraints = self._constraints(views, annealed)
        return features, constraints, annealed

    def _constraints(
        self, views: TrackViews, sigma: float
    ) -> tuple[TriangulatedFeatures, PoseConstraints]:
        """With a depth prior, which keeps features in front of the camera and damps the scale."""
        mean = self._inverse_depth
        prior = InverseDepthPrior(mean, sigma / (_RELATIVE_INVERSE_DEPTH_SIGMA * mean))
        features = triangulate(views, sigma, prior)
        in_front = np.maximum(features.inverse_depth, mean / 3.0)
        # Only speed times inverse depth is observed. Linearised too far away, a step overshoots.
        nearer = in_front * max(mean / in_front.mean(), 1.0)
        constraints = pose_constraints(views, features._replace(inverse_depth=nearer), prior)
        return features._replace(inverse_depth=in_front), constraints

    def _update_depth_prior(self, features: TriangulatedFeatures) -> bool:
        """Returns whether the prior was already about right."""
        before, limits = self._inverse_depth, (1 / _MAX_SCENE_DEPTH, 1 / _MIN_SCENE_DEPTH)
        self._inverse_depth = np.clip(features.inverse_depth.mean(), *limits)
        return bool(1.0 / _MAX_SCALE_CHANGE < self._inverse_depth / before < _MAX_SCALE_CHANGE)

    def _prior_mean(self, state: State) -> np.ndarray:
        """The error that undoes what earlier fits have changed in the biases and calibration."""
        if self._parameters_before is None:
            self._parameters_before = np.flatnonzero(state.kinds == PARAMETER), state.values.copy()
        rows, values = self._parameters_before
        return _most_likely_error(state, np.eye(len(state.P))[rows], (values - state.values)[rows])


def _error_if_at_rest(state: State, window: SlidingWindow, prior_mean: np.ndarray) -> np.ndarray:
    """The most likely error with which the camera's displacement over the window is zero."""
    displacements, J = window.displacements(state, 0)
    return prior_mean + _most_likely_error(state, J, -displacements - J @ prior_mean)


def _most_likely_error(state: State, H: np.ndarray, z: np.ndarray) -> np.ndarray:
    """Among the errors with H ξ = z."""
    PHt = covariance(state) @ H.T
    return PHt @ np.linalg.solve(H @ PHt + 1e-15 * np.eye(len(H)), z)
