"""The legs' errors that are not white, as blocks of the state.

time offset   of the joints' stamps against the IMU's; estimated
compliance    of every joint, beyond the configured; estimated where there are efforts
scrub         the rate at which stepping feet turn the robot unseen; it keeps that from being taken
              for a gyroscope bias that rest has already shown
drift         the error of each metre walked: along it, across it and upward, in standard
              deviations. It moves body and feet alike, so only an aiding sensor can observe it
"""

import math

from inekf_ros.core.augmentation import augment, augment_parameter
from inekf_ros.core.covariance import inflate
from inekf_ros.core.layout import POSITION, Layout
from inekf_ros.core.state import COLUMN, ROTATION, UNUSED, State, set_vector, vector
from inekf_ros.kernels.jit import kernel
from inekf_ros.kernels.small import (
    Mat,
    Vec,
    components,
    cross,
    diagonal,
    eye,
    get,
    mat,
    outer,
    put,
    vec,
)
from inekf_ros.legs import motion, shapes
from inekf_ros.legs.feet import Legs
from inekf_ros.lie import so3
from inekf_ros.sync import streams
from inekf_ros.sync.queue import NEVER
from inekf_ros.sync.synchroniser import Synchroniser

_INTERVAL_NS = 19_000_000  # between two propagations of these errors, which change slowly
_LONGEST_INTERVAL = 1.0  # s; a way that took longer was not walked
_CONVERGENCE = 0.6  # s after the start; before, the offset would absorb the error of the tilt
_OFFSET_WALK = 2e-4  # s/√s; follows clocks that drift apart by some hundred parts per million
_LARGEST_OFFSET = 0.08  # s; the synchroniser waits only a little longer for late joints
_SCRUB_WALK = 3e-4  # rad/s/√s; scrub changes with the gait and the floor
_SHORTEST_LEG = 0.2  # m; a robot that crouches lower does not walk far
_ZERO_TO_DRIFT = 0.25  # of a joint's zero; the zeros of several joints and legs partly cancel
_LEAST_DRIFT = 0.003  # of the distance; no calibration holds on every floor


def add_blocks(legs: Legs, layout: Layout) -> None:
    if len(legs.feet):
        errors = legs.errors
        errors.time_offset_block = layout.add("joints_time_offset", 1)
        errors.compliance_block = layout.add("joints_compliance", 1)
        errors.scrub_block = layout.add("scrub", 1)
        errors.drift_block = layout.add("drift")


@kernel
def start(legs: Legs, state: State) -> None:
    errors = legs.errors
    errors.propagated_ns, errors.time_offset, errors.compliance = NEVER, 0.0, 0.0
    errors.age = 0.0
    if errors.compliance_sigma > 0.0:
        augment_parameter(state, errors.compliance_block, 0.0, errors.compliance_sigma)
    if errors.has_scrub:
        augment_parameter(state, errors.scrub_block, 0.0, legs.constants.scrub_sigma)
    if errors.has_drift:
        augment_parameter(state, errors.drift_block, 0.0, 1.0)


@kernel
def propagate(legs: Legs, state: State, sync: Synchroniser, now_ns: int) -> None:
    errors = legs.errors
    if now_ns - errors.propagated_ns < _INTERVAL_NS:
        return
    dt = (now_ns - errors.propagated_ns) * 1e-9
    if dt < _LONGEST_INTERVAL and (errors.has_scrub or errors.has_drift):
        way = get(state.origin) + vector(state, POSITION) - get(errors.propagated_at)
        _move_footholds(legs, state, way, dt)
    if dt < _LONGEST_INTERVAL and errors.time_offset_sigma > 0.0:
        _follow_time_offset(legs, state, sync, dt)
    errors.time_offset = state.values[errors.time_offset_block]
    errors.compliance = state.values[errors.compliance_block]
    errors.propagated_ns = now_ns
    put(errors.propagated_at, get(state.origin) + vector(state, POSITION))


@kernel
def drift_sigmas(legs: Legs) -> tuple[float, float, float]:
    """As fractions of the distance walked: along it, across it and upward."""
    errors, flex = legs.errors, motion.flex_variances(legs)[0]
    shared = _LEAST_DRIFT**2 + (_ZERO_TO_DRIFT * errors.zero_sigma) ** 2
    shared += legs.constants.flex_drift**2 * flex
    scale = errors.length_sigma / max(legs.statistics.leg_length, _SHORTEST_LEG)
    return math.sqrt(shared + scale**2), math.sqrt(shared), math.sqrt(shared + errors.tilt_sigma**2)


@kernel
def _follow_time_offset(legs: Legs, state: State, sync: Synchroniser, dt: float) -> None:
    errors, block = legs.errors, legs.errors.time_offset_block
    errors.age += dt
    if state.kinds[block] != UNUSED:
        inflate(state, block, diagonal(_OFFSET_WALK**2 * dt, 0.0, 0.0))
        state.values[block] = min(max(state.values[block], -_LARGEST_OFFSET), _LARGEST_OFFSET)
        streams.shift_toward(sync.joints, state.values[block])
        streams.shift_toward(sync.contacts, state.values[block])
    elif errors.age > _CONVERGENCE:
        augment_parameter(state, block, 0.0, errors.time_offset_sigma)
        for i in range(len(legs.feet)):  # they are planted again, now correlated with the offset
            legs.feet[i].lifted = True


@kernel
def _move_footholds(legs: Legs, state: State, way: Vec, dt: float) -> None:
    """Body and feet move by the drift over ``way``. The scrub turns the feet about the body."""
    stepping, (x, y, z) = legs.statistics.stepping, components(way)
    along, across, upward = drift_sigmas(legs)
    by_drift = mat(x, -y, 0.0, y, x, 0.0, z, 0.0, math.hypot(x, y) * stepping)
    by_drift = by_drift @ diagonal(along, across, upward)
    turn, still = vec(0.0, 0.0, stepping * dt), vec(0.0, 0.0, 0.0)
    drift = _add_errors(legs, state, POSITION, COLUMN, by_drift, still)
    set_vector(state, POSITION, vector(state, POSITION) + drift)
    for i in range(len(legs.feet)):
        foot = legs.feet[i]
        put(foot.point_odom, get(foot.point_odom) + drift)
        if not foot.planted:
            continue
        block, by_scrub = foot.point_block, cross(turn, get(foot.reach))
        if shapes.holds_attitude(legs.model):  # a sole turns on the spot
            rotation, by_scrub = state.rotations[foot.attitude_block], still
            turned = _add_errors(legs, state, foot.attitude_block, ROTATION, eye(0.0), turn)
            put(rotation, so3.exp(turned) @ get(rotation))
        moved = _add_errors(legs, state, block, COLUMN, by_drift, by_scrub)
        set_vector(state, block, vector(state, block) + moved)
    if legs.errors.has_scrub:
        inflate(state, legs.errors.scrub_block, diagonal(_SCRUB_WALK**2 * dt, 0.0, 0.0))


@kernel
def _add_errors(
    legs: Legs, state: State, block: int, kind: int, by_drift: Mat, by_scrub: Vec
) -> Vec:
    """ξ[block] += by_drift ξ[drift] + by_scrub ξ[scrub]. Returns the same sum of their means."""
    drift, scrub = legs.errors.drift_block, legs.errors.scrub_block
    jacobians = eye(1.0), by_drift, outer(by_scrub, vec(1.0, 0.0, 0.0))
    augment(state, block, kind, (block, drift, scrub), jacobians, eye(0.0))
    return by_drift @ vector(state, drift) + by_scrub * state.values[scrub]
