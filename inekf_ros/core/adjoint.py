"""The smoother's block of the state, which sums up the filter's work since the last keyframe.

It is a clone of the error ξ at that keyframe, multiplied by P⁻¹. So its cross-covariance with ξ
starts as I, and no model has to know of it. The ordinary operations then leave in it the terms of
the modified Bryson-Frazier smoother (docs/smoother.md):

    cross-covariance  Ψ = Π (I - K H) Φ
    mean              λ = Σ Ψᵀ Hᵀ S⁻¹ (r - H ξ̂)
    own covariance   -Λ = -Σ Ψᵀ Hᵀ S⁻¹ H Ψ, since it starts at zero
"""

import numpy as np

from inekf_ros.core.layout import Layout
from inekf_ros.core.state import ADJOINT, UNUSED, State
from inekf_ros.kernels import blocks
from inekf_ros.kernels.jit import kernel


def add_block(layout: Layout) -> int:
    """Call it after all other blocks are added. Its first row is also its width."""
    return layout.add("adjoint", sum(block.width for block in layout.blocks))


@kernel
def take_keyframe(state: State, block: int, P: np.ndarray, values: np.ndarray) -> None:
    """Copy the state into ``P`` and ``values``, and start anew with Ψ = I, λ = 0 and Λ = 0."""
    blocks.copy_corner(P, state.P)
    blocks.copy(values, state.values)
    blocks.fill(state.HP, 0.0)
    for row in range(block):
        blocks.put_row_and_column(state.P, block + row, state.HP[0])
        is_used = state.kinds[row] != UNUSED
        state.kinds[block + row], state.values[block + row] = ADJOINT * is_used, 0.0
        state.P[row, block + row] = state.P[block + row, row] = 1.0 * is_used
