"""How a foot of each shape may move while it stays planted."""

from inekf_ros.kernels.jit import kernel
from inekf_ros.kernels.small import Mat, Vec, components, dot, eye, get, outer, vec
from inekf_ros.legs.feet import FLAT, LINE, SPHERE, Foot, FootParameters, Legs

_RADIUS_SIGMA = 0.05  # a loaded foot flattens and sinks in, by about this part of its radius
_LEVER = 0.5  # m of creep for each radian of creep in a sole's attitude
_STEADY_SPIN = 0.1  # rad/s
_ROLL_TIME = 0.15  # s that a roll over heel or toe lasts
_HALF_SOLE = 0.1  # m from its middle to the edge that it rolls over
_VIBRATION_SPIN = (
    30.0  # a vibrating body makes a foot seem to spin, this much faster than it shakes
)
_FREE = 1.0  # rad²/s


@kernel
def rolled(model: FootParameters, turn_world: Vec) -> Vec:
    """A sphere that turns by φ on the ground carries its centre along by φ × r z."""
    radius = model.radius if model.foot_shape == SPHERE else 0.0
    x, y, _ = components(turn_world)
    return vec(radius * y, -radius * x, 0.0)


@kernel
def point_noise(legs: Legs, foot: Foot) -> Mat:
    """In m²/s: what a foot's turning may move its point by, beyond `rolled`."""
    if holds_attitude(legs.model):
        return eye(_HALF_SOLE**2 * _rocking(foot, _VIBRATION_SPIN**2 * legs.body.vibration))
    speed = rolled(legs.model, _RADIUS_SIGMA * get(foot.spin))
    return outer(speed, speed)


@kernel
def holds_attitude(model: FootParameters) -> bool:
    return model.foot_shape in (FLAT, LINE)


@kernel
def attitude_noise(model: FootParameters, foot: Foot, R_world_foot: Mat, creep: float) -> Mat:
    """In rad²/s. It gives way when the foot is seen to turn."""
    noise = eye(creep / _LEVER**2 + _rocking(foot, 0.0))
    if model.foot_shape == LINE:
        line = R_world_foot @ vec(0.0, 0.0, 1.0)
        noise = noise + _FREE * outer(line, line)
    return noise


@kernel
def _rocking(foot: Foot, explained: float) -> float:
    """In rad²/s, of a roll over heel or toe. ``explained`` is a spin squared that is no roll."""
    spin = get(foot.spin)
    return _ROLL_TIME * max(dot(spin, spin) - _STEADY_SPIN**2 - explained, 0.0)
