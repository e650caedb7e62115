"""Log each finding once, and publish all findings and health counters on /diagnostics."""

from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus, KeyValue
from rclpy.node import Node

from inekf_ros.errors import Finding


class Diagnostics:
    def __init__(self, node: Node, subject: str = "odometry") -> None:
        self._node, self._subject = node, subject
        self._publisher = node.create_publisher(DiagnosticArray, "/diagnostics", 10)
        self._findings: list[Finding] = []

    def warn(self, finding: Finding) -> None:
        if finding not in self._findings:
            self._findings.append(finding)
            self._node.get_logger().warning(str(finding))

    def publish(self, health: dict[str, float], is_publishing: bool) -> None:
        codes = " ".join(dict.fromkeys(f"[{finding.code}]" for finding in self._findings))
        if not is_publishing:
            level, summary = DiagnosticStatus.ERROR, f"No estimates {codes}".rstrip()
        elif codes:
            level, summary = DiagnosticStatus.WARN, codes
        else:
            level, summary = DiagnosticStatus.OK, "Tracking"
        values = [KeyValue(key=key, value=f"{value:.10g}") for key, value in health.items()]
        values += [KeyValue(key=finding.code, value=str(finding)) for finding in self._findings]
        name = self._node.get_fully_qualified_name()
        status = DiagnosticStatus(
            level=level,
            name=f"{name.lstrip('/')}: {self._subject}",
            hardware_id=name,
            message=summary,
            values=values,
        )
        message = DiagnosticArray(status=[status])
        message.header.stamp = self._node.get_clock().now().to_msg()
        self._publisher.publish(message)
