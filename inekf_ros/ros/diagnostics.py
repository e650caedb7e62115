"""Log each finding once, and publish the present state and the health counters on /diagnostics."""

import time

from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus, KeyValue
from rclpy.node import Node

from inekf_ros.errors import Finding
from inekf_ros.monitor.status import Status

# Findings of an event, or of a fault that shows in the status for as long as it lasts. The others
# are of the set-up, which does not change while the node runs.
_PASSING = {
    *("clock-step", "damaged-message", "diverged", "time-jump", "initial-pose", "overload"),
    *("imu-frozen", "imu-gap", "imu-saturated", "imu-values", "gyroscope-bias"),
    *("joint-count", "joint-spike", "joints-frozen", "late-joints", "missing-joint"),
    *("contact-count", "no-contact", "silent-topic", "silent-input", "legs-disagree"),
    *("aiding-late", "aiding-rejected", "lidar-new-map", "lidar-silent"),
    *("accelerometer-model", "foot-slips"),
}
_RECENT = 3.0  # s for which such a finding raises the level, so that a slow display shows it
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

    def warn(self, finding: Finding) -> None:
        if finding not in self._findings:
            self._findings[finding] = time.monotonic()
            self._node.get_logger().warning(str(finding))

    def publish(
        self, health: dict[str, float], is_publishing: bool, status: Status = Status.TRACKING
    ) -> None:
        """The level and the message show the present. The values list all findings so far."""
        level = _LEVELS[status] if is_publishing else DiagnosticStatus.ERROR
        is_sound, since = level == DiagnosticStatus.OK, time.monotonic() - _RECENT
        codes = [
            f"[{finding.code}]"
            for finding, raised_at in self._findings.items()
            if not is_sound or raised_at > since or finding.code not in _PASSING
        ]
        if codes and is_sound:
            level = DiagnosticStatus.WARN
        state = status.value.capitalize() if is_publishing else "No estimates"
        summary = " ".join([state] * (not (is_sound and codes)) + [*dict.fromkeys(codes)])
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
