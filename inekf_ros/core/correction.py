"""Applies the correction that the updates of one instant have estimated to the state's mean."""

from inekf_ros.core.form import QUATERNION, RIGHT, ROBOT_QUATERNION
from inekf_ros.core.layout import ATTITUDE
from inekf_ros.core.state import COLUMN, ROTATION, UNUSED, State, set_vector, vector
from inekf_ros.core.update import pending
from inekf_ros.kernels import blocks
from inekf_ros.kernels.jit import kernel
from inekf_ros.kernels.small import Mat, Vec, cross, eye, get, put, skew
from inekf_ros.lie import so3


@kernel
def apply_correction(state: State) -> None:
    """After right-invariant measurements, such as the legs', or those invariant in neither way."""
    _apply(state, state.form.error_for_right)


@kernel
def apply_left_correction(state: State) -> None:
    """After left-invariant measurements, such as a position in the world (eq. 35)."""
    _apply(state, state.form.error_for_left)


@kernel
def _apply(state: State, error: int) -> None:
    """X ← exp(ξ) X, with the exponential of SE_K(3) (eq. 66). That is also X exp(Ad⁻¹ ξ)."""
    phi = pending(state, ATTITUDE)
    c = so3.series(phi)
    gamma0, gamma1 = so3.gamma(0, phi, c), so3.gamma(1, phi, c)
    if error != RIGHT:
        _reset_covariance(state, error, gamma0, gamma1)
    for block in state.blocks:
        kind = state.kinds[block]
        if kind == COLUMN:
            set_vector(state, block, _corrected(state, block, error, gamma0, gamma1))
        elif kind == ROTATION:
            turn = gamma0 if block == ATTITUDE else so3.exp(pending(state, block))
            put(state.rotations[block], turn @ get(state.rotations[block]))
        elif kind != UNUSED:
            for row in range(block, block + state.widths[block]):
                state.values[row] += state.correction[row]
    blocks.fill(state.correction, 0.0)


@kernel
def _corrected(state: State, block: int, error: int, gamma0: Mat, gamma1: Mat) -> Vec:
    """A column of X. The quaternion filters add to it, in the world's frame or in the body's."""
    column, rho = vector(state, block), pending(state, block)
    if error == QUATERNION:
        return column + rho + cross(pending(state, ATTITUDE), column)
    return gamma0 @ column + (gamma0 if error == ROBOT_QUATERNION else gamma1) @ rho


@kernel
def _reset_covariance(state: State, error: int, gamma0: Mat, gamma1: Mat) -> None:
    """A filter keeps the covariance of its own error T(X) ξ as X jumps. So ξ ← T(X⁺)⁻¹ T(X) ξ.

    Each T is in belief.py. The attitude goes last, because the columns' rows depend on its rows.
    """
    P = state.P
    turning = eye(0.0) if error == QUATERNION else gamma0 - eye(1.0)
    for _ in range(2):
        for k in range(len(state.blocks) - 1, -1, -1):
            block = state.blocks[k]
            kind = state.kinds[block]
            if kind == COLUMN:
                blocks.add_rows(P, block, turning, P, block)
            if kind == COLUMN and error != ROBOT_QUATERNION:
                before = skew(vector(state, block))
                after = skew(_corrected(state, block, error, gamma0, gamma1))
                blocks.add_rows(P, block, after @ gamma0 - turning @ before - before, P, ATTITUDE)
            if kind == ROTATION and error != ROBOT_QUATERNION:
                blocks.add_rows(P, block, so3.exp(pending(state, block)) - eye(1.0), P, block)
        blocks.transpose(P, state.kinds)
