"""Smooth curves and rotations, vectorised over time, which is the first axis."""

import numpy as np
from numpy.typing import ArrayLike

X, Y, Z = np.eye(3)


def smoothstep(x: np.ndarray) -> np.ndarray:
    """Rises from 0 to 1 as ``x`` does, with zero velocity and acceleration at both ends."""
    x = np.clip(x, 0, 1)
    return x**3 * (10 - 15 * x + 6 * x * x)


def smoothstep_integral(x: np.ndarray) -> np.ndarray:
    inside = np.clip(x, 0, 1)
    return inside**4 * (2.5 - 3 * inside + inside * inside) + np.maximum(x - 1, 0)


def ease(t: np.ndarray, knots: np.ndarray, values: np.ndarray) -> np.ndarray:
    """A smooth curve that stops at each of ``values`` at the corresponding time in ``knots``."""
    values = values.reshape(knots.size, *values.shape[knots.ndim :])
    place = np.interp(t, knots.ravel(), np.arange(knots.size))
    before = np.minimum(place.astype(int), knots.size - 2)
    change = values[before + 1] - values[before]
    return values[before] + (smoothstep(place - before) * change.T).T


def about(axis: np.ndarray, angle: ArrayLike) -> np.ndarray:
    """Rotation matrices about one unit axis."""
    K = np.cross(np.eye(3), axis)
    angle = np.asarray(angle)[..., None, None]
    return np.eye(3) + np.sin(angle) * K + (1 - np.cos(angle)) * (K @ K)


def small_rotation(R_from: np.ndarray, R_to: np.ndarray) -> np.ndarray:
    """The rotation vector from one attitude to a nearby one, in the world frame."""
    return np.cross(R_from, R_to, axis=-2).sum(axis=-1) / 2
