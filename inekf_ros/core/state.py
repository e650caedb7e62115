"""The state and its covariance, as a list of blocks of three errors each.

Attitude, velocity, position and any points form one element X of SE_K(3). Its error is
right-invariant: the truth is exp(ξ) X. The blocks after the biases are slots that a foot, or
anything else fixed in the world, takes and gives back. A free slot's rows of P are zero.
"""

from typing import NamedTuple

import numpy as np

from inekf_ros.config.schema import FilterConfig
from inekf_ros.core.form import Form, new_form
from inekf_ros.kernels import blocks
from inekf_ros.kernels.jit import kernel
from inekf_ros.kernels.small import Mat, Vec, eye, get, put, vec

ATTITUDE, VELOCITY, POSITION, GYROSCOPE_BIAS, ACCELEROMETER_BIAS, FIRST_SLOT = range(6)
BLOCK_NAMES = "attitude", "velocity", "position", "gyroscope_bias", "accelerometer_bias"

# What a block holds.
FREE = 0
COLUMN = 1  # of X, in `vectors`
ROTATION = 2  # in `rotations`; the truth is exp(ξ) R
PARAMETER = 3  # in `vectors`; the truth is that plus ξ


class State(NamedTuple):
    kinds: np.ndarray
    rotations: np.ndarray
    vectors: np.ndarray
    P: np.ndarray
    origin: np.ndarray  # of the filter's world frame, in odom
    correction: np.ndarray  # gathered by `observe`, and not yet applied
    scratch: np.ndarray  # one block row
    form: Form


def new_state(slots: int, form: Form | None = None) -> State:
    size = FIRST_SLOT + slots
    kinds = np.array([ROTATION, COLUMN, COLUMN, PARAMETER, PARAMETER] + [FREE] * slots)
    P = blocks.zeros(size, size)
    rotations = np.tile(np.eye(3), (size, 1, 1))
    scratch = blocks.zeros(1, size)
    form = new_form(FilterConfig()) if form is None else form
    return State(kinds, rotations, np.zeros((size, 3)), P, np.zeros(3), P[0].copy(), scratch, form)


@kernel
def attitude(state: State) -> Mat:
    """R_world_imu."""
    return get(state.rotations[ATTITUDE])


@kernel
def vector(state: State, index: int) -> Vec:
    return get(state.vectors[index])


@kernel
def start(state: State, R_world_imu: Mat, sigmas: tuple[float, ...]) -> None:
    """At rest at the origin, with one standard deviation for each block before the slots."""
    blocks.fill(state.P, 0.0)
    blocks.fill(state.vectors, 0.0)
    blocks.fill(state.correction, 0.0)
    put(state.origin, vec(0.0, 0.0, 0.0))
    put(state.rotations[ATTITUDE], R_world_imu)
    for index in range(FIRST_SLOT):
        blocks.put_block(state.P, index, index, eye(sigmas[index] ** 2))
    for slot in range(FIRST_SLOT, len(state.kinds)):
        state.kinds[slot] = FREE


@kernel
def copy_mean(target: State, source: State) -> None:
    """But for the slots."""
    put(target.rotations[ATTITUDE], attitude(source))
    put(target.origin, get(source.origin))
    for index in range(FIRST_SLOT):
        put(target.vectors[index], vector(source, index))
