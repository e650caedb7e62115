"""The decisions of the launch files, and what an installation on any ROS 2 release needs."""

import ast
import re
from pathlib import Path
from xml.etree import ElementTree

import pytest

from inekf_ros import load_config
from inekf_ros.ros.launching import Readiness, description, launch_config, relays_joints

ROOT = Path(__file__).resolve().parents[1]
# Each was looked up in rclpy's source for Humble, Jazzy, Kilted and Rolling. Look up a new one too.
ON_EVERY_RELEASE = {
    "rclpy.callback_groups": {"ReentrantCallbackGroup"},
    "rclpy.context": {"Context"},
    "rclpy.exceptions": {"NameValidationException"},
    "rclpy.executors": {"SingleThreadedExecutor", "TimeoutException"},
    "rclpy.impl.implementation_singleton": {"rclpy_implementation"},
    "rclpy.node": {"Node"},
    "rclpy.qos": {
        *("DurabilityPolicy", "QoSCompatibility", "QoSProfile", "ReliabilityPolicy"),
        "qos_check_compatible",
    },
    "rclpy.signals": {"SignalHandlerOptions"},
    "rclpy.validate_topic_name": {"validate_topic_name"},
}


def test_only_compatibility_py_imports_names_that_some_rclpy_lacks():
    for file in (ROOT / "inekf_ros/ros").glob("*.py"):
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.Import):
                assert not any(alias.name.startswith("rclpy.") for alias in node.names), file
            elif isinstance(node, ast.ImportFrom) and node.module.startswith("rclpy"):
                names = {alias.name for alias in node.names} - ON_EVERY_RELEASE.get(
                    node.module, set()
                )
                assert not names or file.name == "compatibility.py", (file, names)


def test_package_xml_has_the_storage_plugins_to_play_a_bag():
    keys = {key.text for key in ElementTree.parse(ROOT / "package.xml").iter("exec_depend")}
    assert {"ros2bag", "rosbag2_storage_default_plugins", "rosbag2_storage_mcap"} <= keys


def test_each_pip_line_for_ubuntu_keeps_its_numpy():
    lines = re.findall(r"^pip install .*numba.*", (ROOT / "docs/install.md").read_text(), re.M)
    assert [re.findall(r'"numpy==(.*?)\.\*"', line) for line in lines] == [["1.21"], ["1.26"]]


@pytest.mark.parametrize(
    ("sources", "is_relayed"),
    [
        (["go2_lowstate"], True),
        (["g1"], True),
        (["h1", {"imu.topic": "/xsens/imu"}], True),
        (["go2", {"joints.topic": "state", "imu.topic": "/state"}], True),
        (["go2"], False),
        (["go2", {"joints.topic": "/legs/joints"}], False),
    ],
)
def test_robot_state_publisher_is_never_pointed_at_a_vendors_message(sources, is_relayed):
    assert relays_joints(load_config(*sources)) == is_relayed


def test_the_description_has_meshes_that_rviz_can_load(tmp_path, monkeypatch):
    assert '<link name="FL_calf">' in description(launch_config("go2_lowstate"))
    assert description(launch_config("g1")) is None
    for name in ("h1/urdf/meshes/a.STL", "h1/meshes/b.dae", "share/built/c.dae"):
        (tmp_path / name).parent.mkdir(parents=True)
        (tmp_path / name).touch()
    meshes = "meshes/a.STL", "package://h1_description/meshes/b.dae", "package://built/c.dae"
    visuals = "".join(
        f"<visual><geometry><mesh filename='{m}'/></geometry></visual>" for m in meshes
    )
    (tmp_path / "h1/urdf/h1.urdf").write_text(
        f'<robot><link name="torso_link">{visuals}</link></robot>'
    )
    monkeypatch.setenv("AMENT_PREFIX_PATH", str(tmp_path))
    monkeypatch.chdir(tmp_path / "h1")
    robot = ElementTree.fromstring(description(launch_config("h1, vn100", "urdf/h1.urdf")))
    assert [mesh.get("filename") for mesh in robot.iter("mesh")] == [
        f"file://{tmp_path}/h1/urdf/meshes/a.STL",
        f"file://{tmp_path}/h1/meshes/b.dae",
        "package://built/c.dae",
    ]
    assert [link.get("name") for link in robot.iter("link")] == ["torso_link", "imu_link"]


@pytest.mark.parametrize("last", [b"ready: 4 feet", b"waiting for a URDF"])
def test_the_bag_plays_once_when_every_node_listens(last):
    readiness = Readiness(load_config({"lidar.topic": "points", "camera.image_topic": "image"}))
    assert not readiness.on_output("/lib/inekf_lidar", b"waiting for a frame")
    assert not readiness.on_output("/lib/inekf_lidar", b"ready: listening to /points")
    assert not readiness.on_output("/lib/rviz2", b"ready: ")
    assert not readiness.on_exit("/lib/inekf_tracker")
    assert not readiness.on_output("/lib/inekf_node", b"loading the filter\n" + last[:3])
    assert not readiness.on_exit("/lib/inekf_node")
    assert readiness.on_output("/lib/inekf_node", last[3:])
    assert not readiness.on_output("/lib/inekf_node", b"ready: 4 feet")
