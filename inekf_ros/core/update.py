"""The measurement update (eq. 19, 29). Every sensor's measurement goes through `update`.

Call it for each measurement of one instant, then `correction.apply_correction`. The result equals
that of one stacked update, and no matrix larger than 3×3 is inverted. Jacobians are written for
the right-invariant error in every form of the filter, since the gain is the same in any
coordinates.
"""

from collections.abc import Sequence
from typing import NamedTuple

from inekf_ros.core.state import State
from inekf_ros.kernels import blocks
from inekf_ros.kernels.jit import kernel
from inekf_ros.kernels.small import Mat, Vec, dot, get, whitener


class Measurement(NamedTuple):
    """residual = Σ jacobians[k] ξ[blocks[k]] + noise.

    Each Jacobian is 3×3. For a block of fewer than three rows, its last columns are zero. A wider
    block is listed once for each three rows. A measurement of fewer than three rows has zeros in
    the other rows of its residual and Jacobians, and ones on that part of its noise's diagonal.
    """

    residual: Vec
    blocks: Sequence[int]
    jacobians: Sequence[Mat]
    noise: Mat  # covariance


@kernel
def update(state: State, measurement: Measurement) -> float:
    """Reduce P, and add K times the innovation to the pending correction.

    Returns the normalised innovation squared (NIS).
    """
    innovation = measurement.residual
    for k in range(len(measurement.blocks)):
        innovation = innovation - get(measurement.jacobians[k]) @ pending(
            state, measurement.blocks[k]
        )
    S = project(state, measurement.blocks, measurement.jacobians) + measurement.noise
    L_inverse = whitener(S)
    # With W = L⁻¹ H P, the gain is K = Wᵀ L⁻¹, and K H P = Wᵀ W.
    blocks.fill(state.W, 0.0)
    blocks.add_rows(state.W, 0, L_inverse, state.HP, 0)
    whitened = L_inverse @ innovation
    blocks.add_mixed_rows(state.correction, whitened, state.W)
    blocks.add_gram(state.P, -1.0, state.W)
    return dot(whitened, whitened)


@kernel
def update_partially(state: State, row: int, variance_before: float, share: float) -> None:
    """Keep only a share of what the pending updates say of one parameter.

    With a share of 0 the parameter is considered, as in a Schmidt filter, and not estimated.
    """
    state.correction[row] *= share
    state.P[row, row] += (1.0 - share) ** 2 * (variance_before - state.P[row, row])


@kernel
def project(state: State, of: Sequence[int], jacobians: Sequence[Mat]) -> Mat:
    """H P Hᵀ, for H with these Jacobians in these blocks. It leaves H P in `State.HP`."""
    blocks.fill(state.HP, 0.0)
    for k in range(len(of)):
        blocks.add_rows(state.HP, 0, get(jacobians[k]), state.P, of[k])
    HPH = blocks.block(state.HP, 0, of[0]) @ get(jacobians[0]).T
    for k in range(1, len(of)):
        HPH = HPH + blocks.block(state.HP, 0, of[k]) @ get(jacobians[k]).T
    return HPH


@kernel
def pending(state: State, block: int) -> Vec:
    """Three rows of the correction that is not yet applied."""
    return get(state.correction[block : block + 3])
