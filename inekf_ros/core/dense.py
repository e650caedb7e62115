"""The core's operations for models that are written in NumPy, with any number of rows.

Such a model builds a dense Jacobian from `error` and `ordinary_error`, term by term as its equation
is written. The functions here split that matrix into its non-zero 3×3 blocks, and pass those to the
same `update` and `augment` that the legs use.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import lapack

from inekf_ros.core import augmentation, correction
from inekf_ros.core.layout import ATTITUDE
from inekf_ros.core.state import COLUMN, ROTATION, State, set_vector, vector
from inekf_ros.core.update import Measurement
from inekf_ros.core.update import update as update_three_rows
from inekf_ros.kernels.jit import compiled
from inekf_ros.kernels.small import eye, get, skew

# An outlier gate multiplies P by this, since on real data the error exceeds the covariance.
GATE_INFLATION = 4.0
# By degrees of freedom, the χ² that is exceeded with a probability of 10⁻⁴.
CHI2_GATE = 0.0, 15.1, 18.4, 21.1, 23.5, 25.7, 27.9


class DenseMeasurement(NamedTuple):
    """residual = H ξ + noise of the positive definite covariance N."""

    residual: np.ndarray
    H: np.ndarray
    N: np.ndarray

    def rows(self, kept: np.ndarray | slice) -> "DenseMeasurement":
        """The measurement with only these rows, given as a mask or a slice."""
        return DenseMeasurement(self.residual[kept], self.H[kept], self.N[kept][:, kept])


def covariance(state: State) -> np.ndarray:
    """P, as a view that cannot be written."""
    P = _square(state)
    P.flags.writeable = False
    return P


def span(state: State, block: int) -> slice:
    """The rows of a block."""
    return slice(block, block + state.widths[block])


def error(state: State, block: int) -> np.ndarray:
    """The Jacobian of a block's error ξ[block] with respect to ξ: rows of the identity."""
    return _identity(len(state.P))[span(state, block)]


def ordinary_error(state: State, block: int) -> np.ndarray:
    """The Jacobian of truth minus estimate, for a column x of X: ξ[block] - x× ξθ (eq. 33)."""
    J = error(state, block).copy()
    J[:, ATTITUDE : ATTITUDE + 3] = skew(vector(state, block)).T
    return J


def pending_correction(state: State) -> np.ndarray:
    """The estimate of ξ from the updates since the last `apply_correction`, as a view."""
    return state.correction[: len(state.P)]


def innovation(state: State, measurement: DenseMeasurement) -> np.ndarray:
    """The residual, minus the part that the pending correction explains."""
    return measurement.residual - measurement.H @ pending_correction(state)


def update(state: State, measurement: DenseMeasurement) -> None:
    """Whiten the rows, which makes them independent, and update with three at a time."""
    residual, H, N = measurement
    if not len(H):
        return
    L_inverse, padded_rows = _whitener(N), -(-len(H) // 3) * 3
    whitened_residual, whitened_H = np.zeros(padded_rows), np.zeros((padded_rows, len(state.P)))
    whitened_residual[: len(H)], whitened_H[: len(H)] = L_inverse @ residual, L_inverse @ H
    triples, blocks, jacobians = _non_zero_blocks(whitened_H)
    bounds = triples.searchsorted(np.arange(padded_rows // 3 + 1))
    arrays = state.P, state.correction, state.HP, state.W
    _update_whitened(*arrays, whitened_residual, bounds, blocks, jacobians)


def apply_correction(state: State, is_left_invariant: bool = False) -> None:
    """As the functions of correction.py, but compiled, which is ten times faster."""
    _apply_correction(is_left_invariant, *state)


def augment(state: State, block: int, kind: int, J: np.ndarray, N: np.ndarray) -> None:
    """ξ[block] ← J ξ + noise of covariance N (eq. 32). The caller sets the block's mean."""
    _, sources, jacobians = _non_zero_blocks(J)
    if not len(sources):
        sources, jacobians = np.array([block]), np.zeros((1, 3, 3))
    augmentation.augment(state, block, kind, sources.tolist(), list(jacobians), N)


def augment_point(
    state: State, block: int, point: np.ndarray, J: np.ndarray, N: np.ndarray
) -> None:
    """Add a point in the world frame, whose ordinary error is J ξ + noise of covariance N."""
    set_vector(state, block, point)
    augment(state, block, COLUMN, J + skew(point) @ error(state, ATTITUDE), N)


def augment_rotation(state: State, block: int, R: np.ndarray, J: np.ndarray, N: np.ndarray) -> None:
    """Add a rotation into the world frame, whose error is J ξ + noise of covariance N."""
    state.rotations[block] = R
    augment(state, block, ROTATION, J, N)


def inflate(state: State, J: np.ndarray, N: np.ndarray) -> None:
    """Add process noise of covariance N along the rows of J: P += Jᵀ N J."""
    _square(state)[:] += J.T @ N @ J


def replace_marginal(
    state: State, rows: slice, information: np.ndarray, step: np.ndarray, marginal: np.ndarray
) -> None:
    """Move the mean of ξ[rows] by ``step``, and give it the covariance ``marginal``.

    The other rows keep their conditional distribution. ``information`` is the inverse of the
    marginal covariance before the change.
    """
    P = _square(state)
    regression = P[:, rows] @ information
    state.correction[: len(P)] += regression @ step
    P += regression @ (marginal - P[rows, rows]) @ regression.T


def compile_kernels(state: State) -> None:
    """Compile now, so that the first measurement does not wait for it. The state is unchanged."""
    size = len(state.P)
    update(state, DenseMeasurement(np.zeros(1), np.zeros((1, size)), np.eye(1)))
    apply_correction(state)


class _Arrays(NamedTuple):
    """The part of a `State` that an update uses. Compiled code takes it far faster from Python."""

    P: np.ndarray
    correction: np.ndarray
    HP: np.ndarray
    W: np.ndarray


@compiled
def _update_whitened(
    P: np.ndarray,
    correction: np.ndarray,
    HP: np.ndarray,
    W: np.ndarray,
    residual: np.ndarray,
    bounds: np.ndarray,
    blocks: np.ndarray,
    jacobians: np.ndarray,
) -> None:
    """The k-th three rows have the blocks from ``bounds[k]`` up to ``bounds[k + 1]``."""
    state = _Arrays(P, correction, HP, W)
    for k in range(len(bounds) - 1):
        first, end = bounds[k], bounds[k + 1]
        if first < end:
            z = get(residual[3 * k : 3 * k + 3])
            rows = Measurement(z, blocks[first:end], jacobians[first:end], eye(1.0))  # type: ignore[arg-type]
            update_three_rows(state, rows)  # type: ignore[arg-type]


@compiled
def _apply_correction(is_left_invariant: bool, *fields: Any) -> None:
    """numba takes a `State` from Python far faster as its fields than as a tuple."""
    if is_left_invariant:
        correction.apply_left_correction(State(*fields))
    else:
        correction.apply_correction(State(*fields))


def _whitener(N: np.ndarray) -> np.ndarray:
    """L⁻¹ for N = L Lᵀ. For small matrices, LAPACK is several times faster without `np.linalg`."""
    L, failed = lapack.dpotrf(N, lower=True)
    if failed:
        raise np.linalg.LinAlgError("A measurement's covariance is not positive definite.")
    return lapack.dtrtri(L, lower=True)[0]


def _non_zero_blocks(H: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each non-zero 3×3 block of H: its row index over 3, its first column and its values."""
    tiles = H.reshape(len(H) // 3, 3, H.shape[1] // 3, 3).swapaxes(1, 2)
    triples, columns = np.nonzero(tiles.any(axis=(2, 3)))
    return triples, 3 * columns, np.ascontiguousarray(tiles[triples, columns])


def _square(state: State) -> np.ndarray:
    return state.P[:, : len(state.P)]


@cache
def _identity(size: int) -> np.ndarray:
    identity = np.eye(size)
    identity.flags.writeable = False
    return identity
