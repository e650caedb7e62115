"""Smooth curves and rotations, for many instants at once. Time is the first axis."""

import numpy as np
from numpy.typing import ArrayLike

X, Y, Z = np.eye(3)


def smoothstep(x: np.ndarray) -> np.ndarray:
    """From 0 to 1 as ``x`` does, with no velocity or acceleration at either end."""
    x = np.clip(x, 0, 1)
    return x**3 * (10 - 15 * x + 6 * x * x)


def smoothstep_integral(x: np.ndarray) -> np.ndarray:
    inside = np.clip(x, 0, 1)
    return inside**4 * (2.5 - 3 * inside + inside * inside) + np.maximum(x - 1, 0)


def ease(t: np.ndarray, knots: np.ndarray, values: np.ndarray) -> np.ndarray:
    """A curve that comes to rest at each of ``values`` at the time in ``knots``."""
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


def rotate(R: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return np.einsum("...ij,...j->...i", R, vectors)


def unrotate(R: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return np.einsum("...ji,...j->...i", R, vectors)


def small_turn(R_from: np.ndarray, R_to: np.ndarray) -> np.ndarray:
    """The rotation vector between nearby attitudes, in the axes of the frame that they turn in."""
    return np.cross(R_from, R_to, axis=-2).sum(axis=-1) / 2
