"""The stages of one reading of the legs: detect contacts, update, augment and marginalise.

Each uses only the feet that are `fresh`.
"""

from inekf_ros.core import augmentation
from inekf_ros.core.correction import apply_correction
from inekf_ros.core.covariance import inflate, marginal
from inekf_ros.core.layout import ACCELEROMETER_BIAS, POSITION, VELOCITY
from inekf_ros.core.state import UNUSED, State, attitude, set_vector, vector
from inekf_ros.core.update import update
from inekf_ros.kernels.jit import kernel
from inekf_ros.kernels.small import components, eye, get, norm, put, trace, vec
from inekf_ros.kinematics import forward
from inekf_ros.legs import contact, contact_noise, measurements, shapes
from inekf_ros.legs.feet import LONGEST_GAP, Foot, Legs
from inekf_ros.lie import so3

_RECOVERY_TIME = 0.5  # s in which the filter is to correct a velocity error of its own


@kernel
def detect_contacts(legs: Legs, state: State, stamp_ns: int) -> None:
    """A foot stays `planted` only if it has been down since its last reading."""
    forward.place(legs.tree, legs.joints.positions)
    R, lowest = attitude(state), -1
    for i in range(len(legs.feet)):
        foot = legs.feet[i]
        foot.dt = (stamp_ns - foot.measured_ns) * 1e-9
        if foot.fresh:
            _track_motion(legs, foot, state)
        is_current = foot.fresh or foot.dt < LONGEST_GAP
        if is_current and (lowest < 0 or foot.height < legs.feet[lowest].height):
            lowest = i
    for i in range(len(legs.feet)):
        foot = legs.feet[i]
        if foot.fresh:
            contact.decide(legs, foot, R, legs.feet[lowest], stamp_ns)
        if foot.lifted or not foot.down or foot.dt > LONGEST_GAP:
            foot.planted = foot.slipping = False


@kernel
def update_with_planted_feet(legs: Legs, state: State) -> bool:
    """Returns whether there was any."""
    velocity_variance, slowest = trace(marginal(state, VELOCITY)), -1
    for i in range(len(legs.feet)):
        foot = legs.feet[i]
        if foot.planted and foot.fresh:
            _update_with(legs, foot, state, velocity_variance)
            if slowest < 0 or norm(get(foot.slip)) < norm(get(legs.feet[slowest].slip)):
                slowest = i
    if slowest >= 0:
        apply_correction(state)
        if legs.model.detects_slip:
            contact_noise.average_slowest_speed(legs.statistics, legs.feet[slowest])
            _inflate_for_residual(legs, legs.feet[slowest], state, velocity_variance)
    return slowest >= 0


@kernel
def augment_with_landed_feet(legs: Legs, state: State, stamp_ns: int) -> None:
    """A foot that has just come down is planted where the corrected state puts it."""
    for i in range(len(legs.feet)):
        foot = legs.feet[i]
        if not foot.fresh:
            continue
        record_pose(legs, foot, state)
        foot.measured_ns, foot.lifted = stamp_ns, False
        if foot.down and not foot.planted:
            foot.planted = True
            contact_noise.land(foot, legs.model)
            N_point, N_attitude = measurements.noise(legs, foot, attitude(state))
            point_world = get(foot.point_odom) - get(state.origin)
            augmentation.augment_point(state, foot.point_block, point_world, N_point)
            if shapes.holds_attitude(legs.model):
                R_world = get(foot.R_world)
                augmentation.augment_rotation(state, foot.attitude_block, R_world, N_attitude)


@kernel
def marginalise_lifted_feet(legs: Legs, state: State) -> None:
    for i in range(len(legs.feet)):
        foot = legs.feet[i]
        if not foot.planted and state.kinds[foot.point_block] != UNUSED:
            augmentation.marginalise(state, foot.point_block)
            augmentation.marginalise(state, foot.attitude_block)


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
def record_pose(legs: Legs, foot: Foot, state: State) -> None:
    R, frame = attitude(state), legs.tree.frames[foot.frame]
    put(foot.point_odom, get(state.origin) + vector(state, POSITION) + R @ get(frame.t_imu))
    put(foot.R_world, R @ get(frame.R_imu))


@kernel
def _track_motion(legs: Legs, foot: Foot, state: State) -> None:
    """Measure how the foot has moved according to the IMU, and roll its point along."""
    R, frame = attitude(state), legs.tree.frames[foot.frame]
    reach = R @ get(frame.t_imu)
    foot.height = components(reach)[2]
    if foot.dt > LONGEST_GAP:
        put(foot.slip, vec(0.0, 0.0, 0.0))
        put(foot.spin, vec(0.0, 0.0, 0.0))
        return
    turned = so3.small_log(R @ get(frame.R_imu) @ get(foot.R_world).T)
    rolled = shapes.rolled(legs.model, turned)
    if foot.planted:
        set_vector(state, foot.point_block, vector(state, foot.point_block) + rolled)
    point_odom = get(state.origin) + vector(state, POSITION) + reach
    contact_noise.track_motion(legs, foot, point_odom - get(foot.point_odom) - rolled, turned)


@kernel
def _update_with(legs: Legs, foot: Foot, state: State, velocity_variance: float) -> None:
    """Add the foot's process noise since its last reading, then measure it."""
    R, model, frame = attitude(state), legs.model, legs.tree.frames[foot.frame]
    reach = R @ get(frame.t_imu)
    sideways = upward = 0.0
    if model.detects_slip:
        sideways, upward = contact_noise.excess_speed(legs, foot, reach, velocity_variance)
    if sideways > 0.0:
        contact_noise.count_slip(foot)
    creep = contact_noise.creep(model, legs.body, reach)
    Q = contact_noise.noise(foot, legs.body, creep, sideways, upward)
    inflate(state, foot.point_block, (Q + shapes.point_noise(legs, foot)) * foot.dt)

    N_point, N_attitude = measurements.noise(legs, foot, R)
    legs.statistics.nis += update(state, measurements.point_measurement(legs, foot, state, N_point))
    legs.statistics.degrees_of_freedom += 3.0
    if shapes.holds_attitude(model):
        Q_attitude = shapes.attitude_noise(model, foot, R @ get(frame.R_imu), trace(Q) / 3)
        inflate(state, foot.attitude_block, Q_attitude * foot.dt)
        update(state, measurements.attitude_measurement(legs, foot, state, N_attitude))


@kernel
def _inflate_for_residual(
    legs: Legs, slowest: Foot, state: State, velocity_variance: float
) -> None:
    """Where the feet go on disagreeing, the velocity is wrong, and likely the bias behind it."""
    excess = contact_noise.persistent_residual(
        legs.statistics, legs.body, slowest, velocity_variance
    )
    variance = excess * slowest.dt / _RECOVERY_TIME
    inflate(state, VELOCITY, eye(variance))
    if trace(marginal(state, ACCELEROMETER_BIAS)) > 0.0:
        inflate(state, ACCELEROMETER_BIAS, eye(variance / _RECOVERY_TIME**2))
