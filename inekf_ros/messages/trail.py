"""What viewers draw beside the robot: the base's recent path, and a marker at each foothold."""

import math
from collections import deque

from inekf_ros.estimator.estimate import Estimate
from inekf_ros.messages.encoding import POSE, encode_path, time_bytes

FOOT_SIZE = 0.06  # m, of a marker
FOOT_COLOUR = {"r": 0.1, "g": 0.8, "b": 0.3, "a": 1.0}
_PATH_POSES = 2000
_PATH_SPACING = 0.03  # m between them


class Trail:
    def __init__(self, frame: str) -> None:
        self._frame, self._segment = frame, 0
        self._poses: deque[tuple[bytes, bytes]] = deque(maxlen=_PATH_POSES)
        self._newest = b"", b""

    def add(self, estimate: Estimate) -> None:
        poses, position = self._poses, estimate.position.tolist()
        if estimate.segment != self._segment:
            self._segment = estimate.segment
            poses.clear()
        self._newest = time_bytes(estimate.stamp_ns), POSE.pack(*position, *estimate.quat_xyzw)
        if not poses or math.dist(position, POSE.unpack(poses[-1][1])[:3]) > _PATH_SPACING:
            poses.append(self._newest)

    def encoded(self) -> bytes:
        """A nav_msgs/Path that ends at the newest estimate."""
        last = [] if self._poses[-1] is self._newest else [self._newest]
        return encode_path(self._newest[0], self._frame, [*self._poses, *last])
