"""Adding points and rotations to the state, and removing them (section 8)."""

from inekf_ros.core.state import ATTITUDE, COLUMN, FREE, POSITION, ROTATION, State
from inekf_ros.kernels import blocks
from inekf_ros.kernels.jit import kernel
from inekf_ros.kernels.small import Mat, Vec, eye, put


@kernel
def add_point(state: State, slot: int, point_world: Vec, N: Mat) -> None:
    """Eq. 32: the new point's error is the position's, plus the noise N of its measurement."""
    state.kinds[slot] = COLUMN
    put(state.vectors[slot], point_world)
    _copy_error(state, slot, POSITION, N)


@kernel
def add_rotation(state: State, slot: int, R_world: Mat, N: Mat) -> None:
    state.kinds[slot] = ROTATION
    put(state.rotations[slot], R_world)
    _copy_error(state, slot, ATTITUDE, N)


@kernel
def remove(state: State, slot: int) -> None:
    """Eq. 30."""
    state.kinds[slot] = FREE
    for other in range(len(state.kinds)):
        blocks.put_block(state.P, slot, other, eye(0.0))
        blocks.put_block(state.P, other, slot, eye(0.0))


@kernel
def _copy_error(state: State, slot: int, source: int, N: Mat) -> None:
    P = state.P
    for other in range(len(state.kinds)):
        shared = blocks.block(P, source, other)
        blocks.put_block(P, slot, other, shared)
        blocks.put_block(P, other, slot, shared.T)
    blocks.put_block(P, slot, slot, blocks.block(P, source, source) + N)
