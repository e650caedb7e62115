"""The state's mean and covariance.

The attitude, the velocity, the position and any points form one element X of SE_K(3). Its error ξ
is right-invariant: the truth is exp(ξ) X. Rotations and parameters stand beside X. The rows of P
that belong to an unused block are zero.
"""

from typing import NamedTuple

import numpy as np

from inekf_ros.config.schema import FilterConfig
from inekf_ros.core.form import Form, new_form
from inekf_ros.core.layout import ATTITUDE, IMU_BLOCKS, Layout
from inekf_ros.kernels import blocks
from inekf_ros.kernels.jit import kernel
from inekf_ros.kernels.small import Mat, Vec, eye, get, put, vec

# What a block holds.
UNUSED = 0
COLUMN = 1  # a column of X, in `values`
ROTATION = 2  # in `rotations`; the truth is exp(ξ) R
PARAMETER = 3  # any number of scalars in `values`; the truth is the value plus ξ
ADJOINT = 4  # the smoother's (adjoint.py); it is corrected as a parameter is


class State(NamedTuple):
    blocks: np.ndarray  # the first row of each block
    # These are indexed by row, as ξ is.
    widths: np.ndarray  # of the block that begins in a row
    kinds: np.ndarray
    values: np.ndarray
    rotations: np.ndarray
    P: np.ndarray
    correction: np.ndarray  # the estimate of ξ from the updates that are not yet applied

    origin: np.ndarray  # of the filter's world frame, in odom
    HP: np.ndarray  # scratch space of three rows
    W: np.ndarray  # likewise
    form: Form


def new_state(layout: Layout, form: Form | None = None) -> State:
    """With only the IMU's blocks in use, at the identity and with zero covariance."""
    rows = layout.rows
    first_rows = np.array([block.first_row for block in layout.blocks])
    widths, kinds = np.zeros((2, rows), np.int64)
    widths[first_rows] = [block.width for block in layout.blocks]
    imu_kinds = np.repeat([ROTATION, COLUMN, COLUMN, PARAMETER, PARAMETER], 3)
    kinds[: len(imu_kinds)] = imu_kinds
    P = blocks.zeros(rows, rows)
    return State(
        first_rows,
        widths,
        kinds,
        values=np.zeros(rows),
        rotations=np.tile(np.eye(3), (rows, 1, 1)),
        P=P,
        correction=np.zeros(P.shape[1]),
        origin=np.zeros(3),
        HP=blocks.zeros(3, rows),
        W=blocks.zeros(3, rows),
        form=new_form(FilterConfig()) if form is None else form,
    )


@kernel
def attitude(state: State) -> Mat:
    """R_world_imu."""
    return get(state.rotations[ATTITUDE])


@kernel
def vector(state: State, block: int) -> Vec:
    """The mean of a column of X, or of a parameter of three rows."""
    return get(state.values[block : block + 3])


@kernel
def set_vector(state: State, block: int, value: Vec) -> None:
    put(state.values[block : block + 3], value)


def vectors(state: State, of: list[int] | np.ndarray) -> np.ndarray:
    """The `vector` of each of these blocks, one in each row."""
    return state.values[np.add.outer(np.asarray(of, int), np.arange(3))]


@kernel
def initialise(state: State, R_world_imu: Mat, sigmas: tuple[float, ...]) -> None:
    """At rest at the origin, with the IMU's blocks alone, and a standard deviation for each."""
    blocks.fill(state.P, 0.0)
    blocks.fill(state.values, 0.0)
    blocks.fill(state.correction, 0.0)
    put(state.origin, vec(0.0, 0.0, 0.0))
    put(state.rotations[ATTITUDE], R_world_imu)
    for k in range(len(IMU_BLOCKS)):
        blocks.add_to_diagonal(state.P, IMU_BLOCKS[k], eye(sigmas[k] ** 2))
    for row in range(IMU_BLOCKS[-1] + 3, len(state.kinds)):
        state.kinds[row] = UNUSED


@kernel
def copy_imu_mean(target: State, source: State) -> None:
    """``target`` has the IMU's blocks alone."""
    put(target.rotations[ATTITUDE], attitude(source))
    put(target.origin, get(source.origin))
    blocks.copy(target.values, source.values)


@kernel
def copy_imu_covariance(target: State, source: State) -> None:
    blocks.copy_corner(target.P, source.P)


def copy_parameters(target: State, source: State, of: list[int]) -> None:
    """Copy the joint distribution of these blocks. In ``target`` they must be uncorrelated."""
    rows = [row for block in of for row in range(block, block + source.widths[block])]
    target.values[rows] = source.values[rows]
    target.P[np.ix_(rows, rows)] = source.P[np.ix_(rows, rows)]


def copy_of(state: State) -> State:
    """A state that can be updated and corrected without changing this one."""
    changing = "values", "rotations", "P", "correction"
    return state._replace(**{name: getattr(state, name).copy() for name in changing})
