"""Starting and restarting with no pose from the user: tilted, moving or in the air.

LEVELLING    the first samples are collected, and give a rough tilt
CONVERGING   the filter, which converges from almost any tilt, runs without publishing
PUBLISHING   odom is defined from what it has found
"""

import math

from inekf_ros.core import world
from inekf_ros.core.covariance import inflate, marginal
from inekf_ros.core.layout import ATTITUDE, POSITION, VELOCITY
from inekf_ros.core.state import State, attitude, initialise, set_vector, vector
from inekf_ros.estimator.memory import Memory
from inekf_ros.estimator.prediction import imu_sample, predict
from inekf_ros.ground import height
from inekf_ros.kernels.jit import kernel
from inekf_ros.kernels.small import Mat, components, diagonal, eye, get, norm, put, trace, vec
from inekf_ros.legs import motion, stance, systematic
from inekf_ros.lie import so3
from inekf_ros.monitor import modes, monitor
from inekf_ros.monitor.modes import CONVERGING, LEVELLING, PUBLISHING
from inekf_ros.sync import imu_clock, queue, synchroniser
from inekf_ros.sync.imu_input import GAP_TILT
from inekf_ros.sync.queue import NEVER

_LEVELLING_NS = 200_000_000  # about a step, over which a walk's accelerations average out
_FIRST_ESTIMATE_NS = 300_000_000  # from the first sample; the tilt has converged by then
_FREE_FALL = 0.05  # of gravity; a mean specific force below this shows no direction

# The priors of the paper's table 1.
_ATTITUDE_SIGMA = 0.5  # rad
_VELOCITY_SIGMA = 1.0  # m/s
_POSITION_SIGMA = 0.1  # m

# What a robot may have done during an outage of the IMU.
_OUTAGE_SPEED = 1.0  # m/s
_OUTAGE_TURN = 0.5  # rad
_LONGEST_OUTAGE = 10.0  # s; a longer one is more likely a pause than a long way walked

_DIVERGED = 1e12  # for the velocity or its variance; NaN counts too


@kernel
def restart(m: Memory) -> None:
    """Begin a new segment from the next samples, whatever their stamps."""
    imu_clock.forget(m.sync.clock)
    _begin_segment(m)


@kernel
def is_filtering(m: Memory) -> bool:
    """Initialises the filter once enough samples are waiting."""
    segment, now_ns = m.segment, m.sync.clock.sampled_ns
    if segment.phase == LEVELLING and m.start.is_warm:
        segment.began_ns = now_ns - _FIRST_ESTIMATE_NS
        _start_filter(m, now_ns - int(m.sync.clock.period * 1e9))
    elif segment.phase == LEVELLING:
        if queue.size(m.sync.imu_queue) == 1:
            segment.began_ns = now_ns
        if now_ns - segment.began_ns >= _LEVELLING_NS:
            _initialise_filter(m)
    return segment.phase != LEVELLING


@kernel
def is_publishing(m: Memory, newest: State) -> bool:
    """Defines odom once the filter has converged, and restarts a filter that has diverged.

    ``newest`` is the state that `predict` gave, and stays up to date.
    """
    segment = m.segment
    is_due = m.sync.clock.sampled_ns - segment.began_ns >= _FIRST_ESTIMATE_NS
    if segment.phase == CONVERGING and is_due:
        define_odom(m, newest)
        predict(m.prediction, m.state, segment.filter_ns, m.sync, m.settings.gravity)
    size = norm(vector(newest, VELOCITY)) + trace(marginal(newest, VELOCITY))
    if segment.phase == PUBLISHING and not size < _DIVERGED:
        m.checks.divergences += 1
        restart(m)
    return segment.phase == PUBLISHING


@kernel
def define_odom(m: Memory, newest: State) -> None:
    """Under the base and along its heading, with z = 0 at the lowest sole. Waits for the legs."""
    frames, R = m.legs.tree.frames, attitude(newest)
    stance.place(m.legs, m.state)
    base = frames[m.legs.model.base_frame]
    base_world = R @ get(base.t_imu)
    sole_height = math.inf if len(m.legs.feet) else components(base_world)[2]
    for i in range(len(m.legs.feet)):
        foot = m.legs.feet[i]
        if foot.measured_ns != NEVER:
            foot_height = components(R @ get(frames[foot.frame].t_imu))[2]
            sole_height = min(sole_height, foot_height - m.legs.model.radius)
    if sole_height < math.inf:
        yaw = so3.yaw(R @ get(base.R_imu)) - m.start.yaw
        world.define_world(m.state, vector(newest, POSITION) + base_world, yaw)
        put(m.state.origin, vec(0.0, 0.0, components(base_world)[2] - sole_height))
        if m.start.has_position:
            put(m.state.origin, get(m.start.position))
        for i in range(len(m.legs.feet)):
            motion.record_pose(m.legs, m.legs.feet[i], m.state)
        m.legs.errors.propagated_ns = NEVER  # the change of frame is no distance walked
        monitor.start(m.monitor, m.segment.filter_ns)
        m.segment.phase = PUBLISHING


@kernel
def resume_after_outage(m: Memory, duration: float) -> None:
    """Continue from the same pose after a gap too long to integrate, with a larger covariance."""
    if m.segment.phase != PUBLISHING:
        _begin_segment(m)
        return
    state, clock = m.state, m.sync.clock
    queue.clear(m.sync.imu_queue)
    # The sample at its end still covers an interval, since the filter divides by that length.
    m.segment.filter_ns = m.output.last.stamp_ns = clock.sampled_ns - int(clock.period * 1e9)
    stance.release_stale_feet(m.legs, state, clock.sampled_ns)
    height.lose_contact(m.ground)
    world.move_origin(state, vector(state, POSITION))
    set_vector(state, VELOCITY, vec(0.0, 0.0, 0.0))
    tilt = GAP_TILT if m.sync.imu.gyroscope.stays_level else _OUTAGE_TURN
    inflate(state, ATTITUDE, diagonal(tilt**2, tilt**2, _OUTAGE_TURN**2))
    inflate(state, VELOCITY, eye(_OUTAGE_SPEED**2))
    inflate(state, POSITION, eye((_OUTAGE_SPEED * min(duration, _LONGEST_OUTAGE)) ** 2))


@kernel
def _begin_segment(m: Memory) -> None:
    if m.segment.phase == PUBLISHING:
        m.start.has_position, m.start.yaw, m.start.is_warm = False, 0.0, False
    m.segment.index += m.segment.phase == PUBLISHING
    m.segment.phase = LEVELLING
    m.output.last.continues = False
    synchroniser.clear(m.sync)
    height.restart(m.ground, m.legs)
    m.legs.statistics.has_fallen = m.legs.statistics.is_degraded = False
    put(m.legs.statistics.persistent_residual, vec(0.0, 0.0, 0.0))
    put(m.legs.statistics.recent_residual, vec(0.0, 0.0, 0.0))
    for i in range(len(m.legs.feet)):
        foot = m.legs.feet[i]
        foot.planted = foot.down = foot.pressed = foot.frozen = False
        foot.measured_ns = foot.signal_ns = NEVER


@kernel
def _initialise_filter(m: Memory) -> None:
    """Level it by the mean specific force of the waiting samples."""
    waiting, sensors = m.sync.imu_queue, m.sync.imu
    R_start_imu, force, elapsed = eye(1.0), vec(0.0, 0.0, 0.0), 0.0
    for k in range(1, queue.size(waiting)):
        stamp_ns, row = queue.sample(waiting, k)
        dt = (stamp_ns - queue.stamp(waiting, k - 1)) * 1e-9
        imu = imu_sample(sensors, row)
        R_start_imu = R_start_imu @ so3.exp(imu.gyroscope * dt)
        force, elapsed = force + R_start_imu @ imu.accelerometer * dt, elapsed + dt
    if norm(force) < _FREE_FALL * m.settings.gravity * elapsed:  # then assume that it is upright
        stance.place(m.legs, m.state)
        force = get(m.legs.tree.frames[m.legs.model.base_frame].R_imu) @ vec(0.0, 0.0, 1.0)
    initialise_state(m, so3.levelling(force), _ATTITUDE_SIGMA)
    _start_filter(m, queue.stamp(waiting, 0))


@kernel
def initialise_state(m: Memory, R_world_imu: Mat, attitude_sigma: float) -> None:
    biases = m.sync.imu.gyroscope.bias_sigma, m.sync.imu.accelerometer.bias_sigma
    sigmas = attitude_sigma, _VELOCITY_SIGMA, _POSITION_SIGMA, biases[0], biases[1]
    initialise(m.state, R_world_imu, sigmas)
    systematic.start(m.legs, m.state)


@kernel
def _start_filter(m: Memory, stamp_ns: int) -> None:
    m.segment.filter_ns, m.segment.phase = stamp_ns, CONVERGING
    modes.start(m.motion, m.segment.filter_ns)
