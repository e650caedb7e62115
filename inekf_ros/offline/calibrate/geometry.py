"""Rotations and vectors, for arrays with any leading axes."""

import numpy as np

_GENERATORS = np.cross(np.eye(3), np.eye(3)[:, None]).reshape(3, 9)


def hat(vectors: np.ndarray) -> np.ndarray:
    """The matrices that take the cross product with these."""
    return (vectors @ _GENERATORS).reshape(*vectors.shape, 3)


def exp(phi: np.ndarray) -> np.ndarray:
    K, turns = hat(phi), np.linalg.norm(phi, axis=-1)[..., None, None] / np.pi
    return np.eye(3) + np.sinc(turns) * K + np.sinc(turns / 2) ** 2 / 2 * (K @ K)


def left_jacobian(phi: np.ndarray) -> np.ndarray:
    """Of `exp`, by its series, for angles well below 1 rad."""
    K = hat(phi)
    return np.eye(3) + K / 2 + K @ K / 6


def log(R: np.ndarray) -> np.ndarray:
    """The rotation vector, for angles below π."""
    sine = (R[..., [2, 0, 1], [1, 2, 0]] - R[..., [1, 2, 0], [2, 0, 1]]) / 2
    angle = np.arctan2(np.linalg.norm(sine, axis=-1), (np.einsum("...ii", R) - 1) / 2)
    return sine / np.sinc(angle / np.pi)[..., None]


def inverse_left_jacobian(phi: np.ndarray) -> np.ndarray:
    """By its series, for angles up to the 1 rad or so that a fast wheel turns in a step."""
    K = hat(phi)
    return np.eye(3) - K / 2 + (1 / 12 + dot(phi, phi) / 720)[..., None, None] * (K @ K)


def outer(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return a[..., :, None] * b[..., None, :]


def transposed(matrices: np.ndarray) -> np.ndarray:
    return matrices.swapaxes(-1, -2)


def apply(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return np.einsum("...ij,...j->...i", matrices, vectors)


def dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("...i,...i->...", a, b)
