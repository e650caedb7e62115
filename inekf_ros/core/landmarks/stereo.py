"""The stereo camera model z = Ks π(T⁻¹ m) + noise, for a pose T and a landmark m.

Here the camera is two 3×4 projection matrices, so the pair need not be rectified. Linearised about
a point, the four pixel coordinates carry the same information as one 3D point with a 3×3
covariance: the result of a Gauss-Newton step from there. So a stereo landmark updates the filter as
any other point does.
"""

import numpy as np

from inekf_ros.core.dense import CHI2_GATE
from inekf_ros.core.landmarks.observations import PointObservations, SensorPose, is_unique

_MAX_PIXEL = 1e6  # pixels; no image is this large
_MAX_RELATIVE_DEPTH_SIGMA = 0.25  # of the depth; beyond it, the depth's error is far from Gaussian
_EPIPOLAR_GATE = CHI2_GATE[1]  # four pixel coordinates less three of the point leave one degree
_ITERATIONS = 2  # of the linearisation; the model is nearly linear at the depths that are kept


class StereoObservations(PointObservations):
    """The stereo matches that triangulate to a point in front of both cameras, at a usable depth.

    Each row of ``pixels`` is left u, v and right u, v. ``projections`` take points from the
    sensor's frame to the left and the right image. ``whiteners`` are the inverse Cholesky factors
    of the pixels' 4×4 covariance, one for each row or one for all.
    """

    def __init__(
        self, ids: np.ndarray, pixels: np.ndarray, projections: np.ndarray, whiteners: np.ndarray
    ) -> None:
        self._M, self._t = projections[:, :, :3], projections[:, :, 3]
        pixels, whiteners = pixels.reshape(-1, 2, 2), np.broadcast_to(whiteners, (len(ids), 4, 4))
        kept = np.flatnonzero(is_unique(ids) & (np.abs(pixels) < _MAX_PIXEL).all(axis=(1, 2)))
        points = self._triangulate(pixels[kept])
        in_front = self._is_in_front(points)
        kept = kept[in_front]
        points, N, chi2 = self._gauss_newton_step(pixels[kept], whiteners[kept], points[in_front])
        axis, depth = self._M[0, 2], self._project(points)[:, 0, 2]
        is_valid = (chi2 < _EPIPOLAR_GATE) & self._is_in_front(points)
        is_valid &= axis @ N @ axis < (_MAX_RELATIVE_DEPTH_SIGMA * depth) ** 2
        kept = kept[is_valid]
        self._pixels, self._whiteners = pixels[kept], whiteners[kept]
        super().__init__([int(id_) for id_ in ids[kept].tolist()], points[is_valid], N[is_valid])

    def _relinearised(
        self, pose: SensorPose, ids: list[int], prior_mean: np.ndarray, prior_covariance: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Linearise about each point's posterior, as an iterated EKF does.

        Linearising about the observation alone is biased: a point that is measured too near gets
        too small a covariance, and so too much weight.
        """
        rows, R = [self.rows[id_] for id_ in ids], pose.R
        prior_mean, prior_covariance = (prior_mean - pose.position) @ R, R.T @ prior_covariance @ R
        points, N = self._points[rows], self._N[rows]
        for _ in range(_ITERATIONS):
            step = N @ np.linalg.solve(prior_covariance + N, (prior_mean - points)[:, :, None])
            about = points + step[:, :, 0]
            about = np.where(self._is_in_front(about)[:, None], about, self._points[rows])
            points, N, _ = self._gauss_newton_step(self._pixels[rows], self._whiteners[rows], about)
        return pose.position + points @ R.T, R @ N @ R.T

    def _project(self, points: np.ndarray) -> np.ndarray:
        """(u, v, 1) times the depth, for each point and camera."""
        return np.einsum("cij,nj->nci", self._M, points) + self._t

    def _is_in_front(self, points: np.ndarray) -> np.ndarray:
        return self._project(points)[:, :, 2].min(axis=1) > 1e-6

    def _jacobian_times_depth(self, pixels: np.ndarray) -> np.ndarray:
        """Of the pixels with respect to the point."""
        return self._M[:, :2] - pixels[..., None] * self._M[:, 2:]

    def _triangulate(self, pixels: np.ndarray) -> np.ndarray:
        """By the direct linear transform."""
        A = self._jacobian_times_depth(pixels).reshape(-1, 4, 3)
        b = pixels * self._t[:, 2:] - self._t[:, :2]
        return _least_squares(A, b.reshape(-1, 4, 1))[0]

    def _gauss_newton_step(
        self, pixels: np.ndarray, whiteners: np.ndarray, about: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The new points, their covariances, and the χ² of the residual that remains."""
        projected = self._project(about)
        depth = projected[:, :, 2:]
        predicted = projected[:, :, :2] / depth
        J = whiteners @ (self._jacobian_times_depth(predicted) / depth[..., None]).reshape(-1, 4, 3)
        residual = whiteners @ (pixels - predicted).reshape(-1, 4, 1)
        step, N = _least_squares(J, residual)
        return about + step, N, np.square(residual - J @ step[:, :, None]).sum(axis=(1, 2))


def _least_squares(A: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each A x = b: x, and (AᵀA)⁻¹. A tiny ridge keeps that finite for parallel rays."""
    At = A.transpose(0, 2, 1)
    information = At @ A
    ridge = 1e-13 * np.einsum("nii->n", information)
    N = np.linalg.inv(information + ridge[:, None, None] * np.eye(3))
    return (N @ At @ b)[:, :, 0], N
