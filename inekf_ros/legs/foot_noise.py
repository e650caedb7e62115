"""The process noise of a planted foot (eq. 8).

A velocity u that lasts for a time T moves a point as a random walk of density u² T does. Each term
here is one such velocity. No foot is rejected outright, so a wrong filter can always recover.
"""

import math

from inekf_ros.kernels.jit import kernel
from inekf_ros.kernels.small import Mat, components, cross, diagonal, dot, eye, get, outer, vec
from inekf_ros.legs import contact, motion, shapes, signals
from inekf_ros.legs.feet import LINE, LONGEST_GAP, Foot, Legs

_AT_REST = 0.05  # of `contacts.slip_noise_density`; feet that stand hold the heading
_LOAD_SMOOTHING = 0.02  # s; force sensors ring after an impact
_SETTLING_TIME = 0.03  # s, about as long as an impact's rebound
_HALF_SOLE = 0.1  # m from the middle of a sole to the edge that it rolls over
_STEADY_SPIN = 0.1  # rad/s that even a flat sole shows in stance
_FREE = 1.0  # rad²/s, for a line foot's rotation about its line


@kernel
def follow_load(legs: Legs, foot: Foot) -> None:
    if legs.model.uses_load and foot.dt < LONGEST_GAP:
        foot.load_rate = (signals.load(legs, foot) - foot.load) / (_LOAD_SMOOTHING + foot.dt)
        foot.load += foot.load_rate * foot.dt
    foot.settling *= _SETTLING_TIME / (_SETTLING_TIME + foot.dt)


@kernel
def land(legs: Legs, foot: Foot) -> None:
    """Note the landing speed, less what the filter's own error may have added to it."""
    speed, explained = components(get(foot.velocity))[2], legs.statistics.velocity_variance
    foot.settling = math.sqrt(max(speed**2 - legs.constants.filter_variance * explained, 0.0))


@kernel
def point_noise(legs: Legs, foot: Foot) -> Mat:
    """In m²/s."""
    c, model = legs.constants, legs.model
    creep = model.slip_noise * max(legs.body.activity, _AT_REST**2)
    horizontal, vertical = motion.flex_variances(legs)
    horizontal, vertical = creep + c.flex_time * horizontal, creep + c.flex_time * vertical
    if model.detects_slip:
        (x, y, z), (still_xy, still_z) = (
            components(get(foot.velocity)),
            contact.still_variances(legs),
        )
        time = c.slip_time * (1.0 - foot.contact_probability * (1.0 - foot.slip_probability))
        horizontal += time * max(x * x + y * y - 2.0 * c.explained * still_xy, 0.0)
        vertical += time * max(z * z - c.explained * still_z, 0.0)
    if model.uses_load:
        vertical += (c.give * foot.load_rate) ** 2 + (c.settling * foot.settling) ** 2
    rolled = cross(get(foot.spin), get(legs.ground_normal)) * shapes.rolling_radius(model)
    by_shape = c.rolling**2 * dot(rolled, rolled) + _HALF_SOLE**2 * _unloaded(
        legs, foot
    ) * _rocking(legs, foot)
    return diagonal(horizontal + by_shape, horizontal + by_shape, vertical + by_shape)


@kernel
def attitude_noise(legs: Legs, foot: Foot, point_noise: float) -> Mat:
    """In rad²/s. A sole that creeps turns too, as if about a point a metre away."""
    rocking, normal = _rocking(legs, foot), get(legs.ground_normal)
    tilting = _unloaded(legs, foot) * rocking
    noise = eye(point_noise + tilting) + (rocking - tilting) * outer(normal, normal)
    if legs.model.foot_shape == LINE:
        line = get(foot.R_world) @ vec(0.0, 0.0, 1.0)
        noise = noise + _FREE * outer(line, line)
    return noise


@kernel
def _unloaded(legs: Legs, foot: Foot) -> float:
    """A sole that bears its full load mostly lies flat, though it may still pivot."""
    return min(max(1.0 - foot.load, legs.constants.loaded_rocking), 1.0)


@kernel
def _rocking(legs: Legs, foot: Foot) -> float:
    """In rad²/s, of a sole that rolls over its heel or toe."""
    if not shapes.holds_attitude(legs.model):
        return 0.0
    spin, steady = get(foot.spin), _STEADY_SPIN**2 + legs.statistics.spin**2
    return legs.constants.rocking_time * max(dot(spin, spin) - steady, 0.0)
