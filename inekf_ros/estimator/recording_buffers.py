"""The buffers that recording.py fills for the smoother."""

from typing import NamedTuple

import numpy as np

from inekf_ros.core import adjoint
from inekf_ros.core.layout import Layout
from inekf_ros.kernels.records import Record
from inekf_ros.sync import buffer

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
