"""The update (eq. 19, 29), three rows at a time.

Call `observe` for each measurement of one instant, then `apply_correction`. The result is that of
one stacked update, with no matrix larger than 3×3 to invert. Observations are written in the
right-invariant error whatever the form: the gain is the same in any coordinates.
"""

from inekf_ros.core.form import QUATERNION, RIGHT, ROBOT_QUATERNION
from inekf_ros.core.state import ATTITUDE, COLUMN, PARAMETER, ROTATION, State, vector
from inekf_ros.kernels import blocks
from inekf_ros.kernels.jit import kernel
from inekf_ros.kernels.small import Mat, Vec, cross, dot, eye, get, put, skew, whitener
from inekf_ros.lie import so3

NOTHING = -1


@kernel
def observe(state: State, plus: int, minus: int, z: Vec, N: Mat) -> float:
    """Take in z = ξ[plus] - ξ[minus] + noise of covariance N. ``minus`` may be NOTHING.

    Returns the normalised innovation squared.
    """
    P, W = state.P, state.scratch
    L_inverse = whitener(covariance_of(state, plus, minus) + N)
    blocks.fill(W, 0.0)  # becomes L⁻¹ H P, so that K H P = Wᵀ W
    blocks.add_rows(W, 0, L_inverse, P, plus)
    innovation = z - _gathered(state, plus)
    if minus != NOTHING:
        blocks.add_rows(W, 0, -L_inverse, P, minus)
        innovation = innovation + _gathered(state, minus)
    whitened = L_inverse @ innovation
    blocks.add_mixed_rows(state.correction, whitened, W)
    blocks.add_gram(P, -1.0, W)
    return dot(whitened, whitened)


@kernel
def covariance_of(state: State, plus: int, minus: int) -> Mat:
    """H P Hᵀ."""
    P = state.P
    if minus == NOTHING:
        return blocks.block(P, plus, plus)
    between = blocks.block(P, plus, minus)
    return (blocks.block(P, plus, plus) - between) + (blocks.block(P, minus, minus) - between.T)


@kernel
def apply_correction(state: State) -> None:
    """After right-invariant observations, such as the legs', or those invariant in neither way."""
    _apply(state, state.form.error_for_right)


@kernel
def apply_left_correction(state: State) -> None:
    """After left-invariant observations, such as a position in the world (eq. 35)."""
    _apply(state, state.form.error_for_left)


@kernel
def _apply(state: State, error: int) -> None:
    """X ← exp(ξ) X, with the exponential of SE_K(3) (eq. 66). That is also X exp(Ad⁻¹ ξ)."""
    phi = _gathered(state, ATTITUDE)
    c = so3.series(phi)
    gamma0, gamma1 = so3.gamma(0, phi, c), so3.gamma(1, phi, c)
    if error != RIGHT:
        _keep_own_covariance(state, error, gamma0, gamma1)
    for index in range(len(state.kinds)):
        kind = state.kinds[index]
        if kind == COLUMN:
            put(state.vectors[index], _corrected(state, index, error, gamma0, gamma1))
        elif kind == ROTATION:
            turn = gamma0 if index == ATTITUDE else so3.exp(_gathered(state, index))
            put(state.rotations[index], turn @ get(state.rotations[index]))
        elif kind == PARAMETER:
            put(state.vectors[index], vector(state, index) + _gathered(state, index))
    blocks.fill(state.correction, 0.0)


@kernel
def _corrected(state: State, index: int, error: int, gamma0: Mat, gamma1: Mat) -> Vec:
    """A column of X. The quaternion filters add to it, in the world's frame or in the body's."""
    column, rho = vector(state, index), _gathered(state, index)
    if error == QUATERNION:
        return column + rho + cross(_gathered(state, ATTITUDE), column)
    return gamma0 @ column + (gamma0 if error == ROBOT_QUATERNION else gamma1) @ rho


@kernel
def _keep_own_covariance(state: State, error: int, gamma0: Mat, gamma1: Mat) -> None:
    """A filter keeps the covariance of its own error T(X) ξ while X jumps. So ξ ← T(X⁺)⁻¹ T(X) ξ.

    Each T is in belief.py. Attitude goes last, because the columns take from it.
    """
    P = state.P
    turning = eye(0.0) if error == QUATERNION else gamma0 - eye(1.0)
    for _ in range(2):
        for index in range(len(state.kinds) - 1, -1, -1):
            kind = state.kinds[index]
            if kind == COLUMN:
                blocks.add_rows(P, index, turning, P, index)
            if kind == COLUMN and error != ROBOT_QUATERNION:
                before = skew(vector(state, index))
                after = skew(_corrected(state, index, error, gamma0, gamma1))
                blocks.add_rows(P, index, after @ gamma0 - turning @ before - before, P, ATTITUDE)
            if kind == ROTATION and error != ROBOT_QUATERNION:
                blocks.add_rows(P, index, so3.exp(_gathered(state, index)) - eye(1.0), P, index)
        blocks.transpose(P, state.kinds)


@kernel
def _gathered(state: State, index: int) -> Vec:
    return get(state.correction[3 * index : 3 * index + 3])
