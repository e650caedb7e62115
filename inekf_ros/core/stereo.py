"""The stereo camera of the visual-inertial SLAM slides: z = Ks π(T⁻¹ m) + noise.

Here it is two 3×4 projection matrices, so the pair need not be rectified. Linearised about a point,
the four pixels say just what one sighted point with a 3×3 covariance does: that of a Gauss-Newton
step from there. So a stereo landmark is matched like any other.
"""

import numpy as np

from inekf_ros.core.dense import CHI2_GATE
from inekf_ros.core.sightings import Eye, Sightings, named_once

_LARGEST_PIXEL = 1e6
_VAGUEST = 0.25  # the standard deviation of a depth over that depth
_OFF_THE_EPIPOLAR_LINE = CHI2_GATE[1]
_ITERATIONS = 2


class StereoSightings(Sightings):
    """Those tracks that give a point ahead of both cameras, with a depth that means something.

    ``pixels`` has left u, v and right u, v in each row. A 4×4 whitener for each, or for all, makes
    their noise standard. The ``projections`` take the sensor's frame to the left and right image.
    """

    def __init__(
        self, ids: np.ndarray, pixels: np.ndarray, projections: np.ndarray, whiteners: np.ndarray
    ) -> None:
        self._M, self._t = projections[:, :, :3], projections[:, :, 3]
        pixels, whiteners = pixels.reshape(-1, 2, 2), np.broadcast_to(whiteners, (len(ids), 4, 4))
        kept = np.flatnonzero(named_once(ids) & (np.abs(pixels) < _LARGEST_PIXEL).all(axis=(1, 2)))
        points = self._intersect(pixels[kept])
        ahead = self._is_ahead(points)
        kept = kept[ahead]
        points, N, misfit = self._step(pixels[kept], whiteners[kept], points[ahead])
        axis, depth = self._M[0, 2], self._project(points)[:, 0, 2]
        sound = (misfit < _OFF_THE_EPIPOLAR_LINE) & (axis @ N @ axis < (_VAGUEST * depth) ** 2)
        sound &= self._is_ahead(points)
        kept = kept[sound]
        self._pixels, self._whiteners = pixels[kept], whiteners[kept]
        super().__init__([int(name) for name in ids[kept].tolist()], points[sound], N[sound])

    def _place_near(
        self, eye: Eye, ids: list[int], expected: np.ndarray, doubt: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Linearised where estimate and sighting together put each point, as an iterated EKF is.

        About the sighting alone, those that err towards the camera would count for more.
        """
        rows, R = [self.rows[name] for name in ids], eye.R
        expected, doubt = (expected - eye.position) @ R, R.T @ doubt @ R
        points, N = self._points[rows], self._N[rows]
        for _ in range(_ITERATIONS):
            pull = N @ np.linalg.solve(doubt + N, (expected - points)[:, :, None])
            about = points + pull[:, :, 0]
            about = np.where(self._is_ahead(about)[:, None], about, self._points[rows])
            points, N, _ = self._step(self._pixels[rows], self._whiteners[rows], about)
        return eye.position + points @ R.T, R @ N @ R.T

    def _project(self, points: np.ndarray) -> np.ndarray:
        """(u, v, 1) times the depth, for each point and camera."""
        return np.einsum("cij,nj->nci", self._M, points) + self._t

    def _is_ahead(self, points: np.ndarray) -> np.ndarray:
        return self._project(points)[:, :, 2].min(axis=1) > 1e-6

    def _across_rays(self, pixels: np.ndarray) -> np.ndarray:
        """The Jacobian of the pixels by the point, times the depth."""
        return self._M[:, :2] - pixels[..., None] * self._M[:, 2:]

    def _intersect(self, pixels: np.ndarray) -> np.ndarray:
        b = pixels * self._t[:, 2:] - self._t[:, :2]
        return _least_squares(self._across_rays(pixels).reshape(-1, 4, 3), b.reshape(-1, 4, 1))[0]

    def _step(
        self, pixels: np.ndarray, whiteners: np.ndarray, about: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The points, their covariance, and the χ² that no point can explain."""
        projected = self._project(about)
        depth = projected[:, :, 2:]
        predicted = projected[:, :, :2] / depth
        J = whiteners @ (self._across_rays(predicted) / depth[..., None]).reshape(-1, 4, 3)
        residual = whiteners @ (pixels - predicted).reshape(-1, 4, 1)
        step, N = _least_squares(J, residual)
        return about + step, N, np.square(residual - J @ step[:, :, None]).sum(axis=(1, 2))


def _least_squares(A: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each A x = b: x, and (AᵀA)⁻¹. Parallel rays leave that huge, but finite."""
    At = A.transpose(0, 2, 1)
    information = At @ A
    ridge = 1e-13 * np.einsum("nii->n", information)
    N = np.linalg.inv(information + ridge[:, None, None] * np.eye(3))
    return (N @ At @ b)[:, :, 0], N
