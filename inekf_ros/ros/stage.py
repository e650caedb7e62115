"""The main loop of the tracker and lidar nodes, which feeds a `Stage` from its topics."""

import time
from collections.abc import Callable

from rclpy.node import Node

from inekf_ros.errors import InekfError
from inekf_ros.messages.intake import Reader
from inekf_ros.messages.schema import Schema, message_class
from inekf_ros.messages.stage import Stage
from inekf_ros.ros.diagnostics import Diagnostics
from inekf_ros.ros.graph import PUBLISHER_TIMEOUT, best_offered, no_publisher
from inekf_ros.ros.inbox import Inbox

_MAX_WAIT = 0.02  # s for a message, in each cycle
_POLL_PERIOD = 0.1  # s
_DIAGNOSTICS_PERIOD = 1.0  # s
_DEPTH = 5  # the messages are large, and a node that cannot keep up should skip the old ones


class StageNode:
    def __init__(self, node: Node, stage: Stage, subject: str) -> None:
        self._node, self._stage = node, stage
        self._diagnostics = Diagnostics(node, subject)
        self._inbox = Inbox(node, self._diagnostics.warn)
        self._readers: dict[str, Reader] = {}
        self._started = time.monotonic()
        self._published = 0  # since the last report

    def run(self, stop: Callable[[], bool]) -> None:
        self._node.get_logger().info(f"ready: listening to {', '.join(self._stage.topics)}")
        next_poll, next_report = 0.0, self._started + _DIAGNOSTICS_PERIOD
        while not stop():
            self._inbox.wait(_MAX_WAIT)
            self._cycle()
            if (now := time.monotonic()) >= next_poll:
                self._poll()
                next_poll = now + _POLL_PERIOD
            if now >= next_report:
                self._report()
                next_report = now + _DIAGNOSTICS_PERIOD
        self._show_findings()

    def _cycle(self) -> None:
        for arrival, topic, data in self._inbox.take():
            self._readers[topic](data, arrival)

    def _poll(self) -> None:
        self._inbox.serve()
        if not (has_time := self._node.get_clock().now().nanoseconds):  # simulated time is not on
            self._started = time.monotonic()
        for topic in self._stage.topics:  # first, since a missing publisher explains a silence
            if topic not in self._readers:
                self._discover(topic)
        if has_time:
            self._stage.check_silence(time.time_ns())
        self._show_findings()

    def _report(self) -> None:
        self._diagnostics.publish(self._stage.health(), is_publishing=self._published > 0)
        self._published = 0

    def _discover(self, topic: str) -> None:
        publishers = self._node.get_publishers_info_by_topic(topic)
        if not publishers:
            self._check_publisher_timeout(topic)
            return
        found = message_class(publishers[0].topic_type)
        try:
            self._readers[topic] = self._stage.reader(topic, Schema.from_class(found))
        except InekfError as error:
            raise InekfError(f"Topic {topic}: {error}") from None
        wakes = topic == self._stage.topics[0]
        self._inbox.subscribe(topic, found, wakes, best_offered(publishers, _DEPTH))

    def _check_publisher_timeout(self, topic: str) -> None:
        if time.monotonic() - self._started > PUBLISHER_TIMEOUT:
            self._stage.report(topic, self._stage.silent_code, no_publisher(self._node, topic))

    def _show_findings(self) -> None:
        for finding in self._stage.findings:
            self._diagnostics.warn(finding)
