"""SE_K(3): a rotation and K vectors, as a square matrix of 3 + K rows (appendix B).

A tangent vector ξ is the rotation's three numbers, then three for each vector. These are the dense
forms, on NumPy arrays; the filter's steps use the same blocks from so3.py without building them.
"""

import numpy as np

from inekf_ros.kernels.small import skew
from inekf_ros.lie import so3


def element(R: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """The group element of a rotation matrix and K vectors, one in each row."""
    X = np.eye(3 + len(vectors))
    X[:3, :3], X[:3, 3:] = R, np.reshape(vectors, (-1, 3)).T
    return X


def inverse(X: np.ndarray) -> np.ndarray:
    R = X[:3, :3]
    return element(R.T, -X[:3, 3:].T @ R)


def exp(xi: np.ndarray) -> np.ndarray:
    """The exponential map (eq. 66)."""
    phi, parts = _split(xi)
    return element(so3.exp(phi), parts @ so3.gamma(1, phi, so3.series(phi)).T)


def log(X: np.ndarray) -> np.ndarray:
    """The inverse of `exp`, with a rotation angle of at most π."""
    phi = so3.log(X[:3, :3])
    return np.append(phi, X[:3, 3:].T @ so3.gamma1_inverse(phi).T)


def adjoint(X: np.ndarray) -> np.ndarray:
    """X exp(ξ) X⁻¹ = exp(Ad ξ) (eq. 63)."""
    R = X[:3, :3]
    return _triangular(R, [skew(column) @ R for column in X[:3, 3:].T])


def left_jacobian(xi: np.ndarray) -> np.ndarray:
    """exp(ξ + δ) = exp(J δ) exp(ξ), to first order in δ."""
    gamma1, below = _jacobian_blocks(xi)
    return _triangular(gamma1, below)


def left_jacobian_inverse(xi: np.ndarray) -> np.ndarray:
    """For a rotation angle below 2π."""
    J_inverse = so3.gamma1_inverse(_split(xi)[0])
    return _triangular(
        J_inverse, [-J_inverse @ block @ J_inverse for block in _jacobian_blocks(xi)[1]]
    )


def right_jacobian(xi: np.ndarray) -> np.ndarray:
    """exp(ξ + δ) = exp(ξ) exp(J δ), to first order in δ."""
    return left_jacobian(-np.asarray(xi))


def right_jacobian_inverse(xi: np.ndarray) -> np.ndarray:
    return left_jacobian_inverse(-np.asarray(xi))


def _split(xi: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    rows = np.asarray(xi, float).reshape(-1, 3)
    return rows[0], rows[1:]


def _jacobian_blocks(xi: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
    """The left Jacobian's diagonal block Γ1(φ), and the block below it for each vector ρ."""
    phi, parts = _split(xi)
    c = so3.series(phi)
    gamma1 = so3.gamma(1, phi, c)
    return gamma1, [
        so3.gamma_derivative(1, phi, c, rho) + skew(gamma1 @ rho) @ gamma1 for rho in parts
    ]


def _triangular(diagonal: np.ndarray, first_column: list[np.ndarray]) -> np.ndarray:
    matrix = np.kron(np.eye(1 + len(first_column)), diagonal)
    matrix[3:, :3] = np.reshape(first_column, (-1, 3))
    return matrix
