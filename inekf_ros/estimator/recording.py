"""Writes down what the smoother needs: each IMU sample, and the whole state at keyframes.

It is off unless `smoother/estimator.py` turns it on, and that empties these buffers after each call
of `process`.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from inekf_ros.core import adjoint, covariance
from inekf_ros.core.layout import GYROSCOPE_BIAS, POSITION, VELOCITY, Layout
from inekf_ros.core.state import UNUSED, State, attitude, vector
from inekf_ros.estimator import estimate as column
from inekf_ros.estimator.output import Output
from inekf_ros.kernels import blocks
from inekf_ros.kernels.jit import kernel
from inekf_ros.kernels.records import Record
from inekf_ros.kernels.small import cross, get, put, vec
from inekf_ros.legs.feet import Legs
from inekf_ros.sync import buffer
from inekf_ros.sync.synchroniser import Synchroniser

if TYPE_CHECKING:
    from inekf_ros.estimator.memory import Memory

_BUFFER_BYTES = 32 << 20  # for keyframes; the usual state then gets one for each row of the input
_FEWEST_KEYFRAMES = 16  # a larger state has aiding, so `process` returns every 0.1 s


class RecordingStatus(Record):
    """A rewind restores it, and so tells which keyframes are obsolete."""

    block: int  # the adjoint's; 0 if nothing is recorded
    map_rotation_block: int
    interval_ns: int
    due_ns: int  # of the next keyframe
    total: int  # keyframes so far
    waiting: int  # of those, in the buffer
    is_decorrelated: bool  # the position has been, since the last keyframe


class Samples(NamedTuple):
    """One for each row of the output."""

    sampled_ns: np.ndarray  # on the filter's clock
    imu: np.ndarray  # the gyroscope and the accelerometer, as the filter integrates them
    R_imu_base: np.ndarray
    t_imu_base: np.ndarray
    # The base's twist in its own axes, as it would be with zero velocity and biases in the state.
    linear_velocity: np.ndarray
    angular_velocity: np.ndarray


class Keyframes(NamedTuple):
    filter_ns: np.ndarray
    segment: np.ndarray
    is_decorrelated: np.ndarray
    P: np.ndarray  # with the adjoint's rows
    values: np.ndarray  # likewise
    R: np.ndarray
    R_map: np.ndarray  # if the map's block is a rotation
    origin: np.ndarray  # with the ground model's corrections undone
    ground_correction: np.ndarray  # m to take off the height; NaN if that model is off or has none
    R_imu_base: np.ndarray
    t_imu_base: np.ndarray
    # Of the newest estimate's pose and twist: as published, and as P alone gives them.
    published_covariances: np.ndarray
    state_covariances: np.ndarray


class Recording(NamedTuple):
    status: RecordingStatus
    samples: Samples
    keyframes: Keyframes


def new_recording(layout: Layout, is_on: bool) -> Recording:
    """If it is on, it adds a block to ``layout``, which must be the last."""
    block = adjoint.add_block(layout) if is_on else 0
    size, samples = 2 * block, (buffer.LENGTH + 1) * is_on
    keyframes = min(max(_BUFFER_BYTES // (8 * layout.rows**2), _FEWEST_KEYFRAMES), samples)
    vec3, mat3 = (3,), (3, 3)
    sample_shapes = (6,), mat3, vec3, vec3, vec3
    shapes = (size, size), (size,), mat3, mat3, vec3, (), mat3, vec3, (2, 36), (2, 6, 6)
    return Recording(
        RecordingStatus.new(block=block),
        Samples(np.zeros(samples, np.int64), *(np.zeros((samples, *s)) for s in sample_shapes)),
        Keyframes(
            *np.zeros((3, keyframes), np.int64), *(np.zeros((keyframes, *s)) for s in shapes)
        ),
    )


@kernel
def record(m: "Memory", newest: State) -> None:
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
def _record_keyframe(m: "Memory", newest: State) -> None:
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
