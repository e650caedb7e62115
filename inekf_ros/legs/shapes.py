"""How a foot of each shape moves while it stays in contact."""

from inekf_ros.kernels.jit import kernel
from inekf_ros.kernels.small import Mat, Vec, cross, get
from inekf_ros.legs import wheels
from inekf_ros.legs.feet import FLAT, LINE, SPHERE, WHEEL, Foot, FootParameters, Legs
from inekf_ros.lie import so3


@kernel
def rolling(legs: Legs, foot: Foot, R_after: Mat, velocity: Vec) -> tuple[Vec, Vec]:
    """The rotation φ of a foot since its last reading, and how far that rolls its centre.

    A sphere's moves by φ × r n, where n is the ground's normal. ``velocity`` is the body's.
    """
    if legs.model.foot_shape == WHEEL:
        return wheels.rolling(legs, foot, R_after, velocity)
    turned = so3.small_log(R_after @ get(foot.R_world).T)
    return turned, cross(turned, get(legs.ground_normal)) * rolling_radius(legs.model)


@kernel
def rolling_radius(model: FootParameters) -> float:
    return model.radius if model.foot_shape in (SPHERE, WHEEL) else 0.0


@kernel
def holds_attitude(model: FootParameters) -> bool:
    return model.foot_shape in (FLAT, LINE)
