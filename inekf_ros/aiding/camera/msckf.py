"""The iterated MSCKF measurement from a set of feature tracks (Li, eq. 32)."""

from typing import NamedTuple

import numpy as np

from inekf_ros.aiding.camera.features import MIN_FEATURES
from inekf_ros.aiding.camera.triangulation import (
    InverseDepthPrior,
    PoseConstraints,
    Tracks,
    TrackViews,
    TriangulatedFeatures,
    pose_constraints,
    triangulate,
    views_in_world,
)
from inekf_ros.aiding.camera.window import SlidingWindow
from inekf_ros.core import dense
from inekf_ros.core.dense import GATE_INFLATION, DenseMeasurement, covariance, pending_correction
from inekf_ros.core.state import State, copy_of

# The features' depths.
_INVERSE_DEPTH_SIGMA = 1.0  # 1/m; so weak a prior only keeps a depth finite without parallax
_MIN_PARALLAX = 2.0  # standard deviations of the inverse depth; less may be noise
_BEHIND_CAMERA = -3.0  # standard deviations of the inverse depth; noise does not explain less

# The outlier gates.
_GATE = 2.33  # standard deviations; the χ² quantile that 1 inlier in 100 exceeds
_MAX_CHI2_OVER_MEDIAN = 4.0  # of the tracks' `normalised_chi2`, which all shrink as poses converge
MAX_INLIER_CHI2 = 3.0  # a track with less `normalised_chi2` is explained by the pixel noise

# Convergence of the iteration. A step is measured by how it deforms the window.
MAX_ITERATIONS = 3  # bounds the latency of an update
_POSITION_TOLERANCE = 0.1  # of the clones' spread; the Jacobians then change by as little
_ROTATION_TOLERANCE = 0.005  # rad; about two pixels
_MIN_SPREAD = 0.02  # m; so that a camera at rest converges too


class MsckfResult(NamedTuple):
    measurement: DenseMeasurement | None
    inliers: np.ndarray  # for each track
    median_chi2: float  # of the tracks, normalised so that the assumed pixel noise gives 1
    scene_depth: float | None = None  # m


class GaussNewton:
    """Iterates on the error ξ, whose prior is N(mean, P). It does not change the filter's state.

    The poses' errors are J ξ. About the iterate ξ₀, the whitened residuals of all tracks are
    z = H J (ξ - ξ₀) + noise. They give the information matrix Λ = Hᵀ H and the information vector
    η = Hᵀ z + Λ J ξ₀, and the next iterate is

        ξ = mean + P Jᵀ (I + Λ J P Jᵀ)⁻¹ (η - Λ J mean)
    """

    def __init__(
        self, state: State, window: SlidingWindow, tracks: Tracks, prior_mean: np.ndarray
    ) -> None:
        self._state, self._window, self._tracks, self._mean = state, window, tracks, prior_mean
        self.xi = np.zeros(len(prior_mean))  # the iterate

    def relinearise(self) -> TrackViews:
        """The tracks' views from the poses of the current iterate."""
        state = _corrected(self._state, self.xi) if self.xi.any() else self._state
        R, self._positions = self._window.poses(state)
        self._J = self._window.pose_jacobian(state)
        self.P_poses = self._J @ covariance(self._state) @ self._J.T
        return views_in_world(self._tracks, R, self._positions)

    def step(self, constraints: PoseConstraints, weights: np.ndarray) -> bool:
        """Returns whether it has converged. A track's weight is 1/σ, or zero for an outlier."""
        J, kept = self._J, weights > 0.0
        H = (constraints.H[kept] * weights[kept, None, None]).reshape(-1, len(J))
        z = (constraints.residual[kept] * weights[kept, None]).ravel()
        self._information = information = H.T @ H
        self._information_vector = H.T @ z + information @ (J @ self.xi)
        gradient = self._information_vector - information @ (J @ self._mean)
        solution = np.linalg.solve(np.eye(len(J)) + information @ self.P_poses, gradient)
        previous, self.xi = self.xi, self._mean + covariance(self._state) @ (J.T @ solution)
        rotations, translations = (J @ (self.xi - previous)).reshape(-1, 2, 3).transpose(1, 0, 2)
        tolerance = _POSITION_TOLERANCE * max(_spread(self._positions), _MIN_SPREAD)
        return _spread(translations) < tolerance and _spread(rotations) < _ROTATION_TOLERANCE

    def measurement(self) -> DenseMeasurement:
        """The rows of the last step, compressed to at most six for each clone."""
        values, axes = np.linalg.eigh(self._information)
        kept = values > 1e-12 * values[-1]
        roots, axes = np.sqrt(values[kept]), axes[:, kept].T
        H = roots[:, None] * axes @ self._J
        return DenseMeasurement(axes @ self._information_vector / roots, H, np.eye(len(H)))


def measure(
    state: State, window: SlidingWindow, tracks: Tracks, sigma: float, share: float = 1.0
) -> MsckfResult:
    """Triangulate and gate the tracks, whose noise is ``sigma`` pixels.

    The measurement holds that ``share`` of their information. The caller updates with it.
    """
    solver = GaussNewton(state, window, tracks, np.zeros(len(state.P)))
    for iteration in range(MAX_ITERATIONS):
        views = solver.relinearise()
        features = triangulate(views, sigma, InverseDepthPrior(0.0, sigma / _INVERSE_DEPTH_SIGMA))
        # A depth that is only noise would add false information on translation. Infinity adds none.
        inverse_depth = features.inverse_depth * (np.abs(features.parallax) > _MIN_PARALLAX)
        constraints = pose_constraints(views, features._replace(inverse_depth=inverse_depth))
        if iteration == 0:
            nis = _nis(constraints, GATE_INFLATION * solver.P_poses, sigma)
            passes_gate = nis < _chi2_quantile(constraints.degrees_of_freedom, _GATE)
            median_chi2 = float(
                np.median(nis / _chi2_quantile(constraints.degrees_of_freedom, 0.0))
            )
        else:  # uncertain poses let outliers through the gate, which show once the poses are fitted
            chi2 = normalised_chi2(constraints, sigma)
            passes_gate &= chi2 < max(_MAX_CHI2_OVER_MEDIAN * np.median(chi2), MAX_INLIER_CHI2)
        inliers = passes_gate & is_triangulated(views, features)
        if not inliers.any():
            return MsckfResult(None, inliers, median_chi2)
        if solver.step(constraints, inliers * np.sqrt(share) / sigma):
            break
    return MsckfResult(solver.measurement(), inliers, median_chi2, scene_depth(features))


def scene_depth(features: TriangulatedFeatures) -> float | None:
    """The features' median depth (m), or None if most have too little parallax."""
    has_depth = features.parallax > _MIN_PARALLAX
    if has_depth.sum() < max(0.5 * len(has_depth), MIN_FEATURES):
        return None
    return 1.0 / float(np.median(features.inverse_depth[has_depth]))


def is_triangulated(views: TrackViews, features: TriangulatedFeatures) -> np.ndarray:
    """For each track, whether most of its observations agree on a point in front of the camera."""
    inliers, observed = features.inliers.sum(axis=1), views.is_observed.sum(axis=1)
    return (inliers >= 2) & (2 * inliers > observed) & (features.parallax > _BEHIND_CAMERA)


def normalised_chi2(constraints: PoseConstraints, sigma: float) -> np.ndarray:
    """Each track's χ² for exact poses, divided by the median of its χ² distribution."""
    median = _chi2_quantile(constraints.degrees_of_freedom, 0.0)
    return np.sum(constraints.residual**2, axis=1) / (sigma**2 * median)


def _nis(constraints: PoseConstraints, P_poses: np.ndarray, sigma: float) -> np.ndarray:
    """Each track's normalised innovation squared, zᵀ (H P Hᵀ + σ² I)⁻¹ z."""
    H, z = constraints.H, constraints.residual[..., None]
    S = (H.reshape(-1, len(P_poses)) @ P_poses).reshape(H.shape) @ H.transpose(0, 2, 1)
    return np.sum(z * np.linalg.solve(S + sigma**2 * np.eye(H.shape[1]), z), axis=(1, 2))


def _chi2_quantile(degrees_of_freedom: np.ndarray, standard_deviations: float) -> np.ndarray:
    """At the probability of that normal quantile, by the Wilson-Hilferty approximation."""
    k = np.maximum(degrees_of_freedom, 1)
    variance = 2.0 / (9.0 * k)
    return k * (1.0 - variance + standard_deviations * np.sqrt(variance)) ** 3


def _spread(vectors: np.ndarray) -> float:
    """Their RMS distance from their mean."""
    return float(np.sqrt(vectors.var(axis=0).sum()))


def _corrected(state: State, xi: np.ndarray) -> State:
    trial = copy_of(state)
    pending_correction(trial)[:] = xi
    dense.apply_correction(trial)
    return trial
