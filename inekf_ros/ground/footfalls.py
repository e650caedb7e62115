"""Averages the readings of a planted foot into one measurement of the ground, a footfall.

Wheels and standing feet never lift, so their readings are divided by time and by distance.
"""

import math

from inekf_ros.kernels.jit import kernel
from inekf_ros.kernels.records import Record
from inekf_ros.kernels.small import Mat, Vec, components, entries, get, norm, put, vec

_SHORTEST_STANCE = 0.04  # s; a shorter contact is a bounce or a false detection
LONGEST_STANCE = 0.5  # s that one footfall averages at most
_LONGEST_ROLL = 0.15  # m that one footfall averages at most
# A foot that stays down is measured again only once it has moved, since its errors would repeat.
_NEW_PLACE = 0.1  # m horizontally
_NEW_HEIGHT = 0.01  # m vertically


class Footfall(Record):
    """Weighted means, in odom as it would be without the ground model."""

    weight: float  # s of contact; zero while nothing is being averaged
    began: float  # s
    first_point: Vec
    time: float  # s
    point: Vec
    position: Vec  # of the IMU
    R_world_base: Mat
    R_world_foot: Mat
    # Sums of weighted squared deviations from those means.
    height_scatter: float
    axes_scatter: Vec  # of the vertical component of each axis of the foot

    was_measured: bool  # since the foot came down
    measured_point: Vec


@kernel
def add_reading(
    footfall: Footfall,
    weight: float,
    time: float,
    point: Vec,
    position: Vec,
    R_world_base: Mat,
    R_world_foot: Mat,
) -> None:
    """Welford's running mean and variance."""
    if footfall.weight == 0.0:
        footfall.began, footfall.height_scatter = time, 0.0
        put(footfall.first_point, point)
        put(footfall.axes_scatter, vec(0.0, 0.0, 0.0))
    share = weight / (footfall.weight + weight)
    footfall.weight += weight
    moved, turned = point - get(footfall.point), R_world_foot - get(footfall.R_world_foot)
    _, _, _, _, _, _, x, y, z = entries(turned)
    gain = weight * (1.0 - share)
    footfall.height_scatter += gain * components(moved)[2] ** 2
    put(footfall.axes_scatter, get(footfall.axes_scatter) + vec(x * x, y * y, z * z) * gain)
    footfall.time += (time - footfall.time) * share
    put(footfall.point, get(footfall.point) + moved * share)
    put(footfall.R_world_foot, get(footfall.R_world_foot) + turned * share)
    put(footfall.position, get(footfall.position) * (1.0 - share) + position * share)
    put(footfall.R_world_base, get(footfall.R_world_base) * (1.0 - share) + R_world_base * share)


@kernel
def is_complete(footfall: Footfall, planted: bool, time: float, point: Vec) -> bool:
    if footfall.weight == 0.0:
        return False
    rolled = norm(horizontal(point - get(footfall.first_point)))
    return not planted or time - footfall.began > LONGEST_STANCE or rolled > _LONGEST_ROLL


@kernel
def is_informative(footfall: Footfall) -> bool:
    moved = get(footfall.point) - get(footfall.measured_point)
    has_moved = norm(horizontal(moved)) > _NEW_PLACE or math.fabs(moved[2]) > _NEW_HEIGHT
    return footfall.weight > _SHORTEST_STANCE and (has_moved or not footfall.was_measured)


@kernel
def horizontal(a: Vec) -> Vec:
    x, y, _ = components(a)
    return vec(x, y, 0.0)
