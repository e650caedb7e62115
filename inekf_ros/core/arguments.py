"""Validates the arguments of `Filter` and converts them to arrays, before the state changes."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from inekf_ros.errors import InekfError
from inekf_ros.lie import so3

_MAX_MAGNITUDE = 1e30  # in any unit; products of a few such numbers do not overflow


def numbers(name: str, value: Any, *shape: int) -> np.ndarray:
    """A finite array of this shape, where -1 is any length. One item is taken as a list of one."""
    try:
        array = np.array(value, float)
        if array.ndim == len(shape) - 1:
            array = array[None] if array.size else array.reshape(0, *shape[1:])
        fits = all(n in (-1, found) for n, found in zip(shape, array.shape, strict=True))
    except (TypeError, ValueError):
        fits = False
    if not (fits and (np.abs(array) < _MAX_MAGNITUDE).all()):
        size = "×".join("n" if n < 0 else str(n) for n in shape)
        wanted = f"{size} finite numbers" if shape else "a finite number"
        raise InekfError(f"{name} must be {wanted} below {_MAX_MAGNITUDE:g}, not {value!r:.80}.")
    return array


def rotation_matrix(value: ArrayLike) -> np.ndarray:
    R = numbers("rotation", value, 3, 3)
    if np.abs(R @ R.T - np.eye(3)).max() > 1e-3 or np.linalg.det(R) < 0.0:
        raise InekfError("rotation must be a rotation matrix: orthonormal, and not a reflection.")
    return so3.orthonormalized(so3.orthonormalized(R))


def covariances(value: Any, count: int, size: int, definite: bool = False) -> np.ndarray:
    """``count`` matrices, from one variance, one matrix or as many matrices."""
    if np.isscalar(value):
        value = numbers("covariance", value) * np.eye(size)
    matrices = numbers("covariance", value, -1, size, size)
    if len(matrices) not in (1, count):
        raise InekfError(f"There are {len(matrices)} covariances for {count} vectors.")
    for P in matrices:
        rounding, smallest = 1e-9 * np.abs(P).max(), np.linalg.eigvalsh(P)[0]
        is_positive = smallest > 0.0 if definite else smallest >= -rounding
        if np.abs(P - P.T).max() > rounding or not is_positive:
            kind = "definite" if definite else "semidefinite"
            raise InekfError(f"covariance must be symmetric and positive {kind}.")
    return np.broadcast_to(matrices, (count, size, size))


def stereo_tracks(ids: Any, pixels: Any) -> tuple[np.ndarray, np.ndarray]:
    """The ids and the n×4 pixels. Pixels may be NaN, where a track has no stereo match."""
    try:
        ids, pixels = np.asarray(ids), np.array(pixels, float, ndmin=2)
        is_whole = ids.ndim == 1 and (ids == ids.round()).all()
        if is_whole and (pixels.shape == (len(ids), 4) or pixels.size == len(ids) == 0):
            return ids, pixels.reshape(-1, 4)
    except (TypeError, ValueError):
        pass
    raise InekfError("ids must be n whole numbers, and pixels n×4: left u, v and right u, v.")


def stereo_projections(value: Any) -> np.ndarray:
    """The two projection matrices, scaled so that their last rows give the depth in metres."""
    projections = numbers("projections", value, 2, 3, 4)
    M, t = projections[:, :, :3], projections[:, :, 3:]
    if (np.linalg.matrix_rank(M) < 3).any() or np.ptp(np.linalg.solve(M, t), axis=0).max() < 1e-6:
        raise InekfError(
            "projections must be K [R | t] of two cameras with a baseline between them."
        )
    return projections / np.linalg.norm(M[:, 2:], axis=2, keepdims=True)


def known_positions(known: Any, ids: list[int]) -> dict[int, np.ndarray]:
    """The positions of those ``ids`` that the map ``known`` has."""
    if not isinstance(known, Mapping):
        raise InekfError("known must be a dict from id to x, y, z, as `landmarks()` gives.")
    found = [id_ for id_ in ids if id_ in known]
    return dict(zip(found, numbers("known", [known[id_] for id_ in found], -1, 3), strict=True))
