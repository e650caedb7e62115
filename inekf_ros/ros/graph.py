"""Queries of the ROS graph that all the nodes use: topic names, QoS and publishers."""

from rclpy.exceptions import NameValidationException
from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy
from rclpy.topic_endpoint_info import TopicEndpointInfo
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


def best_offered(publishers: list[TopicEndpointInfo], depth: int) -> QoSProfile:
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
    others = list(filter(node.count_publishers, known))
    return (
        f"nothing publishes {name}. Start its driver, or check the name in the config and "
        f"ROS_DOMAIN_ID. {suggest(name, others) if others else ''}"
    ).rstrip()
