"""Tracks as constraints among the poses that saw them (Li, section IV-F).

A feature lies at anchor + bearing / inverse_depth, which stays regular when it is far away or the
camera has not moved. Arrays have a row for each track, then one for each pose and lens.
"""

from typing import NamedTuple

import numpy as np

from inekf_ros.perception.lens import Rig

_REWEIGHTINGS = 5
_INVERSE_DEPTH_SIGMA = 1.0  # 1/m. It only keeps a depth finite that nothing shows
_OUTLIER = 3.5  # standard deviations of a sighting
_MEDIAN_MISS = 1.18  # likewise


class Tracks(NamedTuple):
    rig: Rig
    rays: np.ndarray  # as in `Frame`
    W: np.ndarray


class Sightings(NamedTuple):
    """In the world's axes, with the poses and the lenses along one axis."""

    seen: np.ndarray
    rays: np.ndarray
    W: np.ndarray
    baselines: np.ndarray  # from each lens to the track's anchor
    levers: np.ndarray  # from each pose to its lenses


class Features(NamedTuple):
    bearing: np.ndarray
    inverse_depth: np.ndarray
    inliers: np.ndarray  # among the sightings


class Constraints(NamedTuple):
    """residual = H (δθ, δp of each pose) + white noise, in pixels, for each track."""

    residual: np.ndarray
    H: np.ndarray
    freedom: np.ndarray  # the rank of those rows


def in_world(tracks: Tracks, R: np.ndarray, p: np.ndarray) -> Sightings:
    """From the poses of the left lens. A track's anchor is the mean of the places that saw it."""
    count = len(tracks.rays)
    R_lenses = (R[:, None] @ tracks.rig.R).reshape(-1, 3, 3)
    levers = tracks.rig.t @ R.transpose(0, 2, 1)
    places = (p[:, None] + levers).reshape(-1, 3)
    rows = np.concatenate([tracks.rays[..., None, :], tracks.W], axis=-2).reshape(count, -1, 3, 3)
    rows = rows @ R_lenses.transpose(0, 2, 1)
    seen = tracks.rays.any(axis=-1).reshape(count, -1)
    anchors = seen @ places / seen.sum(axis=1, keepdims=True)
    baselines = anchors[:, None] - places
    return Sightings(seen, rows[:, :, 0], rows[:, :, 1:], baselines, levers.reshape(-1, 3))


def triangulate(views: Sightings, sigma: float) -> Features:
    """Least squares, reweighted until the sightings that do not fit have no say."""
    count = len(views.seen)
    middle = _unit(views.rays.sum(axis=1))
    across = _across(middle)
    rows = views.W.reshape(count, -1, 3)
    by_depth = np.einsum("fvij,fvj->fvi", views.W, views.baselines).reshape(count, -1, 1)
    A, y = np.concatenate([rows @ across, by_depth], axis=2), -rows @ middle[..., None]
    prior = np.diag([1e-6, 1e-6, (sigma / _INVERSE_DEPTH_SIGMA) ** 2])
    miss, distance = _lengths(y.reshape(count, -1, 2)), 1.0
    for _ in range(_REWEIGHTINGS):
        scale = np.maximum(_medians(miss, views.seen), 2.0 * sigma)[:, None]
        weights = 1.0 / ((1.0 + (miss / scale) ** 2) * distance) ** 2
        weighted = A.transpose(0, 2, 1) * np.repeat(weights, 2, axis=1)[:, None]
        x = np.linalg.solve(weighted @ A + prior, weighted @ y)
        bearing, inverse_depth = middle + (across @ x[:, :2])[..., 0], x[:, 2, 0]
        lines = bearing[:, None] + inverse_depth[:, None, None] * views.baselines
        distance = np.maximum(_lengths(lines), 0.1)
        miss = _lengths((y - A @ x).reshape(count, -1, 2)) / distance
    # While the poses are wrong, all sightings miss.
    scale = max(sigma, float(np.median(miss[views.seen])) / _MEDIAN_MISS)
    is_ahead = np.einsum("fvi,fvi->fv", lines, views.rays) > 0.0
    return Features(bearing, inverse_depth, is_ahead & (miss < _OUTLIER * scale))


def at_depth(views: Sightings, depth: float) -> Features:
    """A first guess, for when the poses are too uncertain to triangulate from."""
    bearing = _unit(views.rays.sum(axis=1))
    return Features(bearing, np.full(len(bearing), 1.0 / depth), views.seen)


def linearise(views: Sightings, features: Features) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The residuals, and their Jacobians by the poses' ordinary errors and by the feature's."""
    count, poses = len(views.seen), len(views.levers)
    inverse_depth = features.inverse_depth[:, None, None]
    lines = features.bearing[:, None] + inverse_depth * views.baselines
    distance = np.maximum(_lengths(lines), 1e-3)[..., None]
    W, rays = views.W * features.inliers[..., None, None], lines / distance
    residual = -np.einsum("fvij,fvj->fvi", W, rays)
    by_line = (W + residual[..., None] * rays[:, :, None]) / distance[..., None]
    by_turn = np.cross(by_line, (lines + inverse_depth * views.levers)[:, :, None])
    by_pose = np.concatenate([by_turn, -inverse_depth[..., None] * by_line], axis=-1)
    by_depth = np.einsum("fvij,fvj->fvi", by_line, views.baselines).reshape(count, -1, 1)
    by_bearing = by_line.reshape(count, -1, 3) @ _across(_unit(features.bearing))
    by_feature = np.concatenate([by_bearing, by_depth], axis=2)
    return residual.reshape(count, -1), by_pose.reshape(count, 2 * poses, 6), by_feature


def constraints(
    views: Sightings, features: Features, poses: int, depth_weight: float = 1e-6
) -> Constraints:
    """Project onto the left null space of the feature's Jacobian (Li, eq. 31).

    The projector keeps every row, so that all tracks have one shape.
    """
    residual, by_pose, F = linearise(views, features)
    count, rows = residual.shape
    stacked = np.zeros((count, poses, rows // poses, poses + 1, 6))
    each = np.arange(poses)
    stacked[:, each, :, each] = by_pose.reshape(count, poses, -1, 6).transpose(1, 0, 2, 3)
    stacked = stacked.reshape(count, rows, -1)
    stacked[..., 6 * poses] = residual
    F_T = F.transpose(0, 2, 1)
    stacked -= F @ (np.linalg.inv(F_T @ F + np.diag([1e-6, 1e-6, depth_weight])) @ F_T @ stacked)
    freedom = 2 * features.inliers.sum(axis=1) - 3
    return Constraints(stacked[..., 6 * poses], stacked[..., : 6 * poses], freedom)


def _lengths(vectors: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("...i,...i->...", vectors, vectors))


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.maximum(_lengths(vectors), 1e-12)[..., None]


def _across(rays: np.ndarray) -> np.ndarray:
    """Two columns at right angles to each unit ray: those of the reflection that takes z onto it."""
    normal = rays.copy()
    normal[:, 2] += np.copysign(1.0, rays[:, 2])
    return np.eye(3, 2) - normal[:, :, None] * normal[:, None, :2] / np.abs(normal[:, 2:, None])


def _medians(values: np.ndarray, counted: np.ndarray) -> np.ndarray:
    ordered = np.sort(np.where(counted, values, np.inf), axis=1)
    return ordered[np.arange(len(values)), (counted.sum(axis=1) - 1) // 2]
