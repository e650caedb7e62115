"""The filter for one new IMU sample: propagate, update, augment, marginalise and publish."""

from inekf_ros.core import imitation, world
from inekf_ros.core.layout import VELOCITY
from inekf_ros.core.propagation import ImuSample, propagate
from inekf_ros.core.state import State, vector
from inekf_ros.estimator import estimate as column
from inekf_ros.estimator import output, recording, startup, zero_velocity
from inekf_ros.estimator.memory import Memory
from inekf_ros.estimator.prediction import imu_sample, predict
from inekf_ros.ground import height
from inekf_ros.kernels.jit import kernel
from inekf_ros.kernels.small import get
from inekf_ros.legs import stance, systematic
from inekf_ros.legs.readings import next_reading
from inekf_ros.monitor import activity, consistency, modes, monitor, status
from inekf_ros.sync import queue, synchroniser
from inekf_ros.sync.queue import NEVER
from inekf_ros.sync.streams import SIMULTANEOUS_NS

_RENORMALISATION_NS = 100_000_000  # rounding errors stay negligible for far longer
_EXTRAPOLATED_NS = 2_500_000  # an acceleration of 1 g moves the body by 0.03 mm in this time


@kernel
def step(m: Memory) -> None:
    """Filter as far as all streams have arrived, and publish the state at the newest IMU sample."""
    sync, complete_ns = m.sync, synchroniser.complete_until(m.sync)
    while queue.due(sync.imu_queue, complete_ns):
        end_ns, row = queue.sample(sync.imu_queue, 0)
        _filter_interval(m, end_ns, imu_sample(sync.imu, row))
        queue.pop(sync.imu_queue)

    newest = predict(m.prediction, m.state, m.segment.filter_ns, sync, m.settings.gravity)
    if startup.is_publishing(m, newest):
        output.publish(m.output, newest, m.legs, m.ground, sync, m.segment.index)
        _publish_status(m, newest)
        if m.recording.status.block:  # for the smoother
            recording.record(m, newest)


@kernel
def _publish_status(m: Memory, newest: State) -> None:
    row, hidden = m.output.rows[m.output.last.count - 1], m.monitor.faults.hidden
    row[column.STATUS] = monitor.status_of(
        m.monitor, m.checks, m.motion, m.legs, newest, m.sync.clock.sampled_ns, m.segment.filter_ns
    )
    pose = row[column.POSE_COVARIANCE : column.VELOCITY]
    twist = row[column.TWIST_COVARIANCE : column.GYROSCOPE_BIAS]
    position = get(row[column.POSITION : column.POSITION + 3])
    status.add_hidden_error(hidden, position, m.segment.filter_ns, pose, twist)


@kernel
def _filter_interval(m: Memory, end_ns: int, imu: ImuSample) -> None:
    """Cross the interval of one IMU sample, stopping at each reading of the legs within it."""
    state, legs, segment, start_ns = m.state, m.legs, m.segment, m.segment.filter_ns
    dt = (end_ns - start_ns) * 1e-9
    imitation.draw(state.form, end_ns - segment.began_ns)
    activity.measure(legs.body, m.sync, imu, state, m.settings.gravity, dt)

    while True:
        now_ns = next_reading(m.sync, legs, state, segment.began_ns, segment.filter_ns, end_ns)
        if now_ns == NEVER:
            break
        _propagate_to_reading(m, now_ns, end_ns, imu)
        stance.detect_contacts(legs, state, now_ns)
        predicted = vector(state, VELOCITY)
        if stance.update_with_planted_feet(legs, state):
            consistency.add_update(m.monitor.consistency, legs, vector(state, VELOCITY) - predicted)
            modes.note_contact(m.motion, now_ns)
        stance.augment_with_landed_feet(legs, state, now_ns)
        stance.marginalise_lifted_feet(legs, state)
    _propagate_to(m, end_ns, imu)

    modes.advance(m.motion, end_ns)
    if segment.phase == modes.PUBLISHING:
        height.advance(m.ground, legs, state, dt)
    if m.motion.mode != modes.CONTACT:
        if m.motion.mode != modes.FLIGHT:
            height.lose_contact(m.ground)
        has_landed = stance.release_stale_feet(legs, state, end_ns)
        is_unsupported = m.motion.mode == modes.UNSUPPORTED or zero_velocity.lies_still(legs)
        if is_unsupported and m.settings.zero_velocity_update:
            zero_velocity.apply(m, imu, end_ns, dt)
            if has_landed:  # or what the feet show of the biases would move odom by metres
                world.decorrelate_position(state)
                m.recording.status.is_decorrelated = True
    if segment.phase == modes.PUBLISHING:
        monitor.check(m.monitor, m.sync, m.motion, legs, state, end_ns)
    if end_ns // _RENORMALISATION_NS != start_ns // _RENORMALISATION_NS:
        world.renormalise(state)


@kernel
def _propagate_to_reading(m: Memory, stamp_ns: int, end_ns: int, imu: ImuSample) -> None:
    """A reading near the end of the interval is taken there, and the legs extrapolate the rest."""
    errors, at_ns = m.legs.errors, stamp_ns + m.sync.joints.status.shift_ns
    extrapolates = errors.time_offset_sigma > 0.0
    is_near = end_ns - at_ns < (_EXTRAPOLATED_NS if extrapolates else SIMULTANEOUS_NS)
    _propagate_to(m, end_ns if is_near else at_ns, imu)
    errors.lead = (stamp_ns - m.segment.filter_ns) * 1e-9 * extrapolates
    systematic.propagate(m.legs, m.state, m.sync, stamp_ns)


@kernel
def _propagate_to(m: Memory, to_ns: int, imu: ImuSample) -> None:
    if to_ns > m.segment.filter_ns:
        propagate(m.state, imu, m.settings.gravity, (to_ns - m.segment.filter_ns) * 1e-9)
        m.segment.filter_ns = to_ns
