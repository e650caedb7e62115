"""nav_msgs/Odometry back into poses, for the node that only listens to the estimator."""

import math
from collections.abc import Callable, Iterator
from itertools import groupby
from typing import NamedTuple

import numpy as np

from inekf_ros.messages.layout import DamagedMessage, Layout
from inekf_ros.messages.poses import Pose, is_pose
from inekf_ros.messages.schema import Schema
from inekf_ros.messages.stage import Stamped

_POSE, _VARIANCE = "pose.pose", "pose.covariance[0]"
_PAUSE_NS, _JUMP = 250_000_000, 0.25  # the estimator is silent for 0.3 s as it starts; m


class _Sample(NamedTuple):
    stamp_ns: int
    pose: Pose
    variance: float  # of x


class OdometryListener:
    """The message does not say that odom started anew, so this tells it by the signs."""

    def __init__(self, schema: Schema) -> None:
        self._read = Stamped(schema, (_POSE, _VARIANCE), _bind)
        self._heard: list[tuple[int, _Sample]] = []
        self._last: _Sample | None = None
        self._segment = 0

    def add(self, data: bytes) -> None:
        """Damaged, repeated and overtaken messages are passed over."""
        try:
            stamp_ns, _, (pose, variance) = self._read(data)
        except DamagedMessage:
            return
        sample, last = _Sample(stamp_ns, pose, variance), self._last
        if not is_pose(pose) or (last and 0 <= last.stamp_ns - stamp_ns < _PAUSE_NS):
            return
        if last and _starts_anew(last, sample):
            self._segment += 1
        self._last = sample
        self._heard.append((self._segment, sample))

    def take(self) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        """Segment, stamps and poses of each unbroken run since the last call."""
        heard, self._heard = self._heard, []
        for segment, run in groupby(heard, key=lambda entry: entry[0]):
            stamps_ns, poses, _ = zip(*(sample for _, sample in run), strict=True)
            yield segment, np.array(stamps_ns), np.array(poses)


def _bind(layout: Layout) -> Callable[[bytes], tuple[Pose, float]]:
    pose, variance = layout.numbers(_POSE), layout.numbers(_VARIANCE)
    return lambda data: (pose(data), variance(data)[0])


def _starts_anew(last: _Sample, now: _Sample) -> bool:
    """Time goes back; or after a break, the base is at the origin or far surer of its place."""
    elapsed_ns = now.stamp_ns - last.stamp_ns
    if 0 < elapsed_ns < _PAUSE_NS and math.dist(last.pose[:3], now.pose[:3]) < _JUMP:
        return False
    is_back_at_origin = math.hypot(*now.pose[:2]) < 1e-9 <= math.hypot(*last.pose[:2])
    return elapsed_ns < 0 or is_back_at_origin or now.variance < last.variance / 10
