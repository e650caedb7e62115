"""The RViz config against the running nodes: topics, types and QoS."""

import yaml
from nodes import parameters, program
from rclpy.qos import DurabilityPolicy, ReliabilityPolicy

from inekf_ros.files import package_folder
from inekf_ros.ros.harness import NodeProcess

# What each of RViz's classes subscribes to, or publishes.
TYPES = {
    "rviz_default_plugins/Path": "nav_msgs/msg/Path",
    "rviz_default_plugins/MarkerArray": "visualization_msgs/msg/MarkerArray",
    "rviz_default_plugins/Odometry": "nav_msgs/msg/Odometry",
    "rviz_default_plugins/PointCloud2": "sensor_msgs/msg/PointCloud2",
    "rviz_default_plugins/SetInitialPose": "geometry_msgs/msg/PoseWithCovarianceStamped",
}


def rviz_qos(topic):
    """Whether it is reliable, and latched. The defaults are RViz's."""
    reliability = {"Reliable": True, "Best Effort": False}
    durability = {"Volatile": False, "Transient Local": True}
    return (
        reliability[topic.get("Reliability Policy", "Reliable")],
        durability[topic.get("Durability Policy", "Volatile")],
    )


def node_qos(profile):
    return (
        profile.reliability == ReliabilityPolicy.RELIABLE,
        profile.durability == DurabilityPolicy.TRANSIENT_LOCAL,
    )


def test_each_display_and_tool_matches_a_topic_of_a_node(player):
    view = yaml.safe_load((package_folder("inekf_ros") / "config/inekf.rviz").read_text())
    view, graph, keys = view["Visualization Manager"], player.node, parameters(lidar__topic="scan")
    parts = [part for part in view["Displays"] + view["Tools"] if "Topic" in part]
    assert {part["Class"] for part in parts} == TYPES.keys()

    def ends(part):
        if part in view["Tools"]:
            return graph.get_subscriptions_info_by_topic(part["Topic"]["Value"])
        return graph.get_publishers_info_by_topic(part["Topic"]["Value"])

    with NodeProcess(*keys), NodeProcess(*keys, command=program("lidar")):
        player.until(lambda: all(map(ends, parts)))
        for part in parts:
            assert [end.topic_type for end in ends(part)] == [TYPES[part["Class"]]], part
            sides = node_qos(ends(part)[0].qos_profile), rviz_qos(part["Topic"])
            offered, asked = sides[::-1] if part in view["Tools"] else sides
            assert all(has or not needs for has, needs in zip(offered, asked, strict=True)), part
