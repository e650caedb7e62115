"""Decode nav_msgs/Odometry into poses, for the lidar node, which subscribes to the estimator."""

import math
from collections.abc import Callable, Iterator
from itertools import groupby
from typing import NamedTuple

import numpy as np

from inekf_ros.messages.layout import DamagedMessage, MessageLayout
from inekf_ros.messages.poses import Pose, is_pose
from inekf_ros.messages.schema import Schema
from inekf_ros.messages.stage import Stamped

_POSE, _VARIANCE = "pose.pose", "pose.covariance[0]"
# After a pause or a jump above these, odom may have restarted.
_MIN_PAUSE_NS = 250_000_000  # the estimator publishes nothing for 0.3 s while it starts
_MIN_JUMP = 0.25  # m


class _OdometrySample(NamedTuple):
    stamp_ns: int
    pose: Pose
    variance: float  # of x


class OdometryListener:
    """Collects poses, and infers restarts of odom, which the message itself does not mark."""

    def __init__(self, schema: Schema) -> None:
        self._read = Stamped(schema, (_POSE, _VARIANCE), _bind)
        self._received: list[tuple[int, _OdometrySample]] = []
        self._last: _OdometrySample | None = None
        self._segment = 0

    def add(self, data: bytes) -> None:
        """Add a message. Damaged, duplicate and out-of-order ones are ignored."""
        try:
            stamp_ns, _, (pose, variance) = self._read(data)
        except DamagedMessage:
            return
        sample, last = _OdometrySample(stamp_ns, pose, variance), self._last
        if not is_pose(pose) or (last and 0 <= last.stamp_ns - stamp_ns < _MIN_PAUSE_NS):
            return
        if last and _has_restarted(last, sample):
            self._segment += 1
        self._last = sample
        self._received.append((self._segment, sample))

    def take(self) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        """Yields the segment, stamps and poses of each continuous run since the last call."""
        received, self._received = self._received, []
        for segment, run in groupby(received, key=lambda entry: entry[0]):
            stamps_ns, poses, _ = zip(*(sample for _, sample in run), strict=True)
            yield segment, np.array(stamps_ns), np.array(poses)


def _bind(layout: MessageLayout) -> Callable[[bytes], tuple[Pose, float]]:
    pose, variance = layout.numbers(_POSE), layout.numbers(_VARIANCE)
    return lambda data: (pose(data), variance(data)[0])


def _has_restarted(last: _OdometrySample, now: _OdometrySample) -> bool:
    """True if time goes back, or if after a break the position is zero or far more certain."""
    elapsed_ns = now.stamp_ns - last.stamp_ns
    if 0 < elapsed_ns < _MIN_PAUSE_NS and math.dist(last.pose[:3], now.pose[:3]) < _MIN_JUMP:
        return False
    is_back_at_origin = math.hypot(*now.pose[:2]) < 1e-9 <= math.hypot(*last.pose[:2])
    return elapsed_ns < 0 or is_back_at_origin or now.variance < last.variance / 10
