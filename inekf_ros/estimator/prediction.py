"""Predicts the state from the filter's time to the newest IMU sample.

The filter waits for late joints and contacts, but each IMU sample is answered at once.
"""

from typing import NamedTuple

import numpy as np

from inekf_ros.core.layout import Layout
from inekf_ros.core.propagation import ImuSample, propagate, propagate_mean
from inekf_ros.core.state import State, copy_imu_covariance, copy_imu_mean, new_state
from inekf_ros.kernels import blocks
from inekf_ros.kernels.jit import kernel
from inekf_ros.kernels.small import get
from inekf_ros.sync import imu_input, queue
from inekf_ros.sync.imu_input import ImuInput
from inekf_ros.sync.queue import Queue
from inekf_ros.sync.synchroniser import Synchroniser


class Prediction(NamedTuple):
    state: State  # with the IMU's blocks alone
    mean_input: np.ndarray  # of the waiting samples


def new_prediction() -> Prediction:
    return Prediction(new_state(Layout()), np.zeros(imu_input.WIDTH))


@kernel
def imu_sample(imu: ImuInput, row: np.ndarray) -> ImuSample:
    """From a row of `ImuInput`."""
    noises = float(row[6]), float(row[7]), imu.gyroscope.bias_walk, imu.accelerometer.bias_walk
    return ImuSample(get(row[0:3]), get(row[3:6]), *noises)


@kernel
def predict(
    prediction: Prediction, state: State, filter_ns: int, sync: Synchroniser, gravity: float
) -> State:
    """The mean takes each waiting sample, and the covariance takes their average in one step."""
    waiting, ahead = sync.imu_queue, prediction.state
    if queue.size(waiting) == 0:
        return state
    span = (sync.clock.sampled_ns - filter_ns) * 1e-9
    copy_imu_mean(ahead, state)
    copy_imu_covariance(ahead, state)
    blocks.fill(prediction.mean_input, 0.0)
    for k in range(queue.size(waiting)):
        share = _interval(waiting, k, filter_ns) / span
        blocks.add_scaled(prediction.mean_input, share, queue.sample(waiting, k)[1])
    propagate(ahead, imu_sample(sync.imu, prediction.mean_input), gravity, span)
    if queue.size(waiting) > 1:
        copy_imu_mean(ahead, state)
        for k in range(queue.size(waiting)):
            imu = imu_sample(sync.imu, queue.sample(waiting, k)[1])
            propagate_mean(ahead, imu, gravity, _interval(waiting, k, filter_ns))
    return ahead


@kernel
def _interval(waiting: Queue, k: int, filter_ns: int) -> float:
    start_ns = queue.stamp(waiting, k - 1) if k else filter_ns
    return (queue.stamp(waiting, k) - start_ns) * 1e-9
