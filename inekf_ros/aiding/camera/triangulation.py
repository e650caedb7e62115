"""Triangulates feature tracks, and turns them into constraints among poses (Li, section IV-F).

A feature is parameterised by its inverse depth: it lies at anchor + bearing / inverse_depth. That
stays well conditioned when it is far away or the camera has not moved. Arrays are indexed by track,
and then by view. A view is one camera of the rig at one pose.
"""

from typing import NamedTuple

import numpy as np

from inekf_ros.perception.lens import Rig

_REWEIGHTINGS = 4  # iterations; by then a gross outlier has almost no weight
_OUTLIER_GATE = 3.5  # standard deviations of a reprojection error; 1 inlier in 500 exceeds it
_RAYLEIGH_MEDIAN = 1.18  # standard deviations: the median length of a 2D Gaussian error
_REGULARISATION = 1e-6  # pixels²; keeps the normal equations invertible without parallax


class Tracks(NamedTuple):
    rig: Rig
    ids: np.ndarray
    rays: np.ndarray  # as in `FeatureFrame`, by track, pose and camera
    W: np.ndarray


class TrackViews(NamedTuple):
    """The tracks' observations, rotated into the world's axes."""

    poses: int
    is_observed: np.ndarray
    rays: np.ndarray
    W: np.ndarray
    baselines: np.ndarray  # from each view's camera to the track's anchor
    lever_arms: np.ndarray  # by view only: from the pose to that camera


class InverseDepthPrior(NamedTuple):
    mean: float  # 1/m
    weight: float  # the reprojection error in pixels that an error of 1/m is equivalent to


_NO_PRIOR = InverseDepthPrior(0.0, 0.0)


class TriangulatedFeatures(NamedTuple):
    bearing: np.ndarray
    inverse_depth: np.ndarray
    parallax: np.ndarray  # the inverse depth divided by its standard deviation
    inliers: np.ndarray  # by track and view


class PoseConstraints(NamedTuple):
    """For each track, residual = H (δθ, δp of each pose) + white noise, in pixels."""

    residual: np.ndarray
    H: np.ndarray
    degrees_of_freedom: np.ndarray


def views_in_world(tracks: Tracks, R: np.ndarray, p: np.ndarray) -> TrackViews:
    """R and p are the left camera's poses. An anchor is the mean position of its track's views."""
    count = len(tracks.ids)
    R_cameras = (R[:, None] @ tracks.rig.R).reshape(-1, 3, 3)
    lever_arms = tracks.rig.t @ R.transpose(0, 2, 1)
    centres = (p[:, None] + lever_arms).reshape(-1, 3)
    rows = np.concatenate([tracks.rays[..., None, :], tracks.W], axis=-2).reshape(count, -1, 3, 3)
    rows = rows @ R_cameras.transpose(0, 2, 1)
    is_observed = tracks.rays.any(axis=-1).reshape(count, -1)
    anchors = is_observed @ centres / is_observed.sum(axis=1, keepdims=True)
    rays, W, baselines = rows[:, :, 0], rows[:, :, 1:], anchors[:, None] - centres
    return TrackViews(len(p), is_observed, rays, W, baselines, lever_arms.reshape(-1, 3))


def triangulate(views: TrackViews, sigma: float, prior: InverseDepthPrior) -> TriangulatedFeatures:
    """By iteratively reweighted least squares (Geman-McClure loss). ``sigma`` is in pixels."""
    count, mean_ray = len(views.is_observed), _unit(views.rays.sum(axis=1))
    tangents, rows = _tangent_basis(mean_ray), views.W.reshape(count, -1, 3)
    J_depth = np.einsum("fvij,fvj->fvi", views.W, views.baselines).reshape(count, -1, 1)
    A, y = np.concatenate([rows @ tangents, J_depth], axis=2), -rows @ mean_ray[..., None]
    information = np.diag([_REGULARISATION, _REGULARISATION, prior.weight**2])
    errors, distance = _lengths(y.reshape(count, -1, 2)), np.ones(1)
    for _ in range(_REWEIGHTINGS):
        scale = np.maximum(_medians(errors, views.is_observed), 2.0 * sigma)[:, None]
        weights = 1.0 / ((1.0 + (errors / scale) ** 2) * distance) ** 2
        weighted = A.transpose(0, 2, 1) * np.repeat(weights, 2, axis=1)[:, None]
        inverse = np.linalg.inv(weighted @ A + information)
        x = inverse @ (weighted @ y + information[:, 2:] * prior.mean)
        bearing, inverse_depth = mean_ray + (tangents @ x[:, :2])[..., 0], x[:, 2, 0]
        sight_lines = bearing[:, None] + inverse_depth[:, None, None] * views.baselines
        distance = np.maximum(_lengths(sight_lines), 0.1)
        errors = _lengths((y - A @ x).reshape(count, -1, 2)) / distance
    # Wrong poses give every observation a large error, so the gate scales with the median.
    robust_sigma = max(sigma, float(np.median(errors[views.is_observed])) / _RAYLEIGH_MEDIAN)
    is_in_front = np.einsum("fvi,fvi->fv", sight_lines, views.rays) > 0.0
    inliers = (errors < _OUTLIER_GATE * robust_sigma) & is_in_front
    parallax = inverse_depth / (sigma * np.sqrt(np.abs(inverse[:, 2, 2])))
    return TriangulatedFeatures(bearing, inverse_depth, parallax, inliers)


def linearise(
    views: TrackViews, features: TriangulatedFeatures
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each view's two residuals, and their Jacobians with respect to its pose and the feature."""
    count, inverse_depth = len(views.is_observed), features.inverse_depth[:, None, None]
    sight_lines = features.bearing[:, None] + inverse_depth * views.baselines
    distance = np.maximum(_lengths(sight_lines), 1e-3)[..., None]
    W, rays = views.W * features.inliers[..., None, None], sight_lines / distance
    residual = -np.einsum("fvij,fvj->fvi", W, rays)
    J_line = (W + residual[..., None] * rays[:, :, None]) / distance[..., None]
    J_rotation = np.cross(J_line, (sight_lines + inverse_depth * views.lever_arms)[:, :, None])
    J_pose = np.concatenate([J_rotation, -inverse_depth[..., None] * J_line], axis=-1)
    J_bearing = J_line.reshape(count, -1, 3) @ _tangent_basis(_unit(features.bearing))
    J_depth = np.einsum("fvij,fvj->fvi", J_line, views.baselines).reshape(count, -1, 1)
    J_feature = np.concatenate([J_bearing, J_depth], axis=2)
    return residual.reshape(count, -1), J_pose.reshape(count, -1, 6), J_feature


def pose_constraints(
    views: TrackViews, features: TriangulatedFeatures, prior: InverseDepthPrior = _NO_PRIOR
) -> PoseConstraints:
    """Project the residuals onto the left null space of the feature's Jacobian F (Li, eq. 31).

    The projector I - F (Fᵀ F)⁻¹ Fᵀ keeps the number of rows, so all tracks have the same shape. The
    last row is that of the prior.
    """
    residual, J_pose, J_feature = linearise(views, features)
    (count, rows), poses = residual.shape, views.poses
    H = np.zeros((count, rows + 1, poses, 6))
    H[:, np.arange(rows), np.arange(rows) * poses // rows] = J_pose
    H = H.reshape(count, rows + 1, -1)
    z = np.column_stack([residual, prior.weight * (prior.mean - features.inverse_depth)])
    F = np.concatenate([J_feature, np.tile([0.0, 0.0, prior.weight], (count, 1, 1))], axis=1)
    Ft = F.transpose(0, 2, 1)
    F_inverse = np.linalg.inv(Ft @ F + _REGULARISATION * np.eye(3)) @ Ft
    H -= F @ (F_inverse @ H)
    z -= (F @ (F_inverse @ z[..., None]))[..., 0]
    return PoseConstraints(z, H, 2 * features.inliers.sum(axis=1) - 3)


def _lengths(vectors: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("...i,...i->...", vectors, vectors))


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.maximum(_lengths(vectors), 1e-12)[..., None]


def _tangent_basis(rays: np.ndarray) -> np.ndarray:
    """Two columns orthogonal to each unit ray, from the Householder reflection of z onto it."""
    normal = rays.copy()
    normal[:, 2] += np.copysign(1.0, rays[:, 2])
    return np.eye(3, 2) - normal[:, :, None] * normal[:, None, :2] / np.abs(normal[:, 2:, None])


def _medians(values: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """Of each row, over the entries where ``mask`` is true."""
    ordered = np.sort(np.where(mask, values, np.inf), axis=1)
    return ordered[np.arange(len(values)), (mask.sum(axis=1) - 1) // 2]
