"""Tests the velocity that the planted feet seem to have, together and one by one."""

import math
from typing import NamedTuple

import numpy as np

from inekf_ros.kernels.jit import kernel
from inekf_ros.kernels.records import Record
from inekf_ros.kernels.small import get, norm
from inekf_ros.legs.feet import Legs
from inekf_ros.legs.motion import speed_noise

_LEAST_LIMIT = 0.2  # m/s; on a sound robot the slowest foot stays far below this
_SCATTER_GAIN = 5.0  # times a standing foot's apparent speed, on top of that
_NOISE_GAIN = 2.0  # likewise: what is no residual at all
_LASTING = 0.17  # s; a foot that swings under a false contact signal stops sooner

_SLIP_AVERAGING = 3.0  # s: several strides
_LEAST_STANCE = 0.2  # of the time; a foot that is down for less says little
_ODD_FOOT = 0.45  # of its stance for which one foot slips, beyond any other foot
_ALWAYS = 0.9  # likewise, whatever the others do


class SlidingTime(Record):
    seconds: float  # for which no foot has been slower than the limit


class SlidingTest(NamedTuple):
    time: SlidingTime
    stance: np.ndarray  # by foot: the share of the time that it is down
    slipping: np.ndarray  # and that it is down and slips


def new_sliding_test(legs: Legs) -> SlidingTest:
    return SlidingTest(SlidingTime.new(), *np.zeros((2, len(legs.feet))))


@kernel
def follow(test: SlidingTest, legs: Legs, dt: float) -> None:
    weight, slowest = dt / (_SLIP_AVERAGING + dt), math.inf
    for i in range(len(legs.feet)):
        foot = legs.feet[i]
        is_down = foot.pressed if foot.sensed else foot.down
        test.stance[i] += weight * (is_down - test.stance[i])
        test.slipping[i] += weight * (is_down * foot.slip_probability - test.slipping[i])
        slowest = min(slowest, norm(get(foot.velocity)))
    test.time.seconds = test.time.seconds + dt if slowest > limit(legs) else 0.0


@kernel
def limit(legs: Legs) -> float:
    return _LEAST_LIMIT + _SCATTER_GAIN * _stance_speed(legs)


@kernel
def unexplained(legs: Legs) -> float:
    """The slowest foot's recent speed, less what flex and noise account for."""
    speed = norm(get(legs.statistics.recent_residual))
    return math.sqrt(max(speed**2 - (_NOISE_GAIN * _stance_speed(legs)) ** 2, 0.0))


@kernel
def fails(test: SlidingTest, legs: Legs) -> bool:
    s, lasts = legs.statistics, test.time.seconds > _LASTING
    return norm(get(s.recent_residual) if lasts else get(s.persistent_residual)) > limit(legs)


@kernel
def always_slide(legs: Legs) -> bool:
    """In any direction, as when the IMU's mounting or the order of the legs is wrong."""
    return legs.statistics.slowest_speed > _LEAST_LIMIT + speed_noise(legs)


@kernel
def has_odd_foot(test: SlidingTest) -> bool:
    """One that slips in nearly all of its stance, as with a flipped or misread joint."""
    worst = second = 0.0
    for i in range(len(test.stance)):
        share = test.slipping[i] / max(test.stance[i], _LEAST_STANCE)
        worst, second = max(worst, share), max(second, min(worst, share))
    return worst > min(second + _ODD_FOOT, _ALWAYS)


@kernel
def _stance_speed(legs: Legs) -> float:
    return math.hypot(legs.statistics.horizontal_speed, legs.statistics.vertical_speed)
