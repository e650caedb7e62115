"""The landmarks that a sensor observes at one instant, and their gated measurement."""

from typing import Any, NamedTuple

import numpy as np

from inekf_ros.core.dense import (
    CHI2_GATE,
    GATE_INFLATION,
    DenseMeasurement,
    covariance,
    error,
    innovation,
    pending_correction,
)
from inekf_ros.core.layout import ATTITUDE
from inekf_ros.core.state import State
from inekf_ros.kernels.small import skew

_SO3_GENERATORS = np.array([skew(axis).ravel() for axis in np.eye(3)])

# Tracks have heavy-tailed errors, and a drift that covers their bias makes the χ² gate very wide.
# So a point is also compared with the others of its frame, by squared Mahalanobis distance.
_MAX_OVER_MEDIAN = 9.0  # the ratio of the χ² gate to that distribution's median
_MIN_POINTS_FOR_MEDIAN = 8  # the median of fewer is too noisy
_MIN_GATE = 0.05  # so that rounding makes no outliers among points without noise


class SensorPose(NamedTuple):
    """A sensor's pose in the filter's world frame, with the Jacobians of its ordinary errors."""

    state: State
    R: np.ndarray
    position: np.ndarray
    J_R: np.ndarray
    J_position: np.ndarray

    def ordinary_error(self, points_world: np.ndarray) -> np.ndarray:
        """For each point that was measured from this pose, the Jacobian of its ordinary error."""
        return self.J_position - _skews(points_world - self.position) @ self.J_R

    def error(self, points_world: np.ndarray) -> np.ndarray:
        """The same for the invariant error (eq. 32). With exact extrinsics, all are equal."""
        J_attitude = error(self.state, ATTITUDE)
        return self.ordinary_error(points_world) + _skews(points_world) @ J_attitude


class PointObservations:
    """Points with ids in the sensor's frame, each with a 3×3 covariance."""

    def __init__(self, ids: list[int], points_sensor: np.ndarray, N: np.ndarray) -> None:
        order = np.argsort(np.einsum("nii->n", N), kind="stable").tolist()
        self.rows = {ids[row]: row for row in order}  # by id, the least noisy point first
        self._points, self._N = points_sensor, N

    def in_world(self, pose: SensorPose, ids: list[int]) -> tuple[np.ndarray, np.ndarray]:
        """These points and their noise covariances, transformed to the world frame."""
        rows = [self.rows[id_] for id_ in ids]
        return pose.position + self._points[rows] @ pose.R.T, pose.R @ self._N[rows] @ pose.R.T

    def ranges(self) -> dict[int, tuple[float, float]]:
        """By id, the distance from the sensor and its standard deviation (m)."""
        distances = np.linalg.norm(self._points, axis=1)
        rays = self._points / distances[:, None].clip(1e-9)
        sigmas = np.sqrt(np.einsum("ni,nij,nj->n", rays, self._N, rays))
        pairs = [*zip(distances.tolist(), sigmas.tolist(), strict=True)]
        return {id_: pairs[row] for id_, row in self.rows.items()}

    def gated_measurement(
        self,
        pose: SensorPose,
        ids: list[int],
        expected: np.ndarray,
        H: np.ndarray,
        extra_variance: Any = 0.0,
    ) -> tuple[DenseMeasurement, list[bool]]:
        """The stacked measurement of the inliers among ``ids``, and which ids are inliers.

        The residual is ``expected`` minus the observed points, in the world frame. It equals H ξ,
        with three rows for each point, plus the observation noise. ``extra_variance`` (m²) is
        added to that noise; it is one number, or one for each point.
        """
        state, each, in_blocks = pose.state, np.arange(len(ids)), (len(ids), 3, len(ids), 3)
        HPH, extra = H @ covariance(state) @ H.T, np.multiply.outer(extra_variance, np.eye(3))
        prior_mean = expected - (H @ pending_correction(state)).reshape(-1, 3)
        prior_covariance = HPH.reshape(in_blocks)[each, :, each] + extra
        points, N = self._relinearised(pose, ids, prior_mean, prior_covariance)
        noise = np.zeros_like(HPH)
        noise.reshape(in_blocks)[each, :, each] = N + extra
        measurement = DenseMeasurement((expected - points).ravel(), H, noise)
        is_inlier = _inliers(innovation(state, measurement), GATE_INFLATION * HPH + noise)
        return measurement.rows(is_inlier.repeat(3)), is_inlier.tolist()

    def _relinearised(
        self, pose: SensorPose, ids: list[int], prior_mean: np.ndarray, prior_covariance: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """As `in_world`. A nonlinear sensor overrides it, to linearise near each point's prior."""
        return self.in_world(pose, ids)


def is_unique(ids: np.ndarray) -> np.ndarray:
    """Which ids are finite and occur only once. The others identify no point."""
    _, group, counts = np.unique(ids, return_inverse=True, return_counts=True)
    return np.isfinite(ids) & (counts[group] == 1)


def _skews(vectors: np.ndarray) -> np.ndarray:
    return (vectors @ _SO3_GENERATORS).reshape(*vectors.shape, 3)


def _inliers(z: np.ndarray, S: np.ndarray) -> np.ndarray:
    """Remove the worst point until each passes the χ² gate, conditioned on all the others.

    With Λ = S⁻¹ and w = Λ z, the squared Mahalanobis distance of point i given the others is
    wᵢᵀ Λᵢᵢ⁻¹ wᵢ. Once a point is removed, the Λ of the rest is a Schur complement.
    """
    count, information = len(z) // 3, np.linalg.inv(S)
    is_inlier = np.ones(count, bool)
    while len(remaining := np.flatnonzero(is_inlier)):
        diagonal = information.reshape(count, 3, count, 3)[remaining, :, remaining]
        w = (information @ z).reshape(count, 3, 1)[remaining]
        distances = (w * np.linalg.solve(diagonal, w)).sum(axis=(1, 2))
        worst = np.abs(distances).argmax()
        gate = CHI2_GATE[3]
        if len(remaining) >= _MIN_POINTS_FOR_MEDIAN:
            gate = min(max(_MAX_OVER_MEDIAN * float(np.median(distances)), _MIN_GATE), gate)
        if 0.0 <= distances[worst] < gate:
            break
        rows = information.reshape(count, 3, -1)[remaining[worst]]
        information = information - rows.T @ np.linalg.solve(diagonal[worst], rows)
        is_inlier[remaining[worst]] = False
    return is_inlier
