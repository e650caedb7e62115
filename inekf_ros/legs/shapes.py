"""How a foot of each shape moves while it stays in contact."""

from inekf_ros.kernels.jit import kernel
from inekf_ros.kernels.small import Mat, Vec, cross, dot, get, norm, vec
from inekf_ros.legs.feet import FLAT, LINE, SPHERE, WHEEL, FootParameters, Legs
from inekf_ros.lie import so3


@kernel
def rolling(legs: Legs, R_before: Mat, R_after: Mat) -> tuple[Vec, Vec]:
    """The rotation φ between two attitudes of a foot, and how far that rolls its centre: φ × r u.

    u points from the contact to the centre. For a sphere it is the ground's normal, and for a wheel
    the nearest direction in the wheel's plane.
    """
    model, up, turn = legs.model, get(legs.ground_normal), R_after @ R_before.T
    turned = so3.log(turn) if model.foot_shape == WHEEL else so3.small_log(turn)
    if model.foot_shape == WHEEL:
        axle = R_after @ vec(0.0, 0.0, 1.0)
        up = up - dot(up, axle) * axle
        up = up / max(norm(up), 1e-9)
    return turned, cross(turned, up) * rolling_radius(model)


@kernel
def rolling_radius(model: FootParameters) -> float:
    return model.radius if model.foot_shape in (SPHERE, WHEEL) else 0.0


@kernel
def holds_attitude(model: FootParameters) -> bool:
    return model.foot_shape in (FLAT, LINE)
