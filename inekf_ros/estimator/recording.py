"""Writes down what the smoother needs: each IMU sample, and the whole state at keyframes.

It is off unless `smoother/estimator.py` turns it on, and that empties the buffers after each call
of `process`.
"""

import numpy as np

from inekf_ros.core import adjoint, covariance
from inekf_ros.core.layout import GYROSCOPE_BIAS, POSITION, VELOCITY
from inekf_ros.core.state import UNUSED, State, attitude, vector
from inekf_ros.estimator import estimate as column
from inekf_ros.estimator.memory import Memory
from inekf_ros.estimator.output import Output
from inekf_ros.estimator.recording_buffers import Samples
from inekf_ros.kernels import blocks
from inekf_ros.kernels.jit import kernel
from inekf_ros.kernels.small import cross, get, put, vec
from inekf_ros.legs.feet import Legs
from inekf_ros.sync.synchroniser import Synchroniser


@kernel
def record(m: Memory, newest: State) -> None:
    """Call it after an estimate has been published from the state ``newest``."""
    _record_sample(m.recording.samples, m.output, newest, m.legs, m.sync)
    status = m.recording.status
    has_restarted = m.state.kinds[status.block] == UNUSED
    has_room = status.waiting < len(m.recording.keyframes.filter_ns)
    if (m.segment.filter_ns >= status.due_ns or has_restarted) and has_room:
        _record_keyframe(m, newest)


@kernel
def _record_sample(
    samples: Samples, output: Output, newest: State, legs: Legs, sync: Synchroniser
) -> None:
    k, base = output.last.count - 1, legs.tree.frames[legs.model.base_frame]
    R_base_imu = get(base.R_imu).T
    linear = get(output.rows[k, column.VELOCITY : column.ANGULAR_VELOCITY])
    angular = get(output.rows[k, column.ANGULAR_VELOCITY : column.TWIST_COVARIANCE])
    bias = vector(newest, GYROSCOPE_BIAS)
    by_state = attitude(newest).T @ vector(newest, VELOCITY) - cross(bias, get(base.t_imu))
    samples.sampled_ns[k] = sync.clock.sampled_ns
    blocks.copy(samples.imu[k], sync.imu.row)
    put(samples.R_imu_base[k], get(base.R_imu))
    put(samples.t_imu_base[k], get(base.t_imu))
    put(samples.linear_velocity[k], linear - R_base_imu @ by_state)
    put(samples.angular_velocity[k], angular + R_base_imu @ bias)


@kernel
def _record_keyframe(m: Memory, newest: State) -> None:
    recording, output, state, ground = m.recording, m.output, m.state, m.ground.status
    status, keyframes, filter_ns = recording.status, recording.keyframes, m.segment.filter_ns
    k, row = status.waiting, output.last.count - 1
    status.waiting, status.total = k + 1, status.total + 1
    status.due_ns = filter_ns + status.interval_ns
    keyframes.filter_ns[k], keyframes.segment[k] = filter_ns, m.segment.index
    keyframes.is_decorrelated[k], status.is_decorrelated = status.is_decorrelated, False

    adjoint.take_keyframe(state, status.block, keyframes.P[k], keyframes.values[k])
    put(keyframes.R[k], attitude(state))
    put(keyframes.R_map[k], get(state.rotations[status.map_rotation_block]))
    put(keyframes.origin[k], get(state.origin) + vec(0.0, 0.0, ground.applied))
    has_ground = ground.has_started and not ground.lost_contact
    keyframes.ground_correction[k] = ground.correction if has_ground else np.nan

    R_imu_base = get(recording.samples.R_imu_base[row])
    t_imu_base = get(recording.samples.t_imu_base[row])
    put(keyframes.R_imu_base[k], R_imu_base)
    put(keyframes.t_imu_base[k], t_imu_base)
    published, own = keyframes.published_covariances[k], keyframes.state_covariances[k]
    blocks.copy(published[0], output.rows[row, column.POSE_COVARIANCE :])
    blocks.copy(published[1], output.rows[row, column.TWIST_COVARIANCE :])
    base_world = vector(newest, POSITION) + attitude(newest) @ t_imu_base
    covariance.pose_covariance(newest, base_world, own[0])
    covariance.twist_covariance(newest, R_imu_base, t_imu_base, 0.0, own[1])
