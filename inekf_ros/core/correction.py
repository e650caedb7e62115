"""The right-invariant update (eq. 19, 29), three rows at a time.

Call `observe` for each measurement of one instant, then `apply_correction`. The result is that of
one stacked update, with no matrix larger than 3×3 to invert.
"""

from inekf_ros.core.state import ATTITUDE, COLUMN, PARAMETER, ROTATION, State, vector
from inekf_ros.kernels import blocks
from inekf_ros.kernels.jit import kernel
from inekf_ros.kernels.small import Mat, Vec, get, put, whitener
from inekf_ros.lie import so3

NOTHING = -1


@kernel
def observe(state: State, plus: int, minus: int, z: Vec, N: Mat) -> None:
    """Take in z = ξ[plus] - ξ[minus] + noise of covariance N. ``minus`` may be NOTHING."""
    P, W = state.P, state.scratch
    L_inverse = whitener(covariance_of(state, plus, minus) + N)
    blocks.fill(W, 0.0)  # becomes L⁻¹ H P, so that K H P = Wᵀ W
    blocks.add_rows(W, 0, L_inverse, P, plus)
    innovation = z - _gathered(state, plus)
    if minus != NOTHING:
        blocks.add_rows(W, 0, -L_inverse, P, minus)
        innovation = innovation + _gathered(state, minus)
    blocks.add_mixed_rows(state.correction, L_inverse @ innovation, W)
    blocks.add_gram(P, -1.0, W)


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
    """X ← exp(ξ) X, with the exponential of SE_K(3) (eq. 66)."""
    phi = _gathered(state, ATTITUDE)
    c = so3.series(phi)
    gamma0, gamma1 = so3.gamma(0, phi, c), so3.gamma(1, phi, c)
    for index in range(len(state.kinds)):
        kind = state.kinds[index]
        if kind == COLUMN:
            moved = gamma0 @ vector(state, index) + gamma1 @ _gathered(state, index)
            put(state.vectors[index], moved)
        elif kind == ROTATION:
            turn = gamma0 if index == ATTITUDE else so3.exp(_gathered(state, index))
            put(state.rotations[index], turn @ get(state.rotations[index]))
        elif kind == PARAMETER:
            put(state.vectors[index], vector(state, index) + _gathered(state, index))
    blocks.fill(state.correction, 0.0)


@kernel
def _gathered(state: State, index: int) -> Vec:
    return get(state.correction[3 * index : 3 * index + 3])
