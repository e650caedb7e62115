"""Evidence of mistakes in the set-up, gathered as samples pass. health.py puts it into words."""

import numpy as np

from inekf_ros.estimator.imu_input import ImuInput
from inekf_ros.estimator.queue import NEVER
from inekf_ros.kernels.jit import kernel
from inekf_ros.kernels.records import Record
from inekf_ros.kernels.small import Vec, dot, get, norm, put
from inekf_ros.legs.feet import Legs

_INTERVAL = 0.1  # s between looks
_PROOF = 1.0  # s for which a sign has to last
_FASTEST_SPIN = 6.0  # rad/s, kept up for a second
_BY_HAND = 0.5  # an IMU with no legs may well be spun twice as fast
_WIDEST_TWIST = 1.5  # rad over planted feet
_SLIDING = 0.2  # m/s
_STEP = 0.006  # m between two looks, beyond the noise


class Symptoms(Record):
    gaps: int
    longest_gap: float
    time_jumps: int
    divergences: int

    acceleration_in_g: bool
    no_gravity: bool
    rates_in_degrees: bool
    joints_in_degrees: bool
    upside_down: bool
    legs_disagree: bool

    since_look: float
    time_near_one_g: float
    time_weightless: float
    time_out_of_range: float
    time_twisted: float
    time_inverted: float
    time_upright: float
    spin: float  # rad/s over the last second
    twist: Vec  # rad in the last second, while it stood


@kernel
def look(
    signs: Symptoms, imu: ImuInput, raw: np.ndarray, legs: Legs, gravity: float, dt: float
) -> None:
    signs.since_look += min(dt, _INTERVAL)
    if signs.since_look < _INTERVAL:
        return
    dt, signs.since_look = signs.since_look, 0.0
    up = get(imu.accelerometer.average)
    _weigh(signs, norm(up) / gravity, dt)
    rate = get(raw[0:3]) * (1.0 if len(legs.feet) else _BY_HAND)
    _watch_rates(signs, rate, _stands(legs, dt), dt)
    _watch_joints(signs, legs, dt)
    _watch_feet(signs, legs, up, dt)
    signs.legs_disagree |= legs.footing.sliding > _SLIDING + legs.footing.speed_noise


@kernel
def _weigh(signs: Symptoms, weight: float, dt: float) -> None:
    signs.time_near_one_g = signs.time_near_one_g + dt if 0.06 < weight < 0.16 else 0.0
    signs.time_weightless = signs.time_weightless + dt if weight < 0.06 else 0.0
    signs.acceleration_in_g |= signs.time_near_one_g > _PROOF
    signs.no_gravity |= signs.time_weightless > 2.0 * _PROOF


@kernel
def _stands(legs: Legs, dt: float) -> bool:
    """A foot steps if its distance to most of the others changes, which needs no IMU to see."""
    feet, frames, stands = legs.feet, legs.tree.frames, len(legs.feet) > 1
    step = _STEP + 8.0 * legs.footing.wobble
    for i in range(len(feet)):
        changes = 0
        for k in range(len(feet)):
            apart = norm(get(frames[feet[i].frame].t_imu) - get(frames[feet[k].frame].t_imu))
            changes += abs(apart - norm(get(feet[i].seen_at) - get(feet[k].seen_at))) > step
        feet[i].stuck += dt * (2 * changes >= len(feet))
        stands &= changes == 0 and (feet[i].pressed or not feet[i].sensed)
    for i in range(len(feet)):
        put(feet[i].seen_at, get(frames[feet[i].frame].t_imu))
    return stands


@kernel
def _watch_rates(signs: Symptoms, rate: Vec, stands: bool, dt: float) -> None:
    if not norm(rate) < 1e3:
        return
    capped = min(1.0, 2.0 * _FASTEST_SPIN / (norm(rate) + 1e-9))  # so that no spike decides
    signs.spin += (capped * norm(rate) - signs.spin) * dt
    twist = get(signs.twist) * (1.0 - dt) + rate * (capped * dt)
    put(signs.twist, twist if stands else 0.0 * twist)
    signs.time_twisted += dt * (norm(get(signs.twist)) > _WIDEST_TWIST)
    signs.rates_in_degrees |= signs.spin > _FASTEST_SPIN or signs.time_twisted > 2.0 * _PROOF


@kernel
def _watch_joints(signs: Symptoms, legs: Legs, dt: float) -> None:
    beyond = False
    for j in range(len(legs.q)):
        beyond |= abs(legs.q[j]) > legs.largest_q[j]
    signs.time_out_of_range = signs.time_out_of_range + dt if beyond else 0.0
    signs.joints_in_degrees |= signs.time_out_of_range > 0.5 * _PROOF


@kernel
def _watch_feet(signs: Symptoms, legs: Legs, up: Vec, dt: float) -> None:
    """Feet that bear weight above the base, in a robot that has never been upright."""
    base = get(legs.tree.frames[legs.model.base_frame].t_imu)
    height, bearing = 0.0, False
    for i in range(len(legs.feet)):
        foot = legs.feet[i]
        if foot.measured_ns != NEVER:
            height += dot(up, get(legs.tree.frames[foot.frame].t_imu) - base)
            bearing |= foot.pressed or not foot.sensed
    if height < 0.0:
        signs.time_upright += dt
    elif height > 0.0 and bearing:
        signs.time_inverted += dt
    signs.upside_down |= signs.time_inverted > _PROOF and signs.time_upright < 0.5 * _PROOF
