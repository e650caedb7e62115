"""Queries of the ROS graph that all the nodes use: topic names, QoS and publishers."""

from collections.abc import Sequence
from typing import Any

from rclpy.exceptions import NameValidationException
from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy
from rclpy.validate_topic_name import validate_topic_name

from inekf_ros.config.schema import Config
from inekf_ros.errors import InekfError, suggest

PUBLISHER_TIMEOUT = 5.0  # s to wait for a publisher; drivers and bags often start after the node


def with_full_names(node: Node, config: Config) -> Config:
    """``config`` with absolute topic names, so that `lowstate` and `/lowstate` are the same."""

    def full(topic: str) -> str:
        try:
            validate_topic_name(topic)
            return str(node.resolve_topic_name(topic, only_expand=True))
        except (NameValidationException, RuntimeError):
            raise InekfError(
                f"'{topic}' is not a valid topic name. Use letters, digits, _ and single slashes."
            ) from None

    return config.with_topics(full)


def best_offered(publishers: Sequence[Any], depth: int) -> QoSProfile:
    """The strongest QoS that all these publishers support, for large or rare messages."""
    qos = QoSProfile(depth=depth, durability=DurabilityPolicy.TRANSIENT_LOCAL)
    for offer in (publisher.qos_profile for publisher in publishers):
        if offer.reliability != ReliabilityPolicy.RELIABLE:
            qos.reliability = ReliabilityPolicy.BEST_EFFORT
        if offer.durability != DurabilityPolicy.TRANSIENT_LOCAL:
            qos.durability = DurabilityPolicy.VOLATILE
    return qos


def no_publisher(node: Node, topic: str) -> str:
    """The message for a topic without a publisher, suggesting similar topic names."""
    name = node.resolve_topic_name(topic)
    known = {other for other, _ in node.get_topic_names_and_types()}
    known -= {"/rosout", *(publisher.topic_name for publisher in node.publishers)}
    others = [other for other in known if _has_publisher(node, other)]
    return (
        f"nothing publishes {name}. Start its driver, or check the name in the config and "
        f"ROS_DOMAIN_ID. {suggest(name, others) if others else ''}"
    ).rstrip()


def localisers(node: Node) -> list[str]:
    """The other nodes that publish `map -> odom`, as far as the graph shows.

    They publish transforms, and either take `initialpose`, as AMCL does, or publish a `map`.
    """

    def names(endpoints: Sequence[Any]) -> set[str]:
        return {f"{end.node_namespace.rstrip('/')}/{end.node_name}" for end in endpoints}

    candidates = names(node.get_subscriptions_info_by_topic("initialpose"))
    candidates |= names(node.get_publishers_info_by_topic("map"))
    candidates &= names(node.get_publishers_info_by_topic("/tf"))
    return sorted(name for name in candidates - {node.get_fully_qualified_name()} if _is_node(name))


def _is_node(name: str) -> bool:
    """Middlewares give an endpoint without a known node a name such as `_NODE_NAME_UNKNOWN_`."""
    return name.startswith("/")


def _has_publisher(node: Node, topic: str) -> bool:
    """False too for a bare DDS topic whose name ROS does not allow, such as `rt/3d_map`."""
    try:
        return bool(node.count_publishers(topic))
    except (NameValidationException, RuntimeError, ValueError):
        return False
