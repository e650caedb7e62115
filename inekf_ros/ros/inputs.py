"""Look up each input's type in the ROS graph, subscribe, and report topics that stay silent."""

import time

from rclpy.node import Node

from inekf_ros.config.schema import Config
from inekf_ros.errors import InekfError
from inekf_ros.estimator.buffered import BufferedEstimator
from inekf_ros.messages.arrivals import Message
from inekf_ros.messages.clocks import SECOND, SimulatedClock
from inekf_ros.messages.intake import Intake, Reader
from inekf_ros.messages.layout import DamagedMessage, Layouts
from inekf_ros.messages.relay import relays_of
from inekf_ros.messages.schema import Schema, message_class
from inekf_ros.ros.graph import PUBLISHER_TIMEOUT, best_offered, no_publisher, with_full_names
from inekf_ros.ros.inbox import Inbox
from inekf_ros.ros.relays import RelayPublishers

_CLOCK = "/clock"
_TIMEOUT_WHILE_IMU_RUNS = 1.5  # s of IMU data; before `Intake` would report it with less detail


class Inputs:
    def __init__(self, node: Node, config: Config, inbox: Inbox) -> None:
        self._node, self._inbox = node, inbox
        self._config = with_full_names(node, config)
        self.imu_topic = self._config.imu.topic
        self.relays = RelayPublishers(node)
        self._schemas: dict[str, Schema] = {}
        self._readers: dict[str, Reader] = {}
        self._clock = SimulatedClock() if node.get_parameter("use_sim_time").value else None
        self._imu_messages = 0.0
        self._first_imu_time: float | None = None
        self._last_imu_time = 0.0

    def start(self, estimator: BufferedEstimator) -> None:
        """Feed ``estimator`` from now on."""
        self._estimator = estimator
        self.intake = Intake(self._config, estimator, self._clock or int)
        self._readers |= {topic: self._reader(topic) for topic in self._schemas}
        self._last_imu_time = time.monotonic()
        if self._clock and _CLOCK not in self._readers:
            self._follow_clock(self._clock)
        self.discover()

    def feed(self, messages: list[Message]) -> None:
        readers = self._readers
        for arrival, topic, data in messages:
            readers[topic](data, arrival)

    @property
    def missing(self) -> list[str]:
        """The topics that have no publisher yet, with the IMU's last."""
        return [topic for topic in reversed(self.intake.topics) if topic not in self._schemas]

    def discover(self) -> None:
        for topic in self.missing:
            if publishers := self._node.get_publishers_info_by_topic(topic):
                found = message_class(publishers[0].topic_type)
                self._schemas[topic] = Schema.from_class(found)
                self._readers[topic] = self._reader(topic)
                qos = best_offered(publishers, 1) if topic in self.intake.latched else None
                self._inbox.subscribe(topic, found, topic == self.imu_topic, qos)

    def check_silence(self) -> None:
        now, messages = time.monotonic(), self.intake.health()[f"{self.imu_topic} messages"]
        if messages != self._imu_messages:
            self._imu_messages, self._last_imu_time = messages, now
            self._first_imu_time = self._first_imu_time or now
        imu_is_silent = now - self._last_imu_time > PUBLISHER_TIMEOUT
        if (
            not imu_is_silent
            and self._last_imu_time - (self._first_imu_time or now) < _TIMEOUT_WHILE_IMU_RUNS
        ):
            return
        for topic in self.missing:
            if topic not in self.intake.silent:
                self.intake.report_silence(topic, no_publisher(self._node, topic))
        if imu_is_silent:
            self.intake.report_silence(self.imu_topic)
        elif self._clock and not self._clock(time.time_ns()):
            self.intake.report_silence(
                _CLOCK,
                "it does not advance, though use_sim_time is set. Play bags with --clock.",
            )

    def _reader(self, topic: str) -> Reader:
        schema = self._schemas[topic]
        try:
            relays = relays_of(self._config, self._estimator, topic, schema)
        except InekfError as error:
            raise InekfError(f"Topic {topic}: {error}") from None
        for relay in relays:
            self.relays.add(relay)
        return self.intake.reader(topic, schema, relays)

    def _follow_clock(self, clock: SimulatedClock) -> None:
        """Subscribe to /clock: rclpy's own subscription drops messages and arrival times."""
        found = message_class("rosgraph_msgs/msg/Clock")
        layouts = Layouts(Schema.from_class(found), ["clock"], lambda at: at.numbers("clock"))

        def read(data: bytes, arrival: int) -> None:
            try:
                seconds, nanoseconds = layouts.find(data)(data)
            except DamagedMessage:
                return
            clock.set(seconds * SECOND + nanoseconds, arrival)

        self._readers[_CLOCK] = read
        self._inbox.subscribe(_CLOCK, found, wakes=False)
