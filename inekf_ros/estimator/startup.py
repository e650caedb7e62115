"""Starting with no pose from the user, tilted, moving or in the air.

The first samples give a rough tilt. The filter, which converges from almost any, then runs unseen
for a moment. Only then is odom defined, from what it has found.
"""

import math

from inekf_ros.core import state as core
from inekf_ros.core import world
from inekf_ros.core.state import POSITION, attitude, vector
from inekf_ros.estimator import imu_input, queue, streams
from inekf_ros.estimator.memory import CONVERGING, GATHERING, PUBLISHING, Memory
from inekf_ros.estimator.queue import NEVER
from inekf_ros.kernels.jit import kernel
from inekf_ros.kernels.small import components, eye, get, norm, put, vec
from inekf_ros.kinematics import forward
from inekf_ros.legs import stance
from inekf_ros.lie import so3

GATHERING_NS, FIRST_ESTIMATE_NS = 200_000_000, 300_000_000

_ATTITUDE_SIGMA, _VELOCITY_SIGMA, _POSITION_SIGMA = 0.5, 1.0, 0.1  # table 1


@kernel
def restart(m: Memory) -> None:
    if m.progress.phase == PUBLISHING:
        m.progress.segment += 1
    m.progress.phase = GATHERING
    m.clock.now_ns = m.clock.doubted_ns = NEVER
    m.imu.gyroscope.seen = m.imu.accelerometer.seen = m.published.continues = False
    put(m.legs.footing.discord, vec(0.0, 0.0, 0.0))
    queue.clear(m.imu_queue)
    streams.forget(m.joints)
    streams.forget(m.contacts)
    for i in range(len(m.legs.feet)):
        foot = m.legs.feet[i]
        foot.planted = foot.down = foot.pressed = False
        foot.measured_ns = foot.signal_ns = NEVER


@kernel
def start_filter(m: Memory) -> None:
    """Level it by the mean specific force of the waiting samples."""
    R_start_imu, force, elapsed = eye(1.0), vec(0.0, 0.0, 0.0), 0.0
    for k in range(1, queue.size(m.imu_queue)):
        stamp_ns, row = queue.sample(m.imu_queue, k)
        dt = (stamp_ns - queue.stamp(m.imu_queue, k - 1)) * 1e-9
        imu = imu_input.inertial(m.imu, row)
        R_start_imu = R_start_imu @ so3.exp(imu.gyroscope * dt)
        force, elapsed = force + R_start_imu @ imu.accelerometer * dt, elapsed + dt
    if norm(force) < 0.05 * m.settings.gravity * elapsed:  # in free fall, guess upright
        forward.place(m.legs.tree, m.legs.q)
        force = get(m.legs.tree.frames[m.legs.model.base_frame].R_imu) @ vec(0.0, 0.0, 1.0)
    sigmas = (
        _ATTITUDE_SIGMA,
        _VELOCITY_SIGMA,
        _POSITION_SIGMA,
        m.imu.gyroscope.bias_sigma,
        m.imu.accelerometer.bias_sigma,
    )
    core.start(m.state, so3.levelling(force), sigmas)
    m.progress.filter_ns = m.progress.held_ns = queue.stamp(m.imu_queue, 0)
    m.progress.phase = CONVERGING


@kernel
def define_odom(m: Memory, now: core.State) -> None:
    """Under the base and along its heading, with z = 0 at the lowest sole. Waits for the legs.

    ``now`` is the state at the newest IMU sample.
    """
    frames, R = m.legs.tree.frames, attitude(now)
    forward.place(m.legs.tree, m.legs.q)
    base = frames[m.legs.model.base_frame]
    base_world = R @ get(base.t_imu)
    sole_height = math.inf if len(m.legs.feet) else components(base_world)[2]
    for i in range(len(m.legs.feet)):
        foot = m.legs.feet[i]
        if foot.measured_ns != NEVER:
            height = components(R @ get(frames[foot.frame].t_imu))[2] - m.legs.model.radius
            sole_height = min(sole_height, height)
    if sole_height < math.inf:
        world.define_world(
            m.state, vector(now, POSITION) + base_world, so3.yaw(R @ get(base.R_imu))
        )
        put(m.state.origin, vec(0.0, 0.0, components(base_world)[2] - sole_height))
        for i in range(len(m.legs.feet)):
            stance.remember(m.legs, m.legs.feet[i], m.state)
        m.progress.phase = PUBLISHING
