"""Obtain the URDF and the sensors' extrinsics, which may arrive on latched topics."""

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
from inekf_ros.messages.extrinsics import TF_STATIC, ExtrinsicsResolver, robot_description
from inekf_ros.messages.schema import Schema, message_class

_DESCRIPTION = "robot_description"
LATCHED = QoSProfile(depth=100, durability=DurabilityPolicy.TRANSIENT_LOCAL)
_DESCRIPTION_TIMEOUT = 5.0  # s to wait before warning; DDS discovery alone can take 3 s
_TF_TIMEOUT = 10.0  # s to wait for a sensor's frame on /tf_static before failing


class RobotSource:
    """Prefers `robot.urdf`, then `robot_description`, then `robot.fallback_urdf`."""

    def __init__(
        self, node: Node, config: Config, description: str, warn: Callable[[Finding], None]
    ) -> None:
        self._node, self._config, self._warn = node, config, warn
        self._subscriptions: dict[str, Any] = {}
        self._extrinsics: ExtrinsicsResolver | None = (
            None  # None while there is nothing to wait for
        )
        self._urdf: str | None = None
        self._since = time.monotonic()
        self._lacks_model = False
        self._rejection: InekfError | None = None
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
                self._lacks_model = True
                node.get_logger().info(f"waiting for the topic {_DESCRIPTION}")
            else:
                self._use(None, "none")

    def take_update(self) -> tuple[Config, str | None] | None:
        """The config and URDF to run with, if they have just become known or changed."""
        waited = time.monotonic() - self._since
        if waited > _DESCRIPTION_TIMEOUT:
            for topic in self._subscriptions:
                self._check_qos(topic)
            if self._rejection:
                raise self._rejection
            if self._lacks_model:
                advice = "Set robot.urdf, or start robot_state_publisher."
                self._warn(Finding("silent-topic", f"No URDF arrived on {_DESCRIPTION}. {advice}"))
        if self._extrinsics is None:
            return None
        if config := self._extrinsics.resolve():
            self._extrinsics = None
            self._unsubscribe(TF_STATIC)
            return config, self._urdf
        if waited > _TF_TIMEOUT:
            raise self._extrinsics.error()
        if TF_STATIC not in self._subscriptions:
            self._subscribe_to_tf(self._extrinsics)
        return None

    def reject(self, error: InekfError) -> None:
        """Handle a config that does not match the URDF. Raises, unless a better URDF may arrive."""
        if _DESCRIPTION not in self._subscriptions or _DESCRIPTION in self.origin:
            raise error
        self._rejection = error

    def freeze(self) -> None:
        """Stop accepting a new URDF, because a change would now make odom jump."""
        self._unsubscribe(_DESCRIPTION)

    def _use(self, urdf: str | None, origin: str) -> None:
        model = None if urdf is None else parse_urdf(urdf)
        self._urdf, self.origin, self._lacks_model, self._rejection = urdf, origin, False, None
        self._extrinsics, self._since = ExtrinsicsResolver(self._config, model), time.monotonic()
        self._unsubscribe(TF_STATIC)

    def _on_description(self, data: bytes) -> None:
        xml = robot_description(Schema.from_class(String), data)
        if xml.strip() and xml != self._urdf:
            self._use(plain_urdf(xml, _DESCRIPTION), f"the topic {_DESCRIPTION}")

    def _subscribe_to_tf(self, extrinsics: ExtrinsicsResolver) -> None:
        try:
            transforms = message_class("tf2_msgs/msg/TFMessage")
        except InekfError:
            raise extrinsics.error() from None
        schema = Schema.from_class(transforms)
        self._subscribe(TF_STATIC, transforms, lambda data: extrinsics.add(schema, data))
        _, frame = extrinsics.missing
        self._node.get_logger().info(f"waiting for '{frame}', not in the URDF, on {TF_STATIC}")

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
