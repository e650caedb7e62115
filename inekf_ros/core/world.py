"""Changes of the world frame. Yaw and position are unobservable, so they can be chosen freely."""

from collections.abc import Collection

import numpy as np

from inekf_ros.core.layout import ATTITUDE, POSITION, VELOCITY
from inekf_ros.core.state import COLUMN, ROTATION, State, attitude, set_vector, vector
from inekf_ros.kernels import blocks
from inekf_ros.kernels.jit import kernel
from inekf_ros.kernels.small import Mat, Vec, diagonal, eye, get, norm, put, skew
from inekf_ros.lie import so3

_FURTHEST_FROM_ORIGIN = 20.0  # m; terms of P, and their rounding, grow with this distance
_DEFINED_VARIANCE = 1e-9  # m² and rad²; keeps P positive where it is zero by definition


@kernel
def renormalise(state: State) -> None:
    """Make P symmetric and R orthonormal, and keep the origin near. Once in 100 steps is enough."""
    blocks.symmetrize(state.P)
    put(state.rotations[ATTITUDE], so3.orthonormalized(attitude(state)))
    if norm(vector(state, POSITION)) > _FURTHEST_FROM_ORIGIN:
        move_origin(state, vector(state, POSITION))


@kernel
def move_origin(state: State, to: Vec) -> None:
    """Express the same estimate about another origin."""
    put(state.origin, get(state.origin) + to)
    for block in state.blocks:
        if _is_point(state, block):
            set_vector(state, block, vector(state, block) - to)
            _add_error(state, block, -skew(to), ATTITUDE)


@kernel
def define_world(state: State, at: Vec, yaw: float) -> None:
    """Make ``at``, a point fixed to the body, the origin and ``yaw`` the heading, without error."""
    move_origin(state, at)
    turn = so3.turned_about_z(eye(1.0), -yaw)
    # Backwards, because the other blocks need the position's and attitude's errors as they were.
    for k in range(len(state.blocks) - 1, -1, -1):
        block = state.blocks[k]
        kind = state.kinds[block]
        if kind == ROTATION:
            put(state.rotations[block], turn @ get(state.rotations[block]))
            _add_error(state, block, diagonal(0.0, 0.0, -1.0), ATTITUDE)
        elif kind == COLUMN:
            set_vector(state, block, turn @ vector(state, block))
            if block != VELOCITY:
                _add_error(state, block, eye(-1.0), POSITION)
        if kind == ROTATION or kind == COLUMN:  # noqa: SIM109  (quicker to compile than `in`)
            _add_error(state, block, turn - eye(1.0), block)
    blocks.add_to_diagonal(state.P, POSITION, eye(_DEFINED_VARIANCE))
    blocks.add_to_diagonal(state.P, ATTITUDE, eye(_DEFINED_VARIANCE))


@kernel
def decorrelate_position(state: State) -> None:
    """Keep the position's variance, but let no later measurement correct its error so far."""
    move_origin(state, vector(state, POSITION))
    variance = blocks.block(state.P, POSITION, POSITION)
    for k in range(len(state.blocks) - 1, -1, -1):
        if _is_point(state, state.blocks[k]):
            _add_error(state, state.blocks[k], eye(-1.0), POSITION)
    for i in state.blocks:
        for j in state.blocks:
            if _is_point(state, i) and _is_point(state, j):
                blocks.put_block(state.P, i, j, blocks.block(state.P, i, j) + variance)


def rotate_world(state: State, turn: np.ndarray, directions: Collection[int]) -> None:
    """Rotate all that is in the world about its z, with the parameters that are ``directions``."""
    rows = []
    for block in state.blocks.tolist():
        if state.kinds[block] == ROTATION:
            state.rotations[block] = turn @ state.rotations[block]
        elif state.kinds[block] == COLUMN or block in directions:
            set_vector(state, block, turn @ vector(state, block))
        else:
            continue
        rows.append((block, block + 1, block + 2))
    triples, P = np.array(rows), state.P[:, : len(state.P)]
    for side in (P, P.T):
        side[triples] = turn @ side[triples]


def covariance_in_odom(state: State) -> np.ndarray:
    """P as it would be had the origin never moved."""
    size = len(state.P)
    adjoint = np.eye(size)
    for block in state.blocks:
        if _is_point(state, block):
            blocks.put_block(adjoint, block, ATTITUDE, skew(state.origin))
    P = adjoint @ state.P[:, :size] @ adjoint.T
    return 0.5 * (P + P.T)


@kernel
def _is_point(state: State, block: int) -> bool:
    return state.kinds[block] == COLUMN and block != VELOCITY


@kernel
def _add_error(state: State, target: int, M: Mat, source: int) -> None:
    """ξ[target] += M ξ[source]."""
    for _ in range(2):
        blocks.add_rows(state.P, target, M, state.P, source)
        blocks.transpose(state.P, state.kinds)
