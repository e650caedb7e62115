"""Publish `joint_states` and `imu` from a vendor's message, while no other node publishes them."""

from typing import Any

from rclpy.node import Node

from inekf_ros.messages.relay import Relay
from inekf_ros.messages.schema import message_class

_DEPTH = 1000  # messages, as for odom


class RelayPublishers:
    def __init__(self, node: Node) -> None:
        self._node = node
        self._relays: dict[str, Relay] = {}
        self._publishers: dict[str, Any] = {}

    def add(self, relay: Relay) -> None:
        """It replaces an earlier relay for its topic."""
        self._relays[relay.topic] = relay

    def publish(self, stride: int) -> None:
        """Publish the newest message of each relay, and every ``stride``-th before it."""
        for topic, relay in self._relays.items():
            if messages := relay.messages:
                for message in messages[(len(messages) - 1) % stride :: stride]:
                    self._publishers[topic].publish(message)
                messages.clear()

    def poll(self) -> None:
        """Create a topic's publisher while it would be the only one, and destroy it otherwise."""
        node, publishers = self._node, self._publishers
        for topic, relay in self._relays.items():
            has_others = len(node.get_publishers_info_by_topic(topic)) > (topic in publishers)
            if has_others and topic in publishers:
                node.destroy_publisher(publishers.pop(topic))
                node.get_logger().info(f"another node publishes {topic}, so this one stops")
            elif not has_others and topic not in publishers:
                kind = message_class(relay.type_name)
                publishers[topic] = node.create_publisher(kind, topic, _DEPTH)
            relay.is_wanted = topic in publishers and publishers[topic].get_subscription_count() > 0
