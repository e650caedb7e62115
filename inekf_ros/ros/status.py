"""Publish the status on ~/status: that of each estimate, or a worse one while none comes."""

import math
import time

from rclpy.node import Node
from std_msgs.msg import String

from inekf_ros.estimator.estimate import Estimates
from inekf_ros.messages.status import StatusEncoder, encode_status
from inekf_ros.monitor.status import Status

_DEGRADED_AFTER = 0.1  # s without an estimate; the estimator counts this as a gap too
_LOST_AFTER = 0.25  # s without an estimate
_MAX_PERIOD = 0.11  # s between messages; just over the encoder's own, which follows the stamps


class StatusPublisher:
    def __init__(self, node: Node) -> None:
        self._publisher = node.create_publisher(String, "~/status", 100)
        self._encode = StatusEncoder()
        self.status = Status.LOST  # as last published
        self._estimated_at = self._sent_at = -math.inf

    def update(self, estimates: Estimates) -> None:
        self._estimated_at = time.monotonic()
        for _, message in self._encode(estimates):
            self._publisher.publish(message)
            self.status, self._sent_at = self._encode.status, self._estimated_at

    def check_timeout(self, now: float) -> None:
        """``now`` must be from just before the node last looked for messages."""
        status, age = self._encode.status, now - self._estimated_at
        if age > _DEGRADED_AFTER and status is not Status.LOST:
            status = Status.LOST if age > _LOST_AFTER else Status.DEGRADED
            self._encode.repeat()
        if status is not self.status or now - self._sent_at > _MAX_PERIOD:
            self._publisher.publish(encode_status(status))
            self.status, self._sent_at = status, now
