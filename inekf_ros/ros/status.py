"""Publishes the estimate's status on ~/status: at each change, and at each poll."""

import math
import time

from rclpy.node import Node
from std_msgs.msg import String

from inekf_ros.estimator.estimate import STATUS, Estimates
from inekf_ros.monitor.status import LOST, STATUSES, Status

_TIMEOUT = 0.25  # s without an estimate, after which the status is `lost`


class StatusPublisher:
    def __init__(self, node: Node) -> None:
        self._publisher = node.create_publisher(String, "~/status", 100)
        self._code, self._estimated_at = LOST, -math.inf

    @property
    def status(self) -> Status:
        """Of the newest estimate."""
        return STATUSES[self._code]

    def update(self, estimates: Estimates) -> None:
        self._estimated_at = time.monotonic()
        for code in estimates.rows[:, STATUS].tolist():
            if code != self._code:
                self._code = int(code)
                self._publish(self.status)

    def poll(self) -> None:
        is_current = time.monotonic() - self._estimated_at < _TIMEOUT
        self._publish(self.status if is_current else Status.LOST)

    def _publish(self, status: Status) -> None:
        self._publisher.publish(String(data=status.value))
