"""How a wheel moves while it stays in contact: it rolls along its plane, and skids in a turn."""

import math

from inekf_ros.kernels.jit import kernel
from inekf_ros.kernels.small import Mat, Vec, cross, dot, entries, get, norm, put, vec
from inekf_ros.legs.feet import Foot, Legs

_LEAST_TURN_RATE = 0.02  # rad/s; a slower turn may be the gyroscope's bias, which wheels observe
_SKID_MARGIN = 2.0  # times a wheel's speed about the body, since a turn may pivot on the far wheel
_SKID_SMOOTHING = 0.03  # s; short against a change of the turn rate


@kernel
def rolling(legs: Legs, foot: Foot, R_after: Mat, velocity: Vec) -> tuple[Vec, Vec]:
    """The rotation φ of a wheel since its last reading, and how far its centre rolls and skids.

    It rolls by φ × r u, where u is the direction in its plane that is nearest to the ground's
    normal. φ is a large angle about the axle, plus the small rotation of the axle itself. Of the
    angles that differ by whole turns, the one that suits the body's ``velocity`` is taken.
    """
    R_before, normal, radius = get(foot.R_world), get(legs.ground_normal), legs.model.radius
    before, after = R_before @ vec(0.0, 0.0, 1.0), R_after @ vec(0.0, 0.0, 1.0)
    axle = _unit(before + after)
    up = _unit(normal - dot(normal, axle) * axle)
    xx, xy, _, yx, yy, _, _, _, _ = entries(R_before.T @ R_after)
    angle = math.atan2(yx - xy, xx + yy)
    expected = dot(velocity, cross(axle, up)) * foot.dt / radius
    angle = expected + (angle - expected + math.pi) % math.tau - math.pi
    turned = axle * angle + cross(before, after)
    _follow_skid(legs, foot)
    return turned, cross(turned, up) * radius + get(foot.skid) * foot.dt


@kernel
def _follow_skid(legs: Legs, foot: Foot) -> None:
    """Wheels that cannot steer must skid to turn, in front one way and at the rear the other.

    Taken as slips, either pair could pass for the one that grips. So what each wheel slides beyond
    the mean of all is its skid, and only that mean measures the body's velocity.
    """
    total, count, skid = vec(0.0, 0.0, 0.0), 0, vec(0.0, 0.0, 0.0)
    if _skids(legs, foot):
        for i in range(len(legs.feet)):
            if _skids(legs, legs.feet[i]):
                total, count = total + _sliding(legs, legs.feet[i]), count + 1
        skid = _sliding(legs, foot) - total / count
    put(
        foot.skid, (get(foot.skid) * _SKID_SMOOTHING + skid * foot.dt) / (_SKID_SMOOTHING + foot.dt)
    )


@kernel
def _skids(legs: Legs, foot: Foot) -> bool:
    """Whether the turn explains its sliding. One that spins or locks is left to slip detection."""
    normal = get(legs.ground_normal)
    turn_rate = abs(dot(get(legs.body.omega), normal)) - _LEAST_TURN_RATE
    fastest = _SKID_MARGIN * turn_rate * norm(cross(get(foot.reach), normal))
    return foot.planted and norm(_sliding(legs, foot)) < fastest


@kernel
def _sliding(legs: Legs, foot: Foot) -> Vec:
    """The velocity of its contact point along the ground."""
    velocity, normal = get(foot.velocity) + get(foot.skid), get(legs.ground_normal)
    return velocity - dot(velocity, normal) * normal


@kernel
def _unit(a: Vec) -> Vec:
    return a / max(norm(a), 1e-9)
