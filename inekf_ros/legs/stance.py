"""One reading of the legs: planted feet correct the filter, and feet enter and leave it."""

from inekf_ros.core import slots
from inekf_ros.core.correction import apply_correction, observe
from inekf_ros.core.state import (
    ACCELEROMETER_BIAS,
    ATTITUDE,
    POSITION,
    VELOCITY,
    State,
    attitude,
    vector,
)
from inekf_ros.kernels import blocks
from inekf_ros.kernels.jit import kernel
from inekf_ros.kernels.small import Mat, components, eye, get, norm, put, trace, vec
from inekf_ros.kinematics import forward
from inekf_ros.legs import contact, shapes, trust
from inekf_ros.legs.feet import Foot, Legs
from inekf_ros.lie import so3

LONGEST_UNSEEN = 0.3  # s; in a longer time, a foot could take a step unnoticed
_AMENDS = 0.5  # s in which the filter is to make good its own error


@kernel
def observe_legs(legs: Legs, state: State, stamp_ns: int) -> bool:
    """Use the feet that are `fresh`. Returns whether any of them was planted."""
    forward.place(legs.tree, legs.q)
    R, lowest = attitude(state), -1
    for i in range(len(legs.feet)):
        foot = legs.feet[i]
        foot.dt = (stamp_ns - foot.measured_ns) * 1e-9
        if foot.fresh:
            _follow(legs, foot, state)
        seen = foot.fresh or foot.dt < LONGEST_UNSEEN
        if seen and (lowest < 0 or foot.height < legs.feet[lowest].height):
            lowest = i

    doubt = trace(blocks.block(state.P, VELOCITY, VELOCITY))
    calmest = -1
    for i in range(len(legs.feet)):
        foot = legs.feet[i]
        if foot.fresh:
            contact.decide(legs, foot, R, legs.feet[lowest], stamp_ns)
        if foot.planted and (foot.lifted or not foot.down or foot.dt > LONGEST_UNSEEN):
            lift(legs, foot, state)
        if foot.planted and foot.fresh:
            _hold(legs, foot, state, doubt)
            if calmest < 0 or norm(get(foot.slip)) < norm(get(legs.feet[calmest].slip)):
                calmest = i
    if calmest >= 0:
        apply_correction(state)
        if legs.model.judges_slip:
            trust.gauge_sliding(legs.footing, legs.feet[calmest])
            _doubt_the_imu(legs, legs.feet[calmest], state, doubt)

    for i in range(len(legs.feet)):
        if legs.feet[i].fresh:
            _settle(legs, legs.feet[i], state, stamp_ns)
    return calmest >= 0


@kernel
def lift(legs: Legs, foot: Foot, state: State) -> None:
    foot.planted = foot.slipping = False
    slots.remove(state, foot.slot)
    if shapes.holds_attitude(legs.model):
        slots.remove(state, foot.attitude_slot)


@kernel
def remember(legs: Legs, foot: Foot, state: State) -> None:
    R, frame = attitude(state), legs.tree.frames[foot.frame]
    put(foot.point_odom, get(state.origin) + vector(state, POSITION) + R @ get(frame.t_imu))
    put(foot.R_world, R @ get(frame.R_imu))


@kernel
def _follow(legs: Legs, foot: Foot, state: State) -> None:
    """See how the foot has moved by the IMU's account, and roll its point along."""
    R, frame = attitude(state), legs.tree.frames[foot.frame]
    reach = R @ get(frame.t_imu)
    foot.height = components(reach)[2]
    if foot.dt > LONGEST_UNSEEN:
        put(foot.slip, vec(0.0, 0.0, 0.0))
        put(foot.spin, vec(0.0, 0.0, 0.0))
        return
    turned = so3.small_log(R @ get(frame.R_imu) @ get(foot.R_world).T)
    rolled = shapes.rolled(legs.model, turned)
    if foot.planted:
        put(state.vectors[foot.slot], vector(state, foot.slot) + rolled)
    point_odom = get(state.origin) + vector(state, POSITION) + reach
    trust.watch(legs, foot, point_odom - get(foot.point_odom) - rolled, turned)


@kernel
def _hold(legs: Legs, foot: Foot, state: State, doubt: float) -> None:
    """Let the foot's point drift as far as it is distrusted, then measure it (eq. 17-20)."""
    R, model, frame = attitude(state), legs.model, legs.tree.frames[foot.frame]
    reach = R @ get(frame.t_imu)
    sideways = upward = 0.0
    if model.judges_slip:
        sideways, upward = trust.excess_speed(legs, foot, reach, doubt)
    if sideways > 0.0:
        trust.count_slip(foot)
    Q = trust.noise(foot, legs.body, trust.creep(model, legs.body, reach), sideways, upward)
    blocks.add_to_diagonal(state.P, foot.slot, (Q + shapes.point_noise(legs, foot)) * foot.dt)

    N_point, N_attitude = _encoder_noise(legs, foot, R)
    z = reach - (vector(state, foot.slot) - vector(state, POSITION))
    legs.footing.surprise += observe(state, foot.slot, POSITION, z, N_point)
    legs.footing.freedom += 3.0
    if shapes.holds_attitude(model):
        R_foot, slot = R @ get(frame.R_imu), foot.attitude_slot
        Q_attitude = shapes.attitude_noise(model, foot, R_foot, trace(Q) / 3)
        blocks.add_to_diagonal(state.P, slot, Q_attitude * foot.dt)
        z = so3.log(R_foot @ get(state.rotations[slot]).T)
        observe(state, slot, ATTITUDE, z, N_attitude)


@kernel
def _doubt_the_imu(legs: Legs, calmest: Foot, state: State, doubt: float) -> None:
    """Where the feet go on disagreeing, the velocity is wrong, and likely the bias behind it."""
    variance = trust.discord(legs.footing, legs.body, calmest, doubt) * calmest.dt / _AMENDS
    blocks.add_to_diagonal(state.P, VELOCITY, eye(variance))
    if trace(blocks.block(state.P, ACCELEROMETER_BIAS, ACCELEROMETER_BIAS)) > 0.0:
        blocks.add_to_diagonal(state.P, ACCELEROMETER_BIAS, eye(variance / _AMENDS**2))


@kernel
def _settle(legs: Legs, foot: Foot, state: State, stamp_ns: int) -> None:
    """A foot that has just come down is planted where the corrected state puts it."""
    remember(legs, foot, state)
    foot.measured_ns, foot.lifted = stamp_ns, False
    if foot.down and not foot.planted:
        foot.planted = True
        trust.land(foot, legs.model)
        N_point, N_attitude = _encoder_noise(legs, foot, attitude(state))
        slots.add_point(state, foot.slot, get(foot.point_odom) - get(state.origin), N_point)
        if shapes.holds_attitude(legs.model):
            slots.add_rotation(state, foot.attitude_slot, get(foot.R_world), N_attitude)


@kernel
def _encoder_noise(legs: Legs, foot: Foot, R: Mat) -> tuple[Mat, Mat]:
    """R J Σ Jᵀ Rᵀ (eq. 20), of the foot's point and of its attitude."""
    linear, angular = forward.differentiate(legs.tree, foot.frame)
    variance = legs.model.joint_variance
    N_point = R @ blocks.sum_outer(linear, linear) @ R.T * variance
    if legs.model.judges_slip:  # in case the encoders are worse than the config says
        N_point = N_point + eye(legs.footing.wobble**2)
    if not shapes.holds_attitude(legs.model):
        return N_point, N_point
    # One more joint's worth about every axis, which a leg of few joints would else hold rigidly.
    return N_point, (R @ blocks.sum_outer(angular, angular) @ R.T + eye(1.0)) * variance
