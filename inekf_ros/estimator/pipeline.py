"""The whole algorithm, from the tape of samples to the rows of estimates.

The filter runs only as far as joints and contacts have arrived, so their lateness costs nothing.
Each IMU sample is still answered at once, by predicting from there.
"""

import numpy as np

from inekf_ros.core import imitation, world
from inekf_ros.core.propagation import Inertial, move, propagate
from inekf_ros.core.state import ATTITUDE, POSITION, VELOCITY, State, copy_mean, vector
from inekf_ros.estimator import (
    body,
    estimate,
    imu_clock,
    imu_input,
    output,
    queue,
    startup,
    streams,
    symptoms,
    unsupported,
)
from inekf_ros.estimator import memory as mem
from inekf_ros.estimator.cadence import sampled_at
from inekf_ros.estimator.memory import Memory
from inekf_ros.estimator.streams import SIMULTANEOUS_NS
from inekf_ros.kernels import blocks
from inekf_ros.kernels.jit import kernel
from inekf_ros.kernels.small import eye, norm, put, trace, vec
from inekf_ros.kinematics import forward
from inekf_ros.legs import stance

_TIDY_NS = 100_000_000
_LONGEST_UNSEEN_NS = int(stance.LONGEST_UNSEEN * 1e9)
_TOLERATED_LATENESS_NS = 3_000_000
_TYPICAL_SPEED, _TYPICAL_TURN = 1.0, 0.5  # m/s and rad, in a time that no sensor saw


def run(m: Memory, samples: int) -> int:
    """Work through the first ``samples`` rows of the tape. Returns the number of rows in `out`."""
    m.progress.rows, segment = 0, m.progress.segment
    for k in range(samples):
        kind, stamp_ns = m.tape_integers[k, mem.KIND], int(m.tape_integers[k, mem.STAMP])
        values = m.tape[k, mem.VALUES :]
        if kind == mem.IMU:
            _receive_imu(m, stamp_ns, values)
        elif kind == mem.JOINTS:
            stamp_ns += m.settings.joints_offset_ns
            streams.receive(m.joints, stamp_ns, values, m.clock.now_ns)
        elif kind == mem.CONTACTS:
            stamp_ns += m.settings.contacts_offset_ns
            streams.receive(m.contacts, stamp_ns, values, m.clock.now_ns)
        else:
            startup.restart(m)
        if m.settings.is_aided and _must_pause(m.progress, segment):
            m.progress.played = k + 1
            break
    return m.progress.rows


@kernel
def _must_pause(progress: mem.Progress, segment: int) -> bool:
    is_due = progress.phase == mem.PUBLISHING and progress.filter_ns >= progress.pause_ns
    return is_due or progress.segment != segment


@kernel
def _receive_imu(m: Memory, stamp_ns: int, raw: np.ndarray) -> None:
    doubted_ns = m.clock.doubted_ns
    verdict = imu_clock.judge(m.clock, stamp_ns)
    if verdict == imu_clock.DOUBT:
        blocks.copy(m.doubted, raw)
    elif verdict != imu_clock.DROP:
        if verdict == imu_clock.JUMPED_BACK:
            m.symptoms.time_jumps += m.progress.phase == mem.PUBLISHING
            startup.restart(m)
        for is_new in range(int(verdict == imu_clock.ACCEPT), 2):
            _take_imu(m, stamp_ns if is_new else doubted_ns, raw if is_new else m.doubted)


@kernel
def _take_imu(m: Memory, stamp_ns: int, raw: np.ndarray) -> None:
    progress, period = m.progress, m.clock.period
    now_ns = sampled_at(m.cadence, stamp_ns)
    dt = imu_clock.tick(m.clock, stamp_ns, now_ns)
    if period > 0.0 and imu_input.is_gap(dt, period):
        m.symptoms.gaps += 1
        m.symptoms.longest_gap = max(m.symptoms.longest_gap, dt)
    if dt > imu_clock.LONGEST_GAP:
        _skip_outage(m, now_ns, dt)
    if not imu_input.prepare(m.imu, raw, dt, period or dt):
        return
    symptoms.look(m.symptoms, m.imu, raw, m.legs, m.settings.gravity, dt)
    if progress.phase == mem.GATHERING and queue.size(m.imu_queue) == 0:
        progress.began_ns = now_ns
    queue.insert(m.imu_queue, now_ns, m.imu.row)

    if progress.phase == mem.GATHERING:
        if now_ns - progress.began_ns < startup.GATHERING_NS:
            return
        startup.start_filter(m)
    complete_ns = min(
        streams.complete_until(m.joints, now_ns), streams.complete_until(m.contacts, now_ns)
    )
    while queue.due(m.imu_queue, complete_ns):
        end_ns, row = queue.sample(m.imu_queue, 0)
        _step(m, end_ns, imu_input.inertial(m.imu, row))
        queue.pop(m.imu_queue)

    if progress.phase == mem.CONVERGING and now_ns - progress.began_ns >= startup.FIRST_ESTIMATE_NS:
        startup.define_odom(m, _newest(m))
    if progress.phase == mem.PUBLISHING:
        _publish(m, _newest(m))


@kernel
def _step(m: Memory, end_ns: int, imu: Inertial) -> None:
    """Cross one IMU interval, stopping at each reading of the joints within it."""
    joints, settings = m.joints, m.settings
    start_ns = m.progress.filter_ns
    dt = (end_ns - start_ns) * 1e-9
    imitation.draw(m.state.form, end_ns - m.progress.began_ns)
    body.feel(m.legs.body, m.imu, imu, m.state, settings.gravity, dt)
    m.legs.body.period = m.clock.period
    if not settings.knows_rest:
        m.legs.body.activity = 1.0
    while queue.due(joints.queue, end_ns):
        stamp_ns = queue.stamp(joints.queue, 0)
        streams.take_joints(joints, m.legs, settings.with_rates, settings.with_efforts)
        if queue.due(joints.queue, min(stamp_ns + SIMULTANEOUS_NS, end_ns)):
            continue
        if stamp_ns < m.progress.filter_ns - _TOLERATED_LATENESS_NS:
            joints.tally.late += stamp_ns > m.progress.began_ns
        elif streams.mark_fresh_feet(joints, m.legs, stamp_ns):
            _advance(m, end_ns if end_ns - stamp_ns < SIMULTANEOUS_NS else stamp_ns, imu)
            streams.take_contacts(m.contacts, m.legs, stamp_ns + SIMULTANEOUS_NS)
            if stance.observe_legs(m.legs, m.state, stamp_ns):
                m.progress.held_ns = stamp_ns
        elif settings.with_rates:
            forward.place(m.legs.tree, m.legs.q)
    _advance(m, end_ns, imu)
    streams.take_contacts(m.contacts, m.legs, end_ns)
    if end_ns - m.progress.held_ns > _LONGEST_UNSEEN_NS:
        _go_without_feet(m, imu, end_ns, dt)
    if end_ns // _TIDY_NS != start_ns // _TIDY_NS:
        world.tidy(m.state)


@kernel
def _go_without_feet(m: Memory, imu: Inertial, now_ns: int, dt: float) -> None:
    landed = False
    for i in range(len(m.legs.feet)):
        foot = m.legs.feet[i]
        if foot.planted and now_ns - foot.measured_ns > _LONGEST_UNSEEN_NS:
            stance.lift(m.legs, foot, m.state)
        landed |= foot.planted
    if m.settings.knows_rest and now_ns - m.progress.held_ns > unsupported.LONGEST_FLIGHT_NS:
        unsupported.hold_in_place(m.state, imu, m.imu.gyroscope, m.legs.body.activity, dt)
        if landed:  # or what the feet reveal of the biases would drag odom for metres
            world.let_bygones_be(m.state)


@kernel
def _advance(m: Memory, to_ns: int, imu: Inertial) -> None:
    if to_ns > m.progress.filter_ns:
        propagate(m.state, imu, m.settings.gravity, (to_ns - m.progress.filter_ns) * 1e-9)
        m.progress.filter_ns = to_ns


@kernel
def _newest(m: Memory) -> State:
    """The state at the newest IMU sample. Its covariance takes the waiting ones in one stride."""
    waiting = m.imu_queue
    if queue.size(waiting) == 0:
        return m.state
    span = (m.clock.sampled_ns - m.progress.filter_ns) * 1e-9
    copy_mean(m.ahead, m.state)
    blocks.copy_corner(m.ahead.P, m.state.P)
    blocks.fill(m.mean_input, 0.0)
    for k in range(queue.size(waiting)):
        blocks.add_scaled(m.mean_input, _interval(m, k) / span, queue.sample(waiting, k)[1])
    propagate(m.ahead, imu_input.inertial(m.imu, m.mean_input), m.settings.gravity, span)
    if queue.size(waiting) > 1:
        copy_mean(m.ahead, m.state)
        for k in range(queue.size(waiting)):
            imu = imu_input.inertial(m.imu, queue.sample(waiting, k)[1])
            move(m.ahead, imu, m.settings.gravity, _interval(m, k))
    return m.ahead


@kernel
def _interval(m: Memory, k: int) -> float:
    start_ns = queue.stamp(m.imu_queue, k - 1) if k else m.progress.filter_ns
    return (queue.stamp(m.imu_queue, k) - start_ns) * 1e-9


@kernel
def _publish(m: Memory, state: State) -> None:
    if not norm(vector(state, VELOCITY)) + trace(blocks.block(state.P, VELOCITY, VELOCITY)) < 1e12:
        m.symptoms.divergences += 1
        startup.restart(m)
        return
    k, imu = m.progress.rows, imu_input.inertial(m.imu, m.imu.row)
    variance = imu.gyroscope_noise / m.clock.period
    now_ns = m.clock.sampled_ns
    output.write_row(
        m.out[k], m.covariances, state, m.legs, m.published, now_ns, imu.gyroscope, variance
    )
    m.out[k, estimate.AGES] = streams.age(m.joints, now_ns)
    m.out[k, estimate.AGES + 1] = streams.age(m.contacts, now_ns)
    m.out_integers[k, estimate.STAMP] = m.clock.now_ns
    m.out_integers[k, estimate.SEGMENT] = m.progress.segment
    m.progress.rows += 1


@kernel
def _skip_outage(m: Memory, end_ns: int, duration: float) -> None:
    """Carry on from the same pose after a time too long to integrate, much less sure of it."""
    if m.progress.phase != mem.PUBLISHING:
        startup.restart(m)
        m.clock.now_ns = end_ns
        return
    queue.clear(m.imu_queue)
    # The sample at its end still covers an interval, as all that follows divides by its length.
    m.progress.filter_ns = m.published.stamp_ns = end_ns - int(m.clock.period * 1e9)
    for i in range(len(m.legs.feet)):
        stance.lift(m.legs, m.legs.feet[i], m.state)
    world.move_origin(m.state, vector(m.state, POSITION))
    put(m.state.vectors[VELOCITY], vec(0.0, 0.0, 0.0))
    blocks.add_to_diagonal(m.state.P, ATTITUDE, eye(_TYPICAL_TURN**2))
    blocks.add_to_diagonal(m.state.P, VELOCITY, eye(_TYPICAL_SPEED**2))
    blocks.add_to_diagonal(m.state.P, POSITION, eye((_TYPICAL_SPEED * min(duration, 10.0)) ** 2))
