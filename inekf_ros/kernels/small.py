"""3-vectors and 3×3 matrices, with `+`, `-`, `*`, `/`, `@` and `.T`.

Interpreted, they are NumPy arrays. Compiled, they are tuples that live in registers (registers.py).
Either way they are values: `get` one from an array, and `put` one back.
"""

import math
from typing import Annotated

import numpy as np

from inekf_ros.kernels.jit import kernel

Vec = Annotated[np.ndarray, (3,)]
Mat = Annotated[np.ndarray, (3, 3)]


def vec(x: float, y: float, z: float) -> Vec:
    return np.array((x, y, z))


def mat(*row_major: float) -> Mat:
    return np.array(row_major).reshape(3, 3)


def get(array: np.ndarray) -> np.ndarray:
    """The vector or matrix in an array. One that is a value already stays as it is."""
    return array.copy()


def put(array: np.ndarray, value: np.ndarray) -> None:
    array[...] = value


def components(a: Vec) -> tuple[float, float, float]:
    return a.tolist()


def entries(m: Mat) -> tuple[float, ...]:
    """Row by row."""
    return m.ravel().tolist()


def dot(a: Vec, b: Vec) -> float:
    (ax, ay, az), (bx, by, bz) = a.tolist(), b.tolist()
    return ax * bx + ay * by + az * bz


def outer(a: Vec, b: Vec) -> Mat:
    return a[:, None] * b


@kernel
def norm(a: Vec) -> float:
    return math.sqrt(dot(a, a))


@kernel
def cross(a: Vec, b: Vec) -> Vec:
    ax, ay, az = components(a)
    bx, by, bz = components(b)
    return vec(ay * bz - az * by, az * bx - ax * bz, ax * by - ay * bx)


@kernel
def skew(a: Vec) -> Mat:
    x, y, z = components(a)
    return mat(0.0, -z, y, z, 0.0, -x, -y, x, 0.0)


@kernel
def diagonal(x: float, y: float, z: float) -> Mat:
    return mat(x, 0.0, 0.0, 0.0, y, 0.0, 0.0, 0.0, z)


@kernel
def eye(scale: float) -> Mat:
    return diagonal(scale, scale, scale)


@kernel
def trace(m: Mat) -> float:
    e = entries(m)
    return e[0] + e[4] + e[8]


@kernel
def whitener(S: Mat) -> Mat:
    """L⁻¹ for S = L Lᵀ. Pivots are floored, so rounding cannot make a NaN."""
    s00, _, _, s10, s11, _, s20, s21, s22 = entries(S)
    floor = 1e-12 * abs(s00 + s11 + s22) + 1e-30
    i0 = 1.0 / math.sqrt(max(s00, floor))
    l10, l20 = s10 * i0, s20 * i0
    i1 = 1.0 / math.sqrt(max(s11 - l10 * l10, floor))
    l21 = (s21 - l20 * l10) * i1
    i2 = 1.0 / math.sqrt(max(s22 - l20 * l20 - l21 * l21, floor))
    m10, m21 = -l10 * i0 * i1, -l21 * i1 * i2
    return mat(i0, 0.0, 0.0, m10, i1, 0.0, -(l20 * i0 + l21 * m10) * i2, m21, i2)
