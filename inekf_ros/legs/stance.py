"""The stages of one reading of the legs: detect contacts, update, augment and marginalise.

Each uses only the feet that are `fresh`.
"""

import math

from inekf_ros.core.augmentation import augment, marginalise
from inekf_ros.core.correction import apply_correction
from inekf_ros.core.covariance import inflate, marginal
from inekf_ros.core.layout import VELOCITY
from inekf_ros.core.state import COLUMN, ROTATION, UNUSED, State, set_vector
from inekf_ros.core.update import Measurement, update, update_partially
from inekf_ros.kernels.jit import kernel
from inekf_ros.kernels.small import components, dot, entries, get, norm, put, trace, vec
from inekf_ros.kinematics import forward
from inekf_ros.legs import contact, foot_noise, measurements, motion, recovery, shapes, signals
from inekf_ros.legs.feet import LONGEST_GAP, Foot, Legs

_LARGEST_EFFORT = 1e5  # N m or N; a larger value, or NaN, is no measurement
_SHORTEST_SWING = 0.06  # s; in a longer gap between its readings, a foot may have stepped
_GAP_RATIO = 2.5  # times the interval before it, so that a slow stream has no gaps
_SHORTEST_STEP = 0.03  # m; less is the IMU's error over the gap


@kernel
def place(legs: Legs, state: State) -> None:
    """Forward kinematics, with each joint's deflection under its effort."""
    joints, estimated = legs.joints, state.values[legs.errors.compliance_block]
    for j in range(len(legs.efforts)):
        legs.efforts[j] = joints.efforts[j] if abs(joints.efforts[j]) < _LARGEST_EFFORT else 0.0
        legs.q[j] = joints.positions[j] - (legs.tree.compliance[j] + estimated) * legs.efforts[j]
    forward.place(legs.tree, legs.q if len(legs.efforts) else joints.positions)


@kernel
def detect_contacts(legs: Legs, state: State, stamp_ns: int) -> None:
    """A foot stays `planted` only if it has been down since its last reading."""
    place(legs, state)
    (R, p), lowest = motion.imu_pose(legs, state), -1
    legs.statistics.velocity_variance = trace(marginal(state, VELOCITY)) / 3
    for i in range(len(legs.feet)):
        foot = legs.feet[i]
        foot.dt = (stamp_ns - foot.measured_ns) * 1e-9
        if foot.fresh:
            motion.track(legs, foot, state, R, p)
        is_current = foot.fresh or foot.dt < LONGEST_GAP
        if is_current and (lowest < 0 or foot.height < legs.feet[lowest].height):
            lowest = i
    lowest_foot = legs.feet[lowest]
    legs.statistics.leg_length = -lowest_foot.height
    if lowest_foot.fresh and lowest_foot.planted and lowest_foot.dt < LONGEST_GAP:
        motion.measure_noise(legs, lowest_foot)
    for i in range(len(legs.feet)):
        foot = legs.feet[i]
        if foot.fresh:
            signals.follow(legs, foot, lowest_foot, R, stamp_ns)
            contact.weigh_evidence(legs, foot, lowest_foot)
            foot_noise.follow_load(legs, foot)
    contact.decide(legs)
    for i in range(len(legs.feet)):
        foot = legs.feet[i]
        if foot.lifted or not foot.down or _may_have_stepped(legs, foot):
            foot.planted = foot.slipping = False
        if foot.fresh:
            foot.previous_dt = foot.dt


@kernel
def update_with_planted_feet(legs: Legs, state: State) -> bool:
    """Returns whether there was any."""
    slowest, offset = -1, legs.errors.time_offset_block
    variance = entries(marginal(state, offset))[0]
    for i in range(len(legs.feet)):
        foot = legs.feet[i]
        if foot.planted and foot.fresh:
            _update_with(legs, foot, state)
            if slowest < 0 or norm(get(foot.velocity)) < norm(get(legs.feet[slowest].velocity)):
                slowest = i
    if slowest >= 0:
        # Without steps, the little that shows of the offset is mostly the sensors' own filters.
        update_partially(state, offset, variance, legs.statistics.stepping)
        apply_correction(state)
        if legs.model.detects_slip:
            recovery.follow(legs, state, legs.feet[slowest])
    return slowest >= 0


@kernel
def augment_with_landed_feet(legs: Legs, state: State, stamp_ns: int) -> None:
    """A foot that has just come down is planted where the corrected state puts it."""
    for i in range(len(legs.feet)):
        foot = legs.feet[i]
        if not foot.fresh:
            continue
        motion.record_pose(legs, foot, state)
        foot.measured_ns, foot.lifted = stamp_ns, False
        if foot.down and not foot.planted:
            foot.planted = True
            foot_noise.land(legs, foot)
            point, sole = measurements.measure(legs, foot, state)
            set_vector(state, foot.point_block, get(foot.point_odom) - get(state.origin))
            _augment_by(state, COLUMN, point)
            if shapes.holds_attitude(legs.model):
                put(state.rotations[foot.attitude_block], get(foot.R_world))
                _augment_by(state, ROTATION, sole)


@kernel
def marginalise_lifted_feet(legs: Legs, state: State) -> None:
    for i in range(len(legs.feet)):
        foot = legs.feet[i]
        if not foot.planted and state.kinds[foot.point_block] != UNUSED:
            marginalise(state, foot.point_block)
            marginalise(state, foot.attitude_block)


@kernel
def release_stale_feet(legs: Legs, state: State, now_ns: int) -> bool:
    """Marginalise the feet that have had no reading for too long. Returns whether any is left."""
    any_planted = False
    for i in range(len(legs.feet)):
        foot = legs.feet[i]
        if now_ns - foot.measured_ns > LONGEST_GAP * 1e9:
            foot.planted = foot.slipping = False
        any_planted |= foot.planted
    marginalise_lifted_feet(legs, state)
    return any_planted


@kernel
def _may_have_stepped(legs: Legs, foot: Foot) -> bool:
    """Unseen, in a gap of its readings."""
    is_gap = foot.dt > max(_SHORTEST_SWING, _GAP_RATIO * foot.previous_dt)
    return foot.dt > LONGEST_GAP or (is_gap and norm(get(foot.moved)) > _SHORTEST_STEP)


@kernel
def _update_with(legs: Legs, foot: Foot, state: State) -> None:
    """Add the foot's process noise since its last reading, then measure it."""
    Q = foot_noise.point_noise(legs, foot)
    inflate(state, foot.point_block, Q * foot.dt)
    point, sole = measurements.measure(legs, foot, state)
    legs.statistics.nis += update(state, point)
    legs.statistics.degrees_of_freedom += 3.0
    if shapes.holds_attitude(legs.model):
        Q_attitude = foot_noise.attitude_noise(legs, foot, trace(Q) / 3)
        inflate(state, foot.attitude_block, Q_attitude * foot.dt)
        update(state, sole)
    if legs.model.detects_slip and foot.slip_probability > 0.5:
        _count_slip(foot)


@kernel
def _count_slip(foot: Foot) -> None:
    """Along its smoothed direction, so that the encoders' noise does not add up."""
    x, y, _ = components(get(foot.velocity))
    foot.slipped += dot(get(foot.moved), vec(x, y, 0.0)) / (math.hypot(x, y) + 1e-9)
    foot.rejections += not foot.slipping
    foot.slipping = True


@kernel
def _augment_by(state: State, kind: int, measurement: Measurement) -> None:
    """Solve a measurement for its first block, whose Jacobian is I (eq. 32)."""
    (block, a, b, c), (_, A, B, C) = measurement.blocks, measurement.jacobians
    augment(state, block, kind, (a, b, c), (-A, -B, -C), measurement.noise)
