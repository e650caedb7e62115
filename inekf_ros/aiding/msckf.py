"""The update from a batch of tracks. It is iterated while it moves the clones much, as at a start."""

from typing import NamedTuple

import numpy as np

from inekf_ros.aiding.gate import DISTRUST
from inekf_ros.aiding.triangulation import (
    Constraints,
    Tracks,
    at_depth,
    constraints,
    in_world,
    triangulate,
)
from inekf_ros.aiding.window import Window
from inekf_ros.core.correction import apply_correction
from inekf_ros.core.observation import Observation, covariance
from inekf_ros.core.state import State

_MOST_PASSES = 5
_TYPICAL_DEPTH = 4.0  # m
_SETTLED = 0.15  # of the clones' spread
_LEAST_SPREAD = 0.02  # m
_GATE = 2.33  # standard deviations: 1 in 100


class Verdict(NamedTuple):
    seen: Observation | None
    fits: np.ndarray  # for each track
    misfit: np.ndarray  # likewise: χ² over its median


def solve(state: State, window: Window, tracks: Tracks, sigma: float) -> Verdict:
    P, poses = covariance(state), len(window.clones)
    xi, trial = np.zeros(len(P)), state
    J = window.errors(state)
    is_cold = len(tracks.rig.lenses) == 1 and _is_cold(window.poses(state)[1], J @ P @ J.T)
    for k in range(_MOST_PASSES):
        R, p = window.poses(trial)
        views, PJ = in_world(tracks, R, p), P @ J.T
        P_poses, so_far = J @ PJ, J @ xi
        if is_cold and not k:
            found = constraints(
                views, at_depth(views, _TYPICAL_DEPTH), poses, (sigma * _TYPICAL_DEPTH) ** 2
            )
            misfit = _post_fit(found, sigma)
            fits = misfit < 9.0 * np.median(misfit)
        else:
            features = triangulate(views, sigma)
            behind = features.inverse_depth < 0.0
            found = constraints(views, features, poses)
            is_whole = (found.freedom > 0) & (2 * features.inliers.sum(1) > views.seen.sum(1))
            chi2 = _surprises(found, so_far, DISTRUST * P_poses, sigma)
            misfit = chi2 / _quantile(found.freedom, 0.0)
            fits = is_whole & (chi2 < _quantile(found.freedom, _GATE))
            if k:
                left = _post_fit(found, sigma)
                fits &= left < 3.0 * max(np.median(left), 1.0)
        if not fits.any():
            return Verdict(None, fits, misfit)
        H = found.H[fits].reshape(-1, 6 * poses) / sigma
        information = H.T @ H
        evidence = H.T @ found.residual[fits].ravel() / sigma + information @ so_far
        xi = PJ @ np.linalg.solve(np.eye(6 * poses) + information @ P_poses, evidence)
        step = (J @ xi - so_far).reshape(poses, 2, 3)
        is_settled = (
            _spread(step[:, 1]) < _SETTLED * max(_spread(p), _LEAST_SPREAD)
            and _spread(step[:, 0]) < 0.01
        )
        if (is_settled and not (is_cold and not k)) or k == _MOST_PASSES - 1:
            break
        trial = _corrected(state, xi)
        J = window.errors(trial)
    values, axes = np.linalg.eigh(information)
    kept = values > 1e-12 * values[-1]
    roots, axes = np.sqrt(values[kept]), axes[:, kept].T
    seen = Observation(axes @ evidence / roots, roots[:, None] * axes @ J, np.eye(len(roots)))
    return Verdict(seen, fits, misfit)


def _is_cold(p: np.ndarray, P_poses: np.ndarray) -> bool:
    """Whether not even the direction of travel is known."""
    ends = P_poses[3:6] - P_poses[-3:]
    return np.trace(ends[:, 3:6] - ends[:, -3:]) > max(np.sum((p[-1] - p[0]) ** 2), 0.1**2)


def _surprises(found: Constraints, so_far: np.ndarray, P: np.ndarray, sigma: float) -> np.ndarray:
    H = np.ascontiguousarray(found.H)
    z = (found.residual + H @ so_far)[..., None]
    S = (H.reshape(-1, len(P)) @ P).reshape(H.shape) @ H.transpose(0, 2, 1)
    return np.sum(z * np.linalg.solve(S + sigma**2 * np.eye(H.shape[1]), z), axis=(1, 2))


def _post_fit(found: Constraints, sigma: float) -> np.ndarray:
    return np.sum(found.residual**2, axis=1) / (sigma**2 * _quantile(found.freedom, 0.0))


def _quantile(freedom: np.ndarray, deviations: float) -> np.ndarray:
    """Of χ², by Wilson and Hilferty."""
    freedom = np.maximum(freedom, 1)
    variance = 2.0 / (9.0 * freedom)
    return freedom * (1.0 - variance + deviations * np.sqrt(variance)) ** 3


def _spread(vectors: np.ndarray) -> float:
    return float(np.sqrt(vectors.var(axis=0).sum()))


def _corrected(state: State, xi: np.ndarray) -> State:
    copies = {
        name: getattr(state, name).copy() for name in ("rotations", "vectors", "P", "correction")
    }
    trial = state._replace(**copies)
    trial.correction[: len(xi)] = xi
    apply_correction(trial)
    return trial
