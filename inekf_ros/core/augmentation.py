"""Adding blocks to the state, and marginalising them (section 8).

To augment the state with a block that is in use marginalises what that block held.
"""

from collections.abc import Sequence

from inekf_ros.core.layout import ATTITUDE, POSITION
from inekf_ros.core.state import COLUMN, PARAMETER, ROTATION, UNUSED, State, set_vector
from inekf_ros.core.update import project
from inekf_ros.kernels import blocks
from inekf_ros.kernels.jit import kernel
from inekf_ros.kernels.small import Mat, Vec, eye, put


@kernel
def augment(
    state: State, block: int, kind: int, sources: Sequence[int], jacobians: Sequence[Mat], N: Mat
) -> None:
    """ξ[block] ← Σ jacobians[k] ξ[sources[k]] + noise of covariance N (eq. 32).

    The block has three rows, and may be among the sources. The caller sets its mean.
    """
    own = project(state, sources, jacobians) + N
    for k in range(3):
        state.kinds[block + k] = kind
        blocks.put_row_and_column(state.P, block + k, state.HP[k])
    blocks.put_block(state.P, block, block, 0.5 * (own + own.T))


@kernel
def augment_point(state: State, block: int, point_world: Vec, N: Mat) -> None:
    """A point that was measured from the body, with the noise N in the world's axes."""
    set_vector(state, block, point_world)
    augment(state, block, COLUMN, (POSITION,), (eye(1.0),), N)


@kernel
def augment_rotation(state: State, block: int, R_world: Mat, N: Mat) -> None:
    """Likewise for a rotation."""
    put(state.rotations[block], R_world)
    augment(state, block, ROTATION, (ATTITUDE,), (eye(1.0),), N)


@kernel
def augment_parameter(state: State, block: int, value: float, sigma: float) -> None:
    """A parameter of any width. Each of its rows has this prior, independently of all else."""
    marginalise(state, block)
    for row in range(block, block + state.widths[block]):
        state.kinds[row], state.values[row], state.P[row, row] = PARAMETER, value, sigma**2


@kernel
def marginalise(state: State, block: int) -> None:
    """Eq. 30."""
    blocks.fill(state.HP, 0.0)
    for row in range(block, block + state.widths[block]):
        state.kinds[row] = UNUSED
        blocks.put_row_and_column(state.P, row, state.HP[0])
