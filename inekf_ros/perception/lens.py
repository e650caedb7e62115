"""A camera's intrinsics and distortion, and a stereo rig, from `sensor_msgs/CameraInfo`.

Points are in the optical frame: x right, y down, z forward. Arrays have one in each row.
"""

from typing import Any, NamedTuple

import numpy as np

from inekf_ros.errors import InekfError

_FISHEYES = ("equidistant", "fisheye")
# The number of distortion coefficients that each model may have.
_MODELS = {"plumb_bob": 8, "rational_polynomial": 8, "equidistant": 4, "fisheye": 4, "none": 0}

_MAX_NEWTON_STEPS = 12  # to undistort; a pixel that needs more has no solution
_TOLERANCE = 1e-7  # normalised image coordinates; far below a thousandth of a pixel
_STEP = 1e-6  # normalised image coordinates, for finite differences

_MIN_BASELINE = 1e-3  # m; less means that the pair was calibrated as two single cameras
_MAX_BASELINE = 10.0  # m; more means that the calibration is in millimetres


class Lens:
    """``K`` and ``D`` describe the raw image. ``R`` and ``P`` only give the stereo extrinsics."""

    def __init__(
        self, K: Any, D: Any = (), model: str = "plumb_bob", R: Any = None, P: Any = None
    ) -> None:
        K, D = _matrix(K, "K", 3), _matrix(D, "D")
        if not (K[0, 0] > 0.0 and K[1, 1] > 0.0):
            raise InekfError("its K has no focal length. Calibrate the camera.")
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
        """Pixels. They are meaningless for points outside the field of view."""
        xy, depth = points[..., 0] + 1j * points[..., 1], points[..., 2]
        if self._is_fisheye:
            undistorted = np.arctan2(np.abs(xy), depth) * np.exp(1j * np.angle(xy))
        else:
            undistorted = xy / depth
        distorted = self._distorted(undistorted)
        return np.stack([distorted.real, distorted.imag], axis=-1) * self.focal + self.centre

    def unproject(self, pixels: np.ndarray) -> np.ndarray:
        """Unit bearing vectors, or NaN for a pixel onto which no ray projects."""
        with np.errstate(all="ignore"):
            normalised = (pixels - self.centre) / self.focal
            undistorted = self._undistorted(normalised[..., 0] + 1j * normalised[..., 1])
            radius = np.abs(undistorted)
            angle = radius if self._is_fisheye else np.arctan(radius)
            xy = np.sin(angle) * np.exp(1j * np.angle(undistorted))
            return np.stack([xy.real, xy.imag, np.cos(angle)], axis=-1)

    def jacobian(self, points: np.ndarray) -> np.ndarray:
        """∂pixel/∂point, 2×3 for each."""
        steps = _STEP * np.vstack([np.zeros(3), np.eye(3)])
        pixels = self.project(points[..., None, :] + steps)
        return np.swapaxes(pixels[..., 1:, :] - pixels[..., :1, :], -1, -2) / _STEP

    def _distorted(self, z: np.ndarray) -> np.ndarray:
        """OpenCV's distortion models, on normalised image coordinates x + iy."""
        if not self._D.any():
            return z
        r2 = z.real**2 + z.imag**2
        if self._is_fisheye:
            k1, k2, k3, k4 = self._D[:4]
            return z * (1.0 + r2 * (k1 + r2 * (k2 + r2 * (k3 + r2 * k4))))
        k1, k2, p1, p2, k3, k4, k5, k6 = self._D
        radial = (1.0 + r2 * (k1 + r2 * (k2 + r2 * k3))) / (1.0 + r2 * (k4 + r2 * (k5 + r2 * k6)))
        return z * radial + 2.0 * complex(p2, p1) * r2 + complex(p2, -p1) * z * z

    def _undistorted(self, distorted: np.ndarray) -> np.ndarray:
        """By Newton's method. NaN beyond the radius at which the model stops being monotonic."""
        z, steps = distorted, np.array([0.0, _STEP, _STEP * 1j])
        for _ in range(_MAX_NEWTON_STEPS):
            probes = self._distorted(z[..., None] + steps)
            residual = distorted - probes[..., 0]
            J_x, J_y = probes[..., 1] - probes[..., 0], probes[..., 2] - probes[..., 0]
            det = (J_x.conj() * J_y).imag
            if not (np.abs(residual) > _TOLERANCE).any():
                break
            z = z + _STEP * ((residual.conj() * J_y).imag + 1j * (J_x.conj() * residual).imag) / det
        is_found = (
            (np.abs(residual) <= _TOLERANCE) & (det > 0.0) & ((z * distorted.conj()).real >= 0.0)
        )
        return np.where(is_found, z, np.nan)


class Rig(NamedTuple):
    """One camera, or the left and the right, each with its pose in the left's optical frame."""

    lenses: tuple[Lens, ...]
    R: np.ndarray
    t: np.ndarray


def new_rig(left: Lens, right: Lens | None = None) -> Rig:
    if right is None:
        return Rig((left,), np.eye(3)[None], np.zeros((1, 3)))
    baseline = right.t_rectified - left.t_rectified
    if not _MIN_BASELINE < np.linalg.norm(baseline) < _MAX_BASELINE:
        raise InekfError(
            f"the right camera's P puts it {np.linalg.norm(baseline):g} m from the left. "
            "Calibrate the two as a pair, so that P[3] is -fx times the baseline in metres."
        )
    R_left_rectified = left.R_rectified.T
    R, t = (
        [np.eye(3), R_left_rectified @ right.R_rectified],
        [np.zeros(3), R_left_rectified @ baseline],
    )
    return Rig((left, right), np.array(R), np.array(t))


def _matrix(values: Any, name: str, columns: int | None = None) -> np.ndarray:
    try:
        array = np.array(values, float).reshape((3, columns) if columns else -1)
    except (TypeError, ValueError):
        array = np.array(np.nan)
    if not np.isfinite(array).all():
        shape = f"3×{columns} matrix" if columns else "list"
        raise InekfError(f"its {name} is not a {shape} of finite numbers. Calibrate the camera.")
    return array
