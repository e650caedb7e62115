"""Gathers the robot's model and its sensors' mounting, which may come from latched topics."""

import time
from collections.abc import Callable
from typing import Any

from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSCompatibility, QoSProfile, qos_check_compatible
from rclpy.subscription import SubscriptionEventCallbacks
from std_msgs.msg import String

from inekf_ros.config.schema import Config
from inekf_ros.errors import Finding, InekfError
from inekf_ros.files import plain_urdf, read_urdf
from inekf_ros.kinematics.urdf import parse_urdf
from inekf_ros.messages.mounting import TF_STATIC, Mounting, robot_description
from inekf_ros.messages.schema import Schema, message_class

_DESCRIPTION = "robot_description"
LATCHED = QoSProfile(depth=100, durability=DurabilityPolicy.TRANSIENT_LOCAL)
_DESCRIPTION_PATIENCE, _MOUNTING_PATIENCE = 3.0, 10.0  # s


class RobotSource:
    """Prefers `robot.urdf`, then `robot_description`, then `robot.fallback_urdf`."""

    def __init__(
        self, node: Node, config: Config, description: str, warn: Callable[[Finding], None]
    ) -> None:
        self._node, self._config, self._warn = node, config, warn
        self._subscriptions: dict[str, Any] = {}
        self._mounting: Mounting | None = None  # None while there is nothing to wait for
        self._urdf: str | None = None
        self._since = time.monotonic()
        self._lacks_model = False
        self._refusal: InekfError | None = None
        self.origin = "none"
        robot = config.robot
        if robot.urdf:
            self._use(read_urdf(robot.urdf), str(robot.urdf))
        elif description:
            self._use(plain_urdf(description, _DESCRIPTION), f"the parameter {_DESCRIPTION}")
        else:
            self._listen(_DESCRIPTION, String, self._on_description)
            if robot.fallback_urdf:
                self._use(read_urdf(robot.fallback_urdf), str(robot.fallback_urdf))
            elif robot.feet:
                self._lacks_model = True
                node.get_logger().info(f"waiting for the topic {_DESCRIPTION}")
            else:
                self._use(None, "none")

    def news(self) -> tuple[Config, str | None] | None:
        """The config and URDF to run with, when they have just become known or changed."""
        waited = time.monotonic() - self._since
        if waited > _DESCRIPTION_PATIENCE:
            for topic in self._subscriptions:
                self._check_qos(topic)
            if self._refusal:
                raise self._refusal
            if self._lacks_model:
                advice = "Set robot.urdf, or start robot_state_publisher."
                self._warn(Finding("silent-topic", f"No URDF came on {_DESCRIPTION}. {advice}"))
        if self._mounting is None:
            return None
        if config := self._mounting.resolve():
            self._mounting = None
            self._stop_listening(TF_STATIC)
            return config, self._urdf
        if waited > _MOUNTING_PATIENCE:
            raise self._mounting.error()
        if TF_STATIC not in self._subscriptions:
            self._listen_for_mounting(self._mounting)
        return None

    def refuse(self, error: InekfError) -> None:
        """The config does not fit the model. It may fit a description that is still on its way."""
        if _DESCRIPTION not in self._subscriptions or _DESCRIPTION in self.origin:
            raise error
        self._refusal = error

    def settle(self) -> None:
        """Keep the model in use: a change would now make odom jump under a moving robot."""
        self._stop_listening(_DESCRIPTION)

    def _use(self, urdf: str | None, origin: str) -> None:
        model = None if urdf is None else parse_urdf(urdf)
        self._urdf, self.origin, self._lacks_model, self._refusal = urdf, origin, False, None
        self._mounting, self._since = Mounting(self._config, model), time.monotonic()
        self._stop_listening(TF_STATIC)

    def _on_description(self, data: bytes) -> None:
        xml = robot_description(Schema.from_class(String), data)
        if xml.strip() and xml != self._urdf:
            self._use(plain_urdf(xml, _DESCRIPTION), f"the topic {_DESCRIPTION}")

    def _listen_for_mounting(self, mounting: Mounting) -> None:
        try:
            transforms = message_class("tf2_msgs/msg/TFMessage")
        except InekfError:
            raise mounting.error() from None
        schema = Schema.from_class(transforms)
        self._listen(TF_STATIC, transforms, lambda data: mounting.add(schema, data))
        _, frame = mounting.missing
        self._node.get_logger().info(f"waiting for '{frame}', not in the URDF, on {TF_STATIC}")

    def _check_qos(self, topic: str) -> None:
        """Only here can it be wrong: the sensors' subscriptions ask for the least there is."""
        for publisher in self._node.get_publishers_info_by_topic(topic):
            verdict, reason = qos_check_compatible(publisher.qos_profile, LATCHED)
            if verdict == QoSCompatibility.ERROR:
                reason = reason.replace("ERROR: ", "").strip("; ")
                advice = "Publish it reliable and transient local."
                self._warn(Finding("incompatible-qos", f"Topic {topic}: {reason}. {advice}"))

    def _listen(self, topic: str, kind: type, callback: Callable) -> None:
        quiet = SubscriptionEventCallbacks(use_default_callbacks=False)  # `_check_qos` tells
        self._subscriptions[topic] = self._node.create_subscription(
            kind, topic, callback, LATCHED, event_callbacks=quiet, raw=True
        )

    def _stop_listening(self, topic: str) -> None:
        if subscription := self._subscriptions.pop(topic, None):
            self._node.destroy_subscription(subscription)
