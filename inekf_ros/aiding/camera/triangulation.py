"""Tracks as constraints among the poses that saw them (Li, section IV-F).

A feature lies at anchor + bearing / inverse_depth, which stays regular when it is far away or the
camera has not moved. Arrays have a row for each track, then one for each pose and lens.
"""

from typing import NamedTuple

import numpy as np

from inekf_ros.perception.lens import Rig

_REWEIGHTINGS = 4
_OUTLIER, _MEDIAN_MISS = 3.5, 1.18  # standard deviations of a sighting
_TINY = 1e-6  # keeps a feature's equations regular


class Tracks(NamedTuple):
    rig: Rig
    ids: np.ndarray
    rays: np.ndarray  # as in `Frame`
    W: np.ndarray


class Views(NamedTuple):
    """In the world's axes, with the poses and the lenses along one axis."""

    poses: int
    seen: np.ndarray
    rays: np.ndarray
    W: np.ndarray
    baselines: np.ndarray  # from each lens to the track's anchor
    levers: np.ndarray  # from each pose to its lenses


class Guess(NamedTuple):
    """A prior on each inverse depth."""

    inverse_depth: float
    weight: float  # the pixels that an error of 1/m counts as


_NO_GUESS = Guess(0.0, 0.0)


class Points(NamedTuple):
    bearing: np.ndarray
    inverse_depth: np.ndarray
    parallax: np.ndarray  # that, in its own standard deviations
    inliers: np.ndarray  # among the sightings


class Constraints(NamedTuple):
    """residual = H (δθ, δp of each pose) + white noise, in pixels, for each track."""

    residual: np.ndarray
    H: np.ndarray
    freedom: np.ndarray  # the rank of those rows


def in_world(tracks: Tracks, R: np.ndarray, p: np.ndarray) -> Views:
    """From the poses of the left lens. A track's anchor is the mean of the places that saw it."""
    count = len(tracks.ids)
    R_lenses = (R[:, None] @ tracks.rig.R).reshape(-1, 3, 3)
    levers = tracks.rig.t @ R.transpose(0, 2, 1)
    places = (p[:, None] + levers).reshape(-1, 3)
    rows = np.concatenate([tracks.rays[..., None, :], tracks.W], axis=-2).reshape(count, -1, 3, 3)
    rows = rows @ R_lenses.transpose(0, 2, 1)
    seen = tracks.rays.any(axis=-1).reshape(count, -1)
    baselines = (seen @ places / seen.sum(axis=1, keepdims=True))[:, None] - places
    return Views(len(p), seen, rows[:, :, 0], rows[:, :, 1:], baselines, levers.reshape(-1, 3))


def triangulate(views: Views, sigma: float, guess: Guess) -> Points:
    """Least squares, reweighted until the sightings that do not fit have no say."""
    count, middle = len(views.seen), _unit(views.rays.sum(axis=1))
    across, rows = _across(middle), views.W.reshape(count, -1, 3)
    by_depth = np.einsum("fvij,fvj->fvi", views.W, views.baselines).reshape(count, -1, 1)
    A, y = np.concatenate([rows @ across, by_depth], axis=2), -rows @ middle[..., None]
    prior = np.diag([_TINY, _TINY, guess.weight**2])
    miss, distance = _lengths(y.reshape(count, -1, 2)), np.ones(1)
    for _ in range(_REWEIGHTINGS):
        usual = np.maximum(_medians(miss, views.seen), 2.0 * sigma)[:, None]
        weights = 1.0 / ((1.0 + (miss / usual) ** 2) * distance) ** 2
        weighted = A.transpose(0, 2, 1) * np.repeat(weights, 2, axis=1)[:, None]
        inverse = np.linalg.inv(weighted @ A + prior)
        x = inverse @ (weighted @ y + prior[:, 2:] * guess.inverse_depth)
        bearing, inverse_depth = middle + (across @ x[:, :2])[..., 0], x[:, 2, 0]
        lines = bearing[:, None] + inverse_depth[:, None, None] * views.baselines
        distance = np.maximum(_lengths(lines), 0.1)
        miss = _lengths((y - A @ x).reshape(count, -1, 2)) / distance
    # While the poses are wrong, all sightings miss.
    limit = _OUTLIER * max(sigma, float(np.median(miss[views.seen])) / _MEDIAN_MISS)
    inliers = (miss < limit) & (np.einsum("fvi,fvi->fv", lines, views.rays) > 0.0)
    parallax = inverse_depth / (sigma * np.sqrt(np.abs(inverse[:, 2, 2])))
    return Points(bearing, inverse_depth, parallax, inliers)


def linearise(views: Views, points: Points) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Two residuals a sighting, and their Jacobians by its own pose and by the feature."""
    count, inverse_depth = len(views.seen), points.inverse_depth[:, None, None]
    lines = points.bearing[:, None] + inverse_depth * views.baselines
    distance = np.maximum(_lengths(lines), 1e-3)[..., None]
    W, rays = views.W * points.inliers[..., None, None], lines / distance
    residual = -np.einsum("fvij,fvj->fvi", W, rays)
    by_line = (W + residual[..., None] * rays[:, :, None]) / distance[..., None]
    by_turn = np.cross(by_line, (lines + inverse_depth * views.levers)[:, :, None])
    by_pose = np.concatenate([by_turn, -inverse_depth[..., None] * by_line], axis=-1)
    by_bearing = by_line.reshape(count, -1, 3) @ _across(_unit(points.bearing))
    by_depth = np.einsum("fvij,fvj->fvi", by_line, views.baselines).reshape(count, -1, 1)
    by_feature = np.concatenate([by_bearing, by_depth], axis=2)
    return residual.reshape(count, -1), by_pose.reshape(count, -1, 6), by_feature


def constraints(views: Views, points: Points, guess: Guess = _NO_GUESS) -> Constraints:
    """Project onto the left null space of the feature's Jacobian F (Li, eq. 31).

    The projector I - F (Fᵀ F)⁻¹ Fᵀ keeps every row, so all tracks have one shape. The last row is
    the guess's.
    """
    residual, by_pose, by_feature = linearise(views, points)
    (count, rows), poses = residual.shape, views.poses
    H = np.zeros((count, rows + 1, poses, 6))
    H[:, np.arange(rows), np.arange(rows) * poses // rows] = by_pose
    H = H.reshape(count, rows + 1, -1)
    z = np.column_stack([residual, guess.weight * (guess.inverse_depth - points.inverse_depth)])
    F = np.concatenate([by_feature, np.tile([0.0, 0.0, guess.weight], (count, 1, 1))], axis=1)
    F_inverse = np.linalg.inv(F.transpose(0, 2, 1) @ F + _TINY * np.eye(3)) @ F.transpose(0, 2, 1)
    H -= F @ (F_inverse @ H)
    z -= (F @ (F_inverse @ z[..., None]))[..., 0]
    return Constraints(z, H, 2 * points.inliers.sum(axis=1) - 3)


def _lengths(vectors: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("...i,...i->...", vectors, vectors))


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.maximum(_lengths(vectors), 1e-12)[..., None]


def _across(rays: np.ndarray) -> np.ndarray:
    """Two columns at right angles to each unit ray, from the reflection that takes z onto it."""
    normal = rays.copy()
    normal[:, 2] += np.copysign(1.0, rays[:, 2])
    return np.eye(3, 2) - normal[:, :, None] * normal[:, None, :2] / np.abs(normal[:, 2:, None])


def _medians(values: np.ndarray, counted: np.ndarray) -> np.ndarray:
    ordered = np.sort(np.where(counted, values, np.inf), axis=1)
    return ordered[np.arange(len(values)), (counted.sum(axis=1) - 1) // 2]
