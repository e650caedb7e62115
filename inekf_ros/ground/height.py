"""Feeds footfalls to the drift filter, and corrects the height of odom by what it finds."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from inekf_ros.config.schema import Config
from inekf_ros.core.covariance import marginal
from inekf_ros.core.layout import POSITION, VELOCITY
from inekf_ros.core.state import State, attitude, vector
from inekf_ros.ground import drift, footfalls, imm, terrain
from inekf_ros.ground.drift import ERROR, DriftFilter, new_drift_filter
from inekf_ros.ground.footfalls import Footfall, horizontal
from inekf_ros.ground.terrain import FIRST_RAMP, HEIGHT, UNKNOWN_VARIANCE
from inekf_ros.kernels.jit import kernel
from inekf_ros.kernels.records import Record
from inekf_ros.kernels.small import Vec, dot, entries, get, put, vec
from inekf_ros.legs.feet import Legs

_READING_PERIOD = 0.0039  # s; reading the feet faster than 250 Hz adds nothing to their means
_CORRECTION_TIME = 0.3  # s, about a step: single footfalls are smoothed out
_FASTEST_CORRECTION = 0.2  # m/s, since odom must not jump (REP 105)
_UNDETECTED_SLOPE = 0.002  # a floor this close to level is taken for level
_REFUTED = 1e-4  # probability below which a start on a slope is ruled out
_UNREFUTED_WEIGHT = 0.2  # puts the height that such a start implies at about 2σ

# What contradicts `ground.model: level`.
_LARGEST_RISE = 0.05  # m
_RISE_SIGMAS = 3.0  # standard deviations of the rise, on top of that


class GroundStatus(Record):
    is_enabled: bool
    is_level: bool  # by the config
    contradicting_rise: float  # m; the largest so far, over all segments

    time: float  # s in this segment
    reading_time: float  # s, when the feet were last read
    has_started: bool  # a footfall has been measured
    start_position: Vec
    start_height: float  # m, of the ground

    correction: float  # m to take off odom's height
    applied: float  # m of that so far
    variance: float  # m², of the height once all is applied

    # Since the last footfall.
    inertial_drift: float  # m: the integral of the vertical velocity's standard deviation
    lost_contact: bool
    filter_variance: float  # m², of the main filter's height
    supported_variance: float  # m²: that, at the last footfall


class GroundModel(NamedTuple):
    status: GroundStatus
    footfalls: Sequence[Footfall]
    drift: DriftFilter


def new_ground(config: Config, legs: Legs) -> GroundModel:
    model = "none" if config.filter.textbook or not config.robot.feet else config.ground.model
    return GroundModel(
        GroundStatus.new(is_enabled=model != "none", is_level=model == "level"),
        Footfall.table([{}] * len(legs.feet)),
        new_drift_filter(config, int(legs.model.foot_shape)),
    )


@kernel
def restart(ground: GroundModel, legs: Legs) -> None:
    """Forget the ground, for a new odom frame."""
    status = ground.status
    status.has_started = False
    status.correction = status.applied = status.supported_variance = 0.0
    lose_contact(ground)
    put(legs.ground_normal, vec(0.0, 0.0, 1.0))


@kernel
def lose_contact(ground: GroundModel) -> None:
    """The robot is off the ground, or its data are missing. It may come down at any height."""
    ground.status.lost_contact = True
    for i in range(len(ground.footfalls)):
        ground.footfalls[i].weight, ground.footfalls[i].was_measured = 0.0, False


@kernel
def advance(ground: GroundModel, legs: Legs, state: State, dt: float) -> None:
    """Read the planted feet, and apply more of the correction, after ``dt`` seconds."""
    status = ground.status
    if not status.is_enabled:
        return
    status.time += dt
    if status.time - status.reading_time >= _READING_PERIOD:
        _read_feet(ground, legs, state, status.time - status.reading_time)
        status.reading_time = status.time

    change = (status.correction - status.applied) * min(dt / _CORRECTION_TIME, 1.0)
    change = min(max(change, -_FASTEST_CORRECTION * dt), _FASTEST_CORRECTION * dt)
    status.applied += change
    shift = vec(0.0, 0.0, change)
    put(state.origin, get(state.origin) - shift)
    for i in range(len(legs.feet)):  # or they would seem to slip
        put(legs.feet[i].point_odom, get(legs.feet[i].point_odom) - shift)


@kernel
def set_height_variance(ground: GroundModel, pose_covariance: np.ndarray) -> None:
    """Scale the height's row and column of the main filter's covariance to this model's."""
    status = ground.status
    status.filter_variance = pose_covariance[2, 2]
    if not status.has_started:
        return
    variance = status.variance + (status.correction - status.applied) ** 2
    scale = math.sqrt((variance + _unsupported_variance(status)) / status.filter_variance)
    for k in range(6):
        pose_covariance[2, k] *= scale
        pose_covariance[k, 2] *= scale


@kernel
def _read_feet(ground: GroundModel, legs: Legs, state: State, dt: float) -> None:
    status, uncorrected = ground.status, vec(0.0, 0.0, ground.status.applied)
    status.inertial_drift += math.sqrt(max(entries(marginal(state, VELOCITY))[8], 0.0)) * dt
    position = get(state.origin) + vector(state, POSITION) + uncorrected
    R_world_base = attitude(state) @ get(legs.tree.frames[legs.model.base_frame].R_imu)
    for i in range(len(legs.feet)):
        foot, footfall = legs.feet[i], ground.footfalls[i]
        point = get(foot.point_odom) + uncorrected
        if footfalls.is_complete(footfall, foot.planted, status.time, point):
            if footfalls.is_informative(footfall):
                _measure(ground, legs, footfall, i)
            footfall.weight = status.inertial_drift = 0.0
            if not status.lost_contact:
                status.supported_variance = status.filter_variance
        if foot.planted and foot.contact_probability > 0.0:
            weight, R_world_foot = dt * foot.contact_probability, get(foot.R_world)
            footfalls.add_reading(
                footfall, weight, status.time, point, position, R_world_base, R_world_foot
            )
        footfall.was_measured &= foot.planted


@kernel
def _measure(ground: GroundModel, legs: Legs, footfall: Footfall, foot: int) -> None:
    status, bank = ground.status, ground.drift.bank
    if not status.has_started:
        drift.start(ground.drift, footfall)
    elif status.lost_contact:
        imm.inflate(bank, ERROR if status.is_level else HEIGHT, UNKNOWN_VARIANCE)
    added = _unsupported_variance(status) if status.lost_contact else status.inertial_drift**2
    drift.predict(ground.drift, footfall, added, get(legs.ground_normal))
    drift.update(ground.drift, footfall, foot)
    if not status.has_started:
        status.start_height = imm.mean(bank, HEIGHT)
        put(status.start_position, get(footfall.position))
    status.has_started, status.lost_contact, footfall.was_measured = True, False, True
    put(footfall.measured_point, get(footfall.point))

    status.correction, status.variance = imm.mean(bank, ERROR), imm.covariance(bank, ERROR, ERROR)
    if status.is_level:
        _hold_level(status, bank)
    else:
        put(legs.ground_normal, terrain.normal(bank))
        away = horizontal(get(footfall.position) - get(status.start_position))
        status.variance += _UNDETECTED_SLOPE**2 * dot(away, away) + _sloped_start_variance(bank)


@kernel
def _hold_level(status: GroundStatus, bank: imm.FilterBank) -> None:
    """Take the ground's rise for drift too, and note it if it is significant."""
    rise = imm.mean(bank, HEIGHT) - status.start_height
    rise_variance = imm.covariance(bank, HEIGHT, HEIGHT)
    status.correction += rise
    status.variance += rise_variance + 2.0 * imm.covariance(bank, ERROR, HEIGHT)
    if abs(rise) > _LARGEST_RISE + _RISE_SIGMAS * math.sqrt(rise_variance):
        status.variance += rise**2
        if abs(rise) > abs(status.contradicting_rise):
            status.contradicting_rise = rise


@kernel
def _sloped_start_variance(bank: imm.FilterBank) -> float:
    """On a straight walk only the prior speaks against a start on a slope, so σ must cover one."""
    probability = bank.probabilities[FIRST_RAMP]
    weight = _UNREFUTED_WEIGHT * probability / (probability + _REFUTED)
    return weight * (bank.means[FIRST_RAMP, ERROR] - imm.mean(bank, ERROR)) ** 2


@kernel
def _unsupported_variance(status: GroundStatus) -> float:
    """What the main filter's height has gained in variance without contact."""
    return max(status.filter_variance - status.supported_variance, 0.0) * status.lost_contact
