"""Log each finding once, and publish the present state and the health counters on /diagnostics."""

import math
import time
from collections.abc import Collection

from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus, KeyValue
from rclpy.node import Node

from inekf_ros.errors import Finding
from inekf_ros.monitor.status import Status

# Findings about the set-up, whose causes do not end while the node runs. Any other one is of an
# event, or of a fault that shows in the status for as long as it lasts.
_LASTING = {
    *("no-config", "no-numba", "no-tf", "stock-executor", "footprint-frame"),
    *("zero-stamps", "coarse-stamps", "joint-names", "contact-names", "landmark-fields"),
    *("camera-fields", "camera-mounting", "camera-stamps", "lidar-frame", "lidar-no-time"),
}
_RECENT = 3.0  # s for which any finding raises the level, so that a slow display shows it
_LEVELS = {
    Status.TRACKING: DiagnosticStatus.OK,
    Status.AIRBORNE: DiagnosticStatus.OK,
    Status.UNSUPPORTED: DiagnosticStatus.WARN,
    Status.DEGRADED: DiagnosticStatus.WARN,
    Status.LOST: DiagnosticStatus.ERROR,
}


class Diagnostics:
    def __init__(self, node: Node, subject: str = "odometry") -> None:
        self._node, self._subject = node, subject
        self._publisher = node.create_publisher(DiagnosticArray, "/diagnostics", 10)
        self._findings: dict[Finding, float] = {}  # with the time at which each was raised
        self._reported_at = -math.inf
        self._sound_at = -math.inf  # the findings since then may explain a bad status

    def warn(self, finding: Finding) -> None:
        if finding not in self._findings:
            self._findings[finding] = time.monotonic()
            self._node.get_logger().warning(str(finding))

    def publish(
        self,
        health: dict[str, float],
        is_publishing: bool,
        status: Status = Status.TRACKING,
        present: Collection[str] = (),
    ) -> None:
        """The level and the message show the present. The values list all findings so far.

        ``present`` has the codes of earlier findings whose causes are known to persist.
        """
        level, now = _LEVELS[status] if is_publishing else DiagnosticStatus.ERROR, time.monotonic()
        if is_sound := level == DiagnosticStatus.OK:
            self._sound_at = now
        since, self._reported_at = min(self._sound_at - _RECENT, self._reported_at), now
        codes = [
            f"[{finding.code}]"
            for finding, raised_at in self._findings.items()
            if raised_at > since or finding.code in (*_LASTING, *present)
        ]
        words = [status.value.capitalize() if is_publishing else "No estimates"]
        if codes and is_sound:
            level, words = DiagnosticStatus.WARN, []
        summary = " ".join(dict.fromkeys(words + codes))
        values = [KeyValue(key=key, value=f"{value:.10g}") for key, value in health.items()]
        values += [KeyValue(key=finding.code, value=str(finding)) for finding in self._findings]
        name = self._node.get_fully_qualified_name()
        report = DiagnosticStatus(
            level=level,
            name=f"{name.lstrip('/')}: {self._subject}",
            hardware_id=name,
            message=summary,
            values=values,
        )
        message = DiagnosticArray(status=[report])
        message.header.stamp = self._node.get_clock().now().to_msg()
        self._publisher.publish(message)
