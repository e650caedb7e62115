"""What a caller gives to `Filter`, as arrays that are checked before anything changes."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from inekf_ros.errors import InekfError
from inekf_ros.lie import so3

_LARGEST = 1e30  # so that no product overflows


def numbers(name: str, value: Any, *shape: int) -> np.ndarray:
    """A length of -1 is any. A lone vector or matrix passes for a list of one."""
    try:
        array = np.array(value, float)
        if array.ndim == len(shape) - 1:
            array = array[None] if array.size else array.reshape(0, *shape[1:])
        fits = all(n in (-1, found) for n, found in zip(shape, array.shape, strict=True))
    except (TypeError, ValueError):
        fits = False
    if not (fits and (np.abs(array) < _LARGEST).all()):
        size = "×".join("n" if n < 0 else str(n) for n in shape)
        wanted = f"{size} finite numbers" if shape else "a finite number"
        raise InekfError(f"{name} must be {wanted} below {_LARGEST:g}, not {value!r:.80}.")
    return array


def rotation_matrix(value: ArrayLike) -> np.ndarray:
    R = numbers("rotation", value, 3, 3)
    if np.abs(R @ R.T - np.eye(3)).max() > 1e-3 or np.linalg.det(R) < 0.0:
        raise InekfError("rotation must be a rotation matrix: orthonormal, and not a reflection.")
    return so3.orthonormalized(so3.orthonormalized(R))


def covariances(value: Any, count: int, size: int, definite: bool = False) -> np.ndarray:
    if np.isscalar(value):
        value = numbers("covariance", value) * np.eye(size)
    matrices = numbers("covariance", value, -1, size, size)
    if len(matrices) not in (1, count):
        raise InekfError(f"There are {len(matrices)} covariances for {count} vectors.")
    for P in matrices:
        rounding, least = 1e-9 * np.abs(P).max(), np.linalg.eigvalsh(P)[0]
        if np.abs(P - P.T).max() > rounding or (least <= 0.0 if definite else least < -rounding):
            kind = "definite" if definite else "semidefinite"
            raise InekfError(f"covariance must be symmetric and positive {kind}.")
    return np.broadcast_to(matrices, (count, size, size))


def stereo_tracks(ids: Any, pixels: Any) -> tuple[np.ndarray, np.ndarray]:
    """A pixel may be NaN, where a track is unmatched."""
    try:
        ids, pixels = np.asarray(ids), np.array(pixels, float, ndmin=2)
        is_whole = ids.ndim == 1 and (ids == ids.round()).all()
        if is_whole and (pixels.shape == (len(ids), 4) or pixels.size == len(ids) == 0):
            return ids, pixels.reshape(-1, 4)
    except (TypeError, ValueError):
        pass
    raise InekfError("ids must be n whole numbers, and pixels n×4: left u, v and right u, v.")


def stereo_projections(value: Any) -> np.ndarray:
    """Scaled so that the last row gives the depth."""
    projections = numbers("projections", value, 2, 3, 4)
    M, t = projections[:, :, :3], projections[:, :, 3:]
    if (np.linalg.matrix_rank(M) < 3).any() or np.ptp(np.linalg.solve(M, t), axis=0).max() < 1e-6:
        raise InekfError("projections must be K [R | t] of two cameras that stand apart.")
    return projections / np.linalg.norm(M[:, 2:], axis=2, keepdims=True)


def known_places(known: Any, ids: list[int]) -> dict[int, np.ndarray]:
    """Those of ``ids`` that are in a map."""
    if not isinstance(known, Mapping):
        raise InekfError("known must be a dict from id to x, y, z, as `landmarks()` gives.")
    found = [name for name in ids if name in known]
    return dict(zip(found, numbers("known", [known[name] for name in found], -1, 3), strict=True))
