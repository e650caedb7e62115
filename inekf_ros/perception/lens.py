"""A camera's lens and a stereo pair, from the numbers of `sensor_msgs/CameraInfo`.

Points are in the optical frame: x right, y down, z forward. Arrays hold one to a row.
"""

from typing import Any, NamedTuple

import numpy as np

from inekf_ros.errors import InekfError

_FISHEYES = ("equidistant", "fisheye")
_MODELS = {"plumb_bob": 8, "rational_polynomial": 8, "equidistant": 4, "fisheye": 4, "none": 0}
_NEWTON_STEPS, _EXACT = 12, 1e-7  # on the plane z = 1
_STEP = 1e-6


class Lens:
    """``K`` and ``D`` describe the raw image. ``R`` and ``P`` only place it in a stereo pair."""

    def __init__(
        self, K: Any, D: Any = (), model: str = "plumb_bob", R: Any = None, P: Any = None
    ) -> None:
        K, D = _matrix(K, "K", 3), _matrix(D, "D")
        if not (K[0, 0] > 0.0 and K[1, 1] > 0.0):
            raise InekfError("its K holds no focal length. Calibrate the camera.")
        model = model or ("plumb_bob" if D.any() else "none")
        if model not in _MODELS:
            raise InekfError(
                f"the distortion model '{model:.40}' is unknown. Calibrate with plumb_bob, "
                "rational_polynomial or equidistant."
            )
        if D[_MODELS[model] :].any():
            raise InekfError(
                f"its D has more than the {_MODELS[model]} coefficients of '{model}'. "
                "Calibrate without thin-prism and tilt terms."
            )
        self.focal, self.centre = K.diagonal()[:2], K[:2, 2]
        self._is_fisheye = model in _FISHEYES
        self._D = np.concatenate([D, np.zeros(8)])[:8]
        R = _matrix(np.eye(3) if R is None else R, "R", 3)
        P = _matrix(np.zeros(12) if P is None else P, "P", 4)
        # A monocular driver leaves both at zero.
        self.R_rectified = R if np.allclose(R @ R.T, np.eye(3), atol=1e-3) else np.eye(3)
        self.t_rectified = np.zeros(3)
        if P[0, 0] > 0.0 and P[1, 1] > 0.0:
            self.t_rectified[:2] = -P[:2, 3] / P.diagonal()[:2]

    def project(self, points: np.ndarray) -> np.ndarray:
        """Pixels. Those of points that the camera cannot see mean nothing."""
        across, depth = points[..., 0] + 1j * points[..., 1], points[..., 2]
        if self._is_fisheye:
            ideal = np.arctan2(np.abs(across), depth) * np.exp(1j * np.angle(across))
        else:
            ideal = across / depth
        bent = self._distorted(ideal)
        return np.stack([bent.real, bent.imag], axis=-1) * self.focal + self.centre

    def unproject(self, pixels: np.ndarray) -> np.ndarray:
        """Rays of unit length; NaN for a pixel that no ray leads to."""
        with np.errstate(all="ignore"):
            plane = (pixels - self.centre) / self.focal
            ideal = self._undistorted(plane[..., 0] + 1j * plane[..., 1])
            radius = np.abs(ideal)
            angle = radius if self._is_fisheye else np.arctan(radius)
            across = np.sin(angle) * np.exp(1j * np.angle(ideal))
            return np.stack([across.real, across.imag, np.cos(angle)], axis=-1)

    def jacobian(self, points: np.ndarray) -> np.ndarray:
        """∂pixel/∂point, 2×3 for each."""
        steps = _STEP * np.vstack([np.zeros(3), np.eye(3)])
        pixels = self.project(points[..., None, :] + steps)
        return np.swapaxes(pixels[..., 1:, :] - pixels[..., :1, :], -1, -2) / _STEP

    def _distorted(self, z: np.ndarray) -> np.ndarray:
        """OpenCV's models, on x + iy."""
        if not self._D.any():
            return z
        r2 = z.real**2 + z.imag**2
        if self._is_fisheye:
            k1, k2, k3, k4 = self._D[:4]
            return z * (1.0 + r2 * (k1 + r2 * (k2 + r2 * (k3 + r2 * k4))))
        k1, k2, p1, p2, k3, k4, k5, k6 = self._D
        radial = (1.0 + r2 * (k1 + r2 * (k2 + r2 * k3))) / (1.0 + r2 * (k4 + r2 * (k5 + r2 * k6)))
        return z * radial + 2.0 * complex(p2, p1) * r2 + complex(p2, -p1) * z * z

    def _undistorted(self, bent: np.ndarray) -> np.ndarray:
        """By Newton's method. Beyond the radius where a model folds back, there is no answer."""
        z, steps = bent, np.array([0.0, _STEP, _STEP * 1j])
        for _ in range(_NEWTON_STEPS):
            near = self._distorted(z[..., None] + steps)
            miss = bent - near[..., 0]
            by_x, by_y = near[..., 1] - near[..., 0], near[..., 2] - near[..., 0]
            area = (by_x.conj() * by_y).imag
            if not (np.abs(miss) > _EXACT).any():
                break
            z = z + _STEP * ((miss.conj() * by_y).imag + 1j * (by_x.conj() * miss).imag) / area
        is_found = (np.abs(miss) <= _EXACT) & (area > 0.0) & ((z * bent.conj()).real >= 0.0)
        return np.where(is_found, z, np.nan)


class Rig(NamedTuple):
    """One lens, or the left and the right, each with its pose in the left's optical frame."""

    lenses: tuple[Lens, ...]
    R: np.ndarray
    t: np.ndarray


def new_rig(left: Lens, right: Lens | None = None) -> Rig:
    if right is None:
        return Rig((left,), np.eye(3)[None], np.zeros((1, 3)))
    baseline = right.t_rectified - left.t_rectified
    if not 1e-3 < np.linalg.norm(baseline) < 10.0:
        raise InekfError(
            f"the right camera's P puts it {np.linalg.norm(baseline):g} m from the left. "
            "Calibrate the two as a pair, so that P[3] is -fx times the baseline in metres."
        )
    back = left.R_rectified.T
    R, t = [np.eye(3), back @ right.R_rectified], [np.zeros(3), back @ baseline]
    return Rig((left, right), np.array(R), np.array(t))


def _matrix(values: Any, name: str, columns: int | None = None) -> np.ndarray:
    try:
        array = np.array(values, float).reshape((3, columns) if columns else -1)
    except (TypeError, ValueError):
        array = np.array(np.nan)
    if not np.isfinite(array).all():
        shape = f"3×{columns} matrix" if columns else "list"
        raise InekfError(f"its {name} is no {shape} of numbers. Calibrate the camera.")
    return array
