"""Obtain the URDF and the sensors' extrinsics, which may arrive on latched topics."""

import time
from collections.abc import Callable
from typing import Any

from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSCompatibility, QoSProfile, qos_check_compatible
from std_msgs.msg import String

from inekf_ros.config.schema import Config, Mechanisms
from inekf_ros.core.layout import Layout
from inekf_ros.errors import Finding, InekfError
from inekf_ros.files import plain_urdf, read_urdf
from inekf_ros.kinematics.description import robot_urdf
from inekf_ros.kinematics.urdf import parse_urdf
from inekf_ros.legs.build import build_legs
from inekf_ros.messages.extrinsics import TF_STATIC, ExtrinsicsResolver, robot_description
from inekf_ros.messages.schema import Schema, message_class
from inekf_ros.ros.compatibility import SubscriptionEventCallbacks

_DESCRIPTION = "robot_description"
_FROM_TOPIC = f"the topic {_DESCRIPTION}"
LATCHED = QoSProfile(depth=100, durability=DurabilityPolicy.TRANSIENT_LOCAL)
_TIMEOUT = 5.0  # s to wait before warning; DDS discovery alone can take 3 s


class RobotSource:
    """Prefers `robot.urdf`, then `robot_description`, then `robot.fallback_urdf`.

    It waits without limit for what a topic may still bring, since nodes start in any order.
    """

    def __init__(
        self, node: Node, config: Config, description: str, warn: Callable[[Finding], None]
    ) -> None:
        self._node, self._config, self._warn = node, config, warn
        self._subscriptions: dict[str, Any] = {}
        self._extrinsics: ExtrinsicsResolver | None = None  # while a model is not yet handed out
        self._given_urdf: str | None = None
        self._urdf: str | None = None  # with `robot.extra_links`
        self._since = time.monotonic()
        self._lack_of_model = ""  # why a description is needed, and the other remedy
        self._logged: set[str] = set()
        self.origin = "none"
        robot = config.robot
        if robot.urdf:
            self._use(read_urdf(robot.urdf), str(robot.urdf))
        elif description:
            self._use(plain_urdf(description, _DESCRIPTION), f"the parameter {_DESCRIPTION}")
        else:
            self._subscribe(_DESCRIPTION, String, self._on_description)
            if robot.fallback_urdf:
                self._use(read_urdf(robot.fallback_urdf), str(robot.fallback_urdf))
            elif robot.feet:
                self._lack_of_model = "Set robot.urdf, or start robot_state_publisher."
            else:
                self._use(None, "none")

    def take_update(self) -> tuple[Config, str | None] | None:
        """The config and URDF to run with, if they have just become known or changed."""
        is_overdue = time.monotonic() - self._since > _TIMEOUT
        if is_overdue:
            for topic in self._subscriptions:
                self._check_qos(topic)
        if self._lack_of_model:
            self._wait(f"a URDF on the topic {_DESCRIPTION}. {self._lack_of_model}", is_overdue)
        if self._extrinsics is None:
            return None
        if config := self._extrinsics.resolve():
            self._extrinsics = None
            self._unsubscribe(TF_STATIC)
            return config, self._urdf
        if TF_STATIC not in self._subscriptions:
            self._subscribe_to_tf(self._extrinsics)
        topics = TF_STATIC + (f" or {_DESCRIPTION}" if self._is_replaceable else "")
        self._wait(f"a frame on {topics}. {self._extrinsics.error()}", is_overdue)
        return None

    def reject(self, config: Config, error: InekfError) -> None:
        """Handle an error in starting the filter. Raises it, unless a better URDF may arrive."""
        if self._is_replaceable and self._urdf:
            try:
                build_legs(config, parse_urdf(self._urdf), Mechanisms(), Layout())
            except InekfError as mismatch:
                self._lack_of_model = f"The config does not fit {self.origin}: {mismatch}"
                return
        raise error

    def freeze(self) -> None:
        """Stop accepting a new URDF, because a change would now make odom jump."""
        self._unsubscribe(_DESCRIPTION)

    @property
    def _is_replaceable(self) -> bool:
        return _DESCRIPTION in self._subscriptions and self.origin != _FROM_TOPIC

    def _wait(self, what: str, is_overdue: bool) -> None:
        if what not in self._logged:
            self._logged.add(what)
            self._node.get_logger().info(f"waiting for {what}")
        if is_overdue:
            self._warn(Finding("silent-topic", f"The node is still waiting for {what}"))

    def _use(self, urdf: str | None, origin: str) -> None:
        self._given_urdf = urdf
        urdf = urdf and robot_urdf(self._config.robot, urdf)
        model = None if urdf is None else parse_urdf(urdf)
        self._urdf, self.origin, self._lack_of_model = urdf, origin, ""
        self._extrinsics, self._since = ExtrinsicsResolver(self._config, model), time.monotonic()
        self._unsubscribe(TF_STATIC)

    def _on_description(self, data: bytes) -> None:
        xml = robot_description(Schema.from_class(String), data)
        if xml.strip() and (urdf := plain_urdf(xml, _DESCRIPTION)) != self._given_urdf:
            self._use(urdf, _FROM_TOPIC)

    def _subscribe_to_tf(self, extrinsics: ExtrinsicsResolver) -> None:
        try:
            transforms = message_class("tf2_msgs/msg/TFMessage")
        except InekfError:
            if self._is_replaceable:
                return
            raise extrinsics.error() from None
        schema = Schema.from_class(transforms)
        self._subscribe(TF_STATIC, transforms, lambda data: extrinsics.add(schema, data))

    def _check_qos(self, topic: str) -> None:
        """Only these latched topics can mismatch: the sensor subscriptions accept any QoS."""
        for publisher in self._node.get_publishers_info_by_topic(topic):
            compatibility, reason = qos_check_compatible(publisher.qos_profile, LATCHED)
            if compatibility == QoSCompatibility.ERROR:
                reason = reason.replace("ERROR: ", "").strip("; ")
                advice = "Publish it reliable and transient local."
                self._warn(Finding("incompatible-qos", f"Topic {topic}: {reason}. {advice}"))

    def _subscribe(self, topic: str, kind: type, callback: Callable) -> None:
        quiet = SubscriptionEventCallbacks(use_default_callbacks=False)  # `_check_qos` reports this
        self._subscriptions[topic] = self._node.create_subscription(
            kind, topic, callback, LATCHED, event_callbacks=quiet, raw=True
        )

    def _unsubscribe(self, topic: str) -> None:
        if subscription := self._subscriptions.pop(topic, None):
            self._node.destroy_subscription(subscription)
