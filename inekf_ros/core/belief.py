"""The state and its covariance in the coordinates of the chosen form (tables 2 and 3, eq. 21)."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from inekf_ros.core.form import LEFT, QUATERNION, ROBOT_QUATERNION
from inekf_ros.core.state import (
    ACCELEROMETER_BIAS,
    ATTITUDE,
    BLOCK_NAMES,
    COLUMN,
    FIRST_SLOT,
    GYROSCOPE_BIAS,
    PARAMETER,
    VELOCITY,
    State,
)
from inekf_ros.core.world import covariance_in_odom
from inekf_ros.lie import sek3


@dataclass(frozen=True, eq=False)
class Belief:
    """What a filter holds, as its form writes it. It is of the IMU, not of the base."""

    X: np.ndarray
    """In SE_K(3): the rotation, then a column for each vector in `labels`."""
    biases: np.ndarray
    """The gyroscope's, then the accelerometer's; empty for a filter that has none."""
    covariance: np.ndarray
    """Of the form's own error."""
    labels: tuple[str, ...]
    """One for each three rows of the covariance."""


def belief(state: State, points: Mapping[int, str]) -> Belief:
    """``points`` names the slots to show if they are taken. The others are marginalised out."""
    names = {**dict(enumerate(BLOCK_NAMES)), **points}
    columns, biases = _used(state, points)
    vectors = state.vectors[columns] + np.outer(np.not_equal(columns, VELOCITY), state.origin)
    X = sek3.element(state.rotations[ATTITUDE], vectors)
    order = [ATTITUDE, *columns, *biases]
    T = with_biases(_to_own_error(X, state.form.error), len(order))
    if state.form.robot_centric:
        X = sek3.inverse(X)
        T[: 3 + 3 * len(columns)] *= -1.0
    P = covariance_in_odom(state)[rows_and_columns(order)]
    labels = tuple(names[index] for index in order)
    return Belief(X, state.vectors[biases].ravel(), T @ P @ T.T, labels)


def to_ordinary_error(X: np.ndarray) -> np.ndarray:
    """From the right-invariant error to δθ about the world's axes, and differences (eq. 33)."""
    return sek3.adjoint(sek3.element(np.eye(3), -X[:3, 3:].T))


def with_biases(T: np.ndarray, blocks: int) -> np.ndarray:
    """The same map of so many blocks, which leaves the added ones as they are."""
    whole = np.eye(3 * blocks)
    whole[: len(T), : len(T)] = T
    return whole


def rows_and_columns(blocks: list[int]) -> tuple[np.ndarray, ...]:
    rows = (3 * np.array(blocks)[:, None] + np.arange(3)).ravel()
    return np.ix_(rows, rows)


def _used(state: State, points: Mapping[int, str]) -> tuple[list[int], list[int]]:
    columns = [k for k in (*range(FIRST_SLOT), *points) if state.kinds[k] == COLUMN]
    return columns, [k for k in (GYROSCOPE_BIAS, ACCELEROMETER_BIAS) if state.kinds[k] == PARAMETER]


def _to_own_error(X: np.ndarray, error: int) -> np.ndarray:
    """From the right-invariant error. The error of X⁻¹ is the negative of this."""
    R, T = X[:3, :3], np.eye(3 * len(X) - 6)
    if error == LEFT:
        T = sek3.adjoint(sek3.inverse(X))  # eq. 36
    elif error == QUATERNION:
        T = to_ordinary_error(X)
        T[:3, :3] = R.T
    elif error == ROBOT_QUATERNION:
        T[3:, 3:] = np.kron(np.eye(len(X) - 3), R.T)
    return T
