"""Rotations for many instants at once, in plain NumPy. The leading axes broadcast."""

import numpy as np
from scipy.spatial.transform import Rotation


def exp(rotation_vectors: np.ndarray) -> np.ndarray:
    """The rotation matrices (..., 3, 3) of rotation vectors (..., 3), in radians."""
    matrices = Rotation.from_rotvec(rotation_vectors.reshape(-1, 3)).as_matrix()
    return matrices.reshape(*rotation_vectors.shape, 3)


def skew(vectors: np.ndarray) -> np.ndarray:
    """The matrices (..., 3, 3) of the cross products with vectors (..., 3)."""
    return np.cross(np.eye(3), vectors[..., None, :])


def rotate(R: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """R v."""
    return np.einsum("...ij,...j->...i", R, vectors)


def unrotate(R: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Rᵀ v."""
    return np.einsum("...ji,...j->...i", R, vectors)
