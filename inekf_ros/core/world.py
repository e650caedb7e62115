"""Changes of the world frame. Yaw and position are unobservable, so they are ours to choose."""

import numpy as np

from inekf_ros.core.state import (
    ATTITUDE,
    COLUMN,
    POSITION,
    ROTATION,
    VELOCITY,
    State,
    attitude,
    vector,
)
from inekf_ros.kernels import blocks
from inekf_ros.kernels.jit import kernel
from inekf_ros.kernels.small import Mat, Vec, diagonal, eye, get, norm, put, skew
from inekf_ros.lie import so3

_FURTHEST_FROM_ORIGIN = 20.0  # m
_DEFINED_VARIANCE = 1e-9  # keeps P positive in the directions that are exact by definition


@kernel
def tidy(state: State) -> None:
    """Undo rounding, and keep it small. Once in a hundred steps is enough."""
    blocks.symmetrize(state.P)
    put(state.rotations[ATTITUDE], so3.orthonormalized(attitude(state)))
    if norm(vector(state, POSITION)) > _FURTHEST_FROM_ORIGIN:
        move_origin(state, vector(state, POSITION))


@kernel
def move_origin(state: State, to: Vec) -> None:
    """The same estimate about another origin. Terms of P grow with the distance from it."""
    put(state.origin, get(state.origin) + to)
    for index in range(len(state.kinds)):
        if _is_place(state, index):
            put(state.vectors[index], vector(state, index) - to)
            _mix_errors(state, index, -skew(to), ATTITUDE)


@kernel
def define_world(state: State, at: Vec, yaw: float) -> None:
    """Make ``at``, a point fixed to the body, the origin and ``yaw`` the heading, without error."""
    move_origin(state, at)
    turn = so3.turned_about_z(eye(1.0), -yaw)
    # Backwards, because the slots take from position and attitude, which then take from themselves.
    for index in range(len(state.kinds) - 1, -1, -1):
        kind = state.kinds[index]
        if kind == ROTATION:
            put(state.rotations[index], turn @ get(state.rotations[index]))
            _mix_errors(state, index, diagonal(0.0, 0.0, -1.0), ATTITUDE)
        elif kind == COLUMN:
            put(state.vectors[index], turn @ vector(state, index))
            if index != VELOCITY:
                _mix_errors(state, index, eye(-1.0), POSITION)
        if kind in (ROTATION, COLUMN):
            _mix_errors(state, index, turn - eye(1.0), index)
    blocks.add_to_diagonal(state.P, POSITION, eye(_DEFINED_VARIANCE))
    blocks.add_to_diagonal(state.P, ATTITUDE, eye(_DEFINED_VARIANCE))


@kernel
def let_bygones_be(state: State) -> None:
    """Keep the doubt about the position, but let nothing learnt from now on move it back."""
    move_origin(state, vector(state, POSITION))
    doubt = blocks.block(state.P, POSITION, POSITION)
    for index in range(len(state.kinds) - 1, -1, -1):
        if _is_place(state, index):
            _mix_errors(state, index, eye(-1.0), POSITION)
    for i in range(len(state.kinds)):
        for j in range(len(state.kinds)):
            if _is_place(state, i) and _is_place(state, j):
                blocks.put_block(state.P, i, j, blocks.block(state.P, i, j) + doubt)


@kernel
def _is_place(state: State, index: int) -> bool:
    return state.kinds[index] == COLUMN and index != VELOCITY


@kernel
def _mix_errors(state: State, target: int, M: Mat, source: int) -> None:
    """ξ[target] += M ξ[source]."""
    for _ in range(2):
        blocks.add_rows(state.P, target, M, state.P, source)
        blocks.transpose(state.P, state.kinds)


def covariance_in_odom(state: State) -> np.ndarray:
    """P as it would be had the origin never moved."""
    size = len(state.P)
    adjoint = np.eye(size)
    for index in range(len(state.kinds)):
        if _is_place(state, index):
            blocks.put_block(adjoint, index, ATTITUDE, skew(state.origin))
    P = adjoint @ state.P[:, :size] @ adjoint.T
    return 0.5 * (P + P.T)
