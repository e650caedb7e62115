"""Large matrices, read and written in 3×3 blocks. A block is addressed by its first row and column.

Each primitive has a NumPy body and a compiled one. Those of `block`, `put_block` and `add_rows` are
in registers.py.
"""

import numpy as np

from inekf_ros.kernels.jit import compiled_body
from inekf_ros.kernels.small import Mat, Vec, components, eye, get, outer, trace

LANES = 4  # numbers that one vector instruction takes


def zeros(rows: int, columns: int) -> np.ndarray:
    """Rows are padded to whole vectors, and aligned so that none straddles two cache lines."""
    columns = -(-columns // LANES) * LANES
    room = np.zeros(rows * columns + LANES)
    first = -(room.ctypes.data // room.itemsize) % LANES
    return room[first : first + rows * columns].reshape(rows, columns)


def block(P: np.ndarray, i: int, j: int) -> Mat:
    return P[i : i + 3, j : j + 3].copy()


def put_block(P: np.ndarray, i: int, j: int, M: Mat) -> None:
    P[i : i + 3, j : j + 3] = M


def add_to_diagonal(P: np.ndarray, i: int, M: Mat) -> None:
    view = P[i : i + 3, i : i + 3]
    view += M


@compiled_body(add_to_diagonal)
def _(P: np.ndarray, i: int, M: Mat) -> None:
    put_block(P, i, i, block(P, i, i) + M)


def add_rows(A: np.ndarray, i: int, M: Mat, B: np.ndarray, j: int) -> None:
    """A[i : i + 3] += M B[j : j + 3], for matrices made by `zeros`."""
    view = A[i : i + 3]
    view += M.dot(B[j : j + 3])


def add_gram(P: np.ndarray, scale: float, W: np.ndarray) -> None:
    """P += scale Wᵀ W, for W of three rows."""
    P += (scale * W[:, : len(P)]).T.dot(W)


@compiled_body(add_gram)
def _(P: np.ndarray, scale: float, W: np.ndarray) -> None:
    for i in range(0, len(P), 3):
        M = block(W, 0, i)
        if trace(M @ M.T) != 0.0:  # so that unused blocks cost nothing
            add_rows(P, i, scale * M.T, W, 0)


def put_row_and_column(P: np.ndarray, i: int, values: np.ndarray) -> None:
    P[i], P[:, i] = values, values[: len(P)]


@compiled_body(put_row_and_column)
def _(P: np.ndarray, i: int, values: np.ndarray) -> None:
    for k in range(len(P)):
        P[i, k] = P[k, i] = values[k]


def transpose(P: np.ndarray, used: np.ndarray) -> None:
    """Row and column i must be zero unless ``used[i]`` is not."""
    square = P[:, : len(P)]
    square[:] = square.T.copy()


@compiled_body(transpose)
def _(P: np.ndarray, used: np.ndarray) -> None:
    for i in range(0, len(P), 3):
        if used[i] | used[i + 1] | used[i + 2]:
            for j in range(0, i + 1, 3):
                if used[j] | used[j + 1] | used[j + 2]:
                    lower, upper = block(P, i, j), block(P, j, i)
                    put_block(P, i, j, upper.T)
                    put_block(P, j, i, lower.T)


def symmetrize(P: np.ndarray) -> None:
    square = P[:, : len(P)]
    square[:] = 0.5 * (square + square.T)


@compiled_body(symmetrize)
def _(P: np.ndarray) -> None:
    for i in range(len(P)):
        for j in range(i):
            P[i, j] = P[j, i] = 0.5 * (P[i, j] + P[j, i])


def add_mixed_rows(total: np.ndarray, weights: Vec, W: np.ndarray) -> None:
    """total += weightsᵀ W, for W of three rows."""
    total += weights.dot(W)


@compiled_body(add_mixed_rows)
def _(total: np.ndarray, weights: Vec, W: np.ndarray) -> None:
    x, y, z = components(weights)
    for k in range(len(total)):
        total[k] += x * W[0, k] + y * W[1, k] + z * W[2, k]


def sum_outer(A: np.ndarray, B: np.ndarray) -> Mat:
    """Aᵀ B, for matrices of three columns."""
    return A.T.dot(B)


@compiled_body(sum_outer)
def _(A: np.ndarray, B: np.ndarray) -> Mat:
    total = eye(0.0)
    for k in range(len(A)):
        total = total + outer(get(A[k]), get(B[k]))
    return total


def copy_corner(target: np.ndarray, source: np.ndarray) -> None:
    """Fill ``target`` from the top left of ``source``."""
    size = len(target)
    target[:, :size] = source[:size, :size]


@compiled_body(copy_corner)
def _(target: np.ndarray, source: np.ndarray) -> None:
    for i in range(len(target)):
        for j in range(len(target)):
            target[i, j] = source[i, j]


def fill(array: np.ndarray, value: float) -> None:
    array.fill(value)


@compiled_body(fill)
def _(array: np.ndarray, value: float) -> None:
    flat = array.flat
    for k in range(array.size):
        flat[k] = value


def copy(target: np.ndarray, source: np.ndarray) -> None:
    """Fill the one-dimensional ``target`` from the start of ``source``."""
    target[:] = source[: len(target)]


@compiled_body(copy)
def _(target: np.ndarray, source: np.ndarray) -> None:
    for k in range(len(target)):
        target[k] = source[k]


def flatten(target: np.ndarray, source: np.ndarray) -> None:
    target[:] = source.ravel()


@compiled_body(flatten)
def _(target: np.ndarray, source: np.ndarray) -> None:
    flat = source.flat
    for k in range(len(target)):
        target[k] = flat[k]


def add_scaled(total: np.ndarray, scale: float, row: np.ndarray) -> None:
    total += scale * row


@compiled_body(add_scaled)
def _(total: np.ndarray, scale: float, row: np.ndarray) -> None:
    for k in range(len(total)):
        total[k] += scale * row[k]
