"""SO(3). Equation numbers, here and in the layers above, are those of Hartley et al. (2020)."""

import math

from inekf_ros.kernels.jit import kernel
from inekf_ros.kernels.small import (
    Mat,
    Vec,
    components,
    cross,
    dot,
    entries,
    eye,
    mat,
    outer,
    skew,
    vec,
)

# c[k] = Σₙ (-θ²)ⁿ / (2n + k)! for k = 0..6, where θ = |φ|. Every Γm is made of three of them.
Series = tuple[float, float, float, float, float, float, float]
_INVERSE_FACTORIAL = tuple(1.0 / math.factorial(k) for k in range(24))


@kernel
def series(phi: Vec) -> Series:
    square = dot(phi, phi)
    if square > 1.0:
        angle = math.sqrt(square)
        c0, c1 = math.cos(angle), math.sin(angle) / angle
        c2, c3 = (1.0 - c0) / square, (1.0 - c1) / square
        c4 = (1 / 2 - c2) / square
        return c0, c1, c2, c3, c4, (1 / 6 - c3) / square, (1 / 24 - c4) / square
    # The closed forms above lose precision at small angles. The downward recurrence does not.
    c5 = c6 = 0.0
    for k in range(19 if square > 1e-3 else 11, 4, -2):
        c5, c6 = _INVERSE_FACTORIAL[k] - square * c5, _INVERSE_FACTORIAL[k + 1] - square * c6
    c3, c4 = 1 / 6 - square * c5, 1 / 24 - square * c6
    c1, c2 = 1.0 - square * c3, 1 / 2 - square * c4
    return 1.0 - square * c2, c1, c2, c3, c4, c5, c6


@kernel
def gamma(m: int, phi: Vec, c: Series) -> Mat:
    """Γm(φ) = c[m] I + c[m+1] φ× + c[m+2] φ φᵀ (eq. 48, 49), for m up to 4."""
    x, y, z = components(phi)
    a, b, d = c[m], c[m + 1], c[m + 2]
    # fmt: off
    return mat(a + d * x * x, d * x * y - b * z, d * x * z + b * y,
               d * x * y + b * z, a + d * y * y, d * y * z - b * x,
               d * x * z - b * y, d * y * z + b * x, a + d * z * z)
    # fmt: on


@kernel
def gamma_derivative(m: int, phi: Vec, c: Series, a: Vec) -> Mat:
    """∂(Γm(φ) a)/∂φ, for m up to 2. It uses ∂c[k]/∂φ = (k c[k+2] - c[k+1]) φᵀ."""
    along = dot(phi, a)
    through_series = (
        (m * c[m + 2] - c[m + 1]) * a
        + ((m + 1) * c[m + 3] - c[m + 2]) * cross(phi, a)
        + ((m + 2) * c[m + 4] - c[m + 3]) * along * phi
    )
    through_phi = eye(c[m + 2] * along) + outer(c[m + 2] * phi, a) - skew(c[m + 1] * a)
    return outer(through_series, phi) + through_phi


@kernel
def gamma1_inverse(phi: Vec) -> Mat:
    """The inverse of the left Jacobian, for an angle below 2π."""
    c = series(phi)
    along = (c[3] - 2.0 * c[4]) / (2.0 * c[2])
    return eye(c[1] / (2.0 * c[2])) - skew(0.5 * phi) + outer(along * phi, phi)


@kernel
def exp(phi: Vec) -> Mat:
    """The rotation matrix of a rotation vector."""
    return gamma(0, phi, series(phi))


@kernel
def log(R: Mat) -> Vec:
    """The rotation vector, with an angle of at most π."""
    x, y, z, w = quat_xyzw(R)
    sine = math.sqrt(x * x + y * y + z * z)
    scale = 2.0 * math.atan2(sine, w) / sine if sine > 1e-9 else 2.0
    return vec(scale * x, scale * y, scale * z)


@kernel
def small_log(R: Mat) -> Vec:
    """A cheaper `log` for small angles, whose length is the sine of the angle."""
    _, xy, xz, yx, _, yz, zx, zy, _ = entries(R)
    return vec(0.5 * (zy - yz), 0.5 * (xz - zx), 0.5 * (yx - xy))


@kernel
def quat_xyzw(R: Mat) -> tuple[float, float, float, float]:
    """The unit quaternion with w ≥ 0, by Shepperd's method, which is accurate at every angle."""
    xx, xy, xz, yx, yy, yz, zx, zy, zz = entries(R)
    if xx + yy + zz > 0.0:
        x, y, z, w = zy - yz, xz - zx, yx - xy, 1.0 + xx + yy + zz
    elif xx > yy and xx > zz:
        x, y, z, w = 1.0 + xx - yy - zz, xy + yx, xz + zx, zy - yz
    elif yy > zz:
        x, y, z, w = xy + yx, 1.0 + yy - xx - zz, yz + zy, xz - zx
    else:
        x, y, z, w = xz + zx, yz + zy, 1.0 + zz - xx - yy, yx - xy
    scale = math.copysign(1.0, w) / math.sqrt(x * x + y * y + z * z + w * w)
    return scale * x, scale * y, scale * z, scale * w


@kernel
def turned_about_z(R: Mat, angle: float) -> Mat:
    """R exp(angle z): R, rotated about its own z axis."""
    c, s = math.cos(angle), math.sin(angle)
    xx, xy, xz, yx, yy, yz, zx, zy, zz = entries(R)
    # fmt: off
    return mat(c * xx + s * xy, c * xy - s * xx, xz,
               c * yx + s * yy, c * yy - s * yx, yz,
               c * zx + s * zy, c * zy - s * zx, zz)
    # fmt: on


@kernel
def yaw(R: Mat) -> float:
    e = entries(R)
    return math.atan2(e[3], e[0])


@kernel
def levelling(up: Vec) -> Mat:
    """The smallest rotation that aligns ``up`` with z."""
    x, y, z = components(up)
    horizontal = math.hypot(x, y)
    axis = vec(y / horizontal, -x / horizontal, 0.0) if horizontal > 0.0 else vec(1.0, 0.0, 0.0)
    return exp(math.atan2(horizontal, z) * axis)


@kernel
def orthonormalized(R: Mat) -> Mat:
    """One Newton step towards the nearest rotation matrix, which removes rounding errors."""
    return 1.5 * R - 0.5 * (R @ R.T @ R)
