"""The state and its covariance in the coordinates of the chosen form (tables 2 and 3, eq. 21)."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from inekf_ros.core.form import LEFT, QUATERNION, ROBOT_QUATERNION
from inekf_ros.core.layout import (
    ACCELEROMETER_BIAS,
    ATTITUDE,
    GYROSCOPE_BIAS,
    IMU_BLOCKS,
    VELOCITY,
    Layout,
)
from inekf_ros.core.state import COLUMN, PARAMETER, State, vectors
from inekf_ros.core.world import covariance_in_odom
from inekf_ros.lie import sek3


@dataclass(frozen=True, eq=False)
class Belief:
    """A filter's state and covariance, in the coordinates of its form (`filter.error`).

    `Estimator.belief` and `Filter.belief` return one. It describes the IMU's frame, not the base's.
    """

    X: np.ndarray
    """The state as a matrix in SE_K(3): the rotation from the IMU to the world, then the columns
    that `labels` names, such as velocity (m/s), position (m) and feet (m), in the world frame.
    With `filter.centric: robot` it is the inverse of that matrix."""
    biases: np.ndarray
    """The gyroscope's bias (rad/s), then the accelerometer's (m/s²). Empty if there are none."""
    covariance: np.ndarray
    """The covariance of the form's own error: rotation (rad), the columns of X, then the biases.
    The truth is exp(ξ) X for the right-invariant error, and X exp(ξ) for the left-invariant."""
    labels: tuple[str, ...]
    """The name of each three rows of `covariance`."""


def belief(state: State, points: Mapping[int, str]) -> Belief:
    """With the IMU's blocks and those of ``points`` that are in use. The rest is marginalised."""
    names = {**{block.first_row: block.name for block in Layout().blocks}, **points}
    columns, biases = _blocks_in_use(state, points)
    in_odom = vectors(state, columns) + np.outer(np.not_equal(columns, VELOCITY), state.origin)
    X = sek3.element(state.rotations[ATTITUDE], in_odom)
    order = [ATTITUDE, *columns, *biases]
    T = with_biases(_to_own_error(X, state.form.error), len(order))
    if state.form.robot_centric:
        X = sek3.inverse(X)
        T[: 3 + 3 * len(columns)] *= -1.0
    P = covariance_in_odom(state)[rows_and_columns(order)]
    labels = tuple(names[index] for index in order)
    return Belief(X, vectors(state, biases).ravel(), T @ P @ T.T, labels)


def to_ordinary_error(X: np.ndarray) -> np.ndarray:
    """The map from the right-invariant error to the ordinary one (eq. 33).

    The ordinary error is a rotation δθ about the world's axes, and otherwise truth minus estimate.
    """
    return sek3.adjoint(sek3.element(np.eye(3), -X[:3, 3:].T))


def with_biases(T: np.ndarray, blocks: int) -> np.ndarray:
    """T, extended with the identity to ``blocks`` blocks of three rows."""
    whole = np.eye(3 * blocks)
    whole[: len(T), : len(T)] = T
    return whole


def rows_and_columns(blocks: list[int]) -> tuple[np.ndarray, ...]:
    rows = (np.array(blocks)[:, None] + np.arange(3)).ravel()
    return np.ix_(rows, rows)


def _blocks_in_use(state: State, points: Mapping[int, str]) -> tuple[list[int], list[int]]:
    columns = [k for k in (*IMU_BLOCKS, *points) if state.kinds[k] == COLUMN]
    return columns, [k for k in (GYROSCOPE_BIAS, ACCELEROMETER_BIAS) if state.kinds[k] == PARAMETER]


def _to_own_error(X: np.ndarray, error: int) -> np.ndarray:
    """The map from the right-invariant error to this one. For X⁻¹, it is negated."""
    R, T = X[:3, :3], np.eye(3 * len(X) - 6)
    if error == LEFT:
        T = sek3.adjoint(sek3.inverse(X))  # eq. 36
    elif error == QUATERNION:
        T = to_ordinary_error(X)
        T[:3, :3] = R.T
    elif error == ROBOT_QUATERNION:
        T[3:, 3:] = np.kron(np.eye(len(X) - 3), R.T)
    return T
