"""The node's inputs and outputs."""

import json

import numpy as np
import pymap3d
import pytest
from nodes import (
    DIAGNOSTICS,
    ODOMETRY,
    STRING,
    TF,
    TYPES,
    Walk,
    assert_no_complaint,
    call,
    expire,
    latched,
    matrix,
    numbers,
    parameters,
    play,
    reaching,
    stamp,
    start,
)
from rcl_interfaces.srv import DescribeParameters, GetParameters, SetParameters
from rclpy.parameter import Parameter
from rclpy.qos import qos_profile_sensor_data
from std_srvs.srv import Trigger
from vendor_types import cdr, header

from inekf_ros.kernels.jit import COMPILED

pytestmark = pytest.mark.usefixtures("ros")


@pytest.fixture(scope="module")
def walk(tmp_path_factory):
    return Walk(tmp_path_factory.mktemp("walk"))


def test_the_node_publishes_what_replay_gives_and_all_its_outputs(walk, player):
    with start(*parameters(config=walk.config)) as node:
        player.advertise(TYPES)
        odometry, transforms = player.record("/odom", ODOMETRY), player.record("/tf", TF)
        reports = player.record("/diagnostics", DIAGNOSTICS)
        paths = player.record("/inekf/path", "nav_msgs/msg/Path")
        markers = player.record("/inekf/markers", "visualization_msgs/msg/MarkerArray")
        contacts = player.record("/inekf/contacts", "sensor_msgs/msg/JointState")
        biases = player.record("/inekf/bias", "sensor_msgs/msg/Imu")
        covariances = player.record("/inekf/covariance", "std_msgs/msg/Float64MultiArray")
        statuses = player.record("/inekf/status", "std_msgs/msg/String")
        node.wait_for("ready")
        player.connect()
        walk.play(player, odometry, speed=1.0)  # some outputs are sent at 2 Hz
        assert player.until(lambda: len(transforms) == len(contacts) == len(odometry))
        assert player.until(lambda: paths and markers and biases and covariances)
        assert player.until(lambda: "tracking" in {message.data for message in statuses})
        summary = "Tracking" if COMPILED else "[no-numba]"
        assert player.until(lambda: summary in [report.status[0].message for report in reports])
    assert node.process.returncode == 0
    assert_no_complaint(node)

    walk.assert_replayed(odometry)
    last, (moved,), expected = odometry[-1], transforms[-1].transforms, walk.replayed[-1]
    np.testing.assert_allclose(last.pose.covariance, expected.pose_covariance.flat, atol=1e-9)
    assert (moved.header, moved.child_frame_id) == (last.header, last.child_frame_id)
    assert (last.header.frame_id, last.child_frame_id) == ("odom", "base")
    assert numbers(moved.transform.translation) == numbers(last.pose.pose.position)
    assert np.array_equal([message.effort for message in contacts], walk.replayed.contacts)

    row = walk.replayed.stamp_ns.tolist().index
    tip, bias = paths[-1].poses[-1], biases[-1]
    assert np.allclose(numbers(tip.pose.position), walk.replayed.position[row(stamp(tip))])
    assert np.allclose(
        numbers(bias.angular_velocity), walk.replayed.gyroscope_bias[row(stamp(bias))]
    )
    down = [foot for foot in markers[-1].markers if foot.action == foot.ADD]
    assert down and all(abs(foot.pose.position.z) < 0.06 for foot in down)
    rows = covariances[-1].layout.dim[0]
    assert len(covariances[-1].data) == rows.size**2 == (3 * len(rows.label.split(","))) ** 2


def test_late_gps_keeps_the_rate_and_gives_map_to_odom(walk, player):
    kind, late = "sensor_msgs/msg/NavSatFix", []
    for t, (x, y, z) in zip(
        walk.replayed.stamp_ns[::20], walk.replayed.position[::20], strict=True
    ):
        place = pymap3d.enu2geodetic(5.0 - y, x, z, 42.0, -83.0, 200.0)  # a quarter turn, 5 m east
        fields = dict(zip(("latitude", "longitude", "altitude"), place, strict=True))
        fields["position_covariance"] = 1e-4 * np.eye(3).ravel()
        late.append(("/fix", int(t) + 400_000_000, cdr(kind, header=header(int(t)), **fields)))
    keys = parameters(config=walk.config, gps__topic="fix", gps__origin=[42.0, -83.0, 200.0])
    with start(*keys) as node:
        player.advertise(TYPES | {"/fix": kind})
        odometry, transforms = player.record("/odom", ODOMETRY), player.record("/tf", TF)
        node.wait_for("ready")
        player.connect()
        walk.play(player, odometry, sorted(walk.messages + late, key=lambda message: message[1]))
        assert player.until(lambda: len(transforms) == len(odometry))
    assert_no_complaint(node)
    walk.assert_replayed(odometry, tolerance=0.01)
    _, placed = transforms[-1].transforms
    assert (placed.header.frame_id, placed.child_frame_id) == ("map", "odom")
    T = matrix(placed.transform.translation, placed.transform.rotation)
    np.testing.assert_allclose(T[:3], [[0, -1, 0, 5], [1, 0, 0, 0], [0, 0, 1, 0]], atol=0.03)


def test_params_file_namespace_best_effort_and_a_slow_clock(walk, player):
    arguments = parameters(use_sim_time=True, frames__prefix="a/", publish_tf=False)
    arguments += parameters(joints__zeros__FL_hip_joint=0)
    ticks = [
        ("/clock", t, cdr("rosgraph_msgs/msg/Clock", clock=header(t)["stamp"]))
        for _, t, _ in walk.messages[::60]
    ]
    with start("--params-file", str(walk.config), "-r", "__ns:=/a", *arguments) as node:
        player.advertise(TYPES | {"/clock": "rosgraph_msgs/msg/Clock"}, qos_profile_sensor_data)
        odometry = player.record("/a/odom", ODOMETRY)
        reports = player.record("/diagnostics", DIAGNOSTICS)
        node.wait_for("ready")
        player.connect()
        walk.play(player, odometry, sorted(ticks + walk.messages, key=lambda message: message[1]))
        assert player.until(lambda: reports and stamp(reports[-1]) == ticks[-1][1])
        assert not player.node.count_publishers("/tf")

        names = ["robot.foot_radius", "frames.prefix", "joints.zeros.FL_hip_joint"]
        values = call(player, GetParameters, "/a/inekf/get_parameters", names=names).values
        assert (values[0].double_value, values[1].string_value) == (0.022, "a/")
        assert values[2].type == Parameter.Type.DOUBLE.value
        described = call(player, DescribeParameters, "/a/inekf/describe_parameters", names=names)
        assert "Radius" in described.descriptors[0].description
        change = [Parameter(names[0], value=0.5).to_parameter_msg()]
        answer = call(player, SetParameters, "/a/inekf/set_parameters", parameters=change)
        assert not answer.results[0].successful
    walk.assert_replayed(odometry)
    assert (odometry[0].header.frame_id, odometry[0].child_frame_id) == ("a/odom", "a/base")


def test_latched_urdf_and_extrinsics_then_initialpose_reset_and_a_localiser(walk, player):
    above = """<link name="top"/><joint name="up" type="fixed"><parent link="top"/>
        <child link="base"/><origin xyz="0.1 0 0.2" rpy="0 0 1"/></joint></robot>"""
    mount = {
        "header": header(0, "imu"),
        "child_frame_id": "chip",
        "transform": {"rotation": {"w": 1}},
    }
    player.advertise({"/robot_description": STRING, "/tf_static": TF}, latched())
    player.publishers.pop("/tf_static").publish(cdr(TF, transforms=[mount]))
    model = cdr(STRING, data=walk.urdf.replace("</robot>", above))
    player.publishers.pop("/robot_description").publish(model)
    pose_type = "geometry_msgs/msg/PoseWithCovarianceStamped"
    pose = {"position": {"x": 5, "y": -2}, "orientation": {"z": np.sin(1), "w": np.cos(1)}}

    with start(*parameters(config=walk.config, robot__urdf='""', imu__frame="chip")) as node:
        player.advertise(TYPES | {"/initialpose": pose_type})
        odometry, transforms = player.record("/odom", ODOMETRY), player.record("/tf", TF)
        node.wait_for("ready")
        player.connect()
        click = cdr(pose_type, header=header(0, "map"), pose={"pose": pose})
        play(player, walk.messages[:600], reaching(odometry))
        player.publishers["/initialpose"].publish(click)
        node.wait_for("initialpose: x 5.00 m, y -2.00 m")
        walk.play(player, odometry, walk.messages[600:])
        assert player.until(lambda: len(transforms) == len(odometry))
        walk.assert_replayed(odometry)

        placed = next(i for i, message in enumerate(transforms) if len(message.transforms) == 2)
        top, odom = transforms[placed].transforms
        base = odometry[placed].pose.pose
        T_odom_base = matrix(base.position, base.orientation)
        T_top_base = np.linalg.inv(matrix(*numbers(top.transform))) @ T_odom_base
        T_map_base = matrix(*numbers(odom.transform)) @ T_odom_base
        assert (top.child_frame_id, odom.header.frame_id, odom.child_frame_id) == (
            "top",
            "map",
            "odom",
        )
        assert np.allclose([*T_top_base[:3, 3], T_top_base[1, 0]], [0.1, 0, 0.2, np.sin(1)])
        assert np.allclose(T_map_base[:3, 3], [5, -2, base.position.z])
        assert np.isclose(np.arctan2(T_map_base[1, 0], T_map_base[0, 0]), 2)

        assert call(player, Trigger, "/inekf/reset").success
        odometry.clear()
        walk.play(player, odometry)
        walk.assert_replayed(odometry, tolerance=0.03)

        # Like AMCL, the player now publishes transforms and takes the initial pose itself.
        player.advertise({"/tf": TF})
        player.record("/initialpose", pose_type)
        node.wait_for("initialpose is left to /inekf_player")
        player.publishers["/initialpose"].publish(click)
        assert player.until(lambda: node.log.count("initialpose is left to") == 2)
    assert node.log.count("initialpose: x") == 1
    assert_no_complaint(node)


def test_a_description_replaces_the_model_of_a_preset_that_does_not_fit(walk, player):
    player.advertise({"/robot_description": STRING}, latched())
    with start(*parameters(config="go2", robot__base_frame="body")) as node:
        node.wait_for("waiting for a URDF on the topic robot_description. The config does not fit")
        expire(node)
        node.wait_for("[silent-topic] The node is still waiting for a URDF")
        assert "robot.base_frame: the URDF has no link 'body'" in node.log
        model = walk.urdf.replace('"base"', '"body"')
        player.publishers["/robot_description"].publish(cdr(STRING, data=model))
        node.wait_for("ready: 4 feet; model: the topic")


def test_it_waits_for_the_frame_of_a_sensor(walk, player):
    player.advertise({"/robot_description": STRING}, latched())
    with start(*parameters(config="go2", imu__frame="imu_link")) as node:
        node.wait_for("waiting for a frame on /tf_static or robot_description. imu.frame:")
        expire(node)
        node.wait_for("[silent-topic] The node is still waiting for a frame")
        model = walk.urdf.replace('"imu"', '"imu_link"')
        player.publishers["/robot_description"].publish(cdr(STRING, data=model))
        node.wait_for("ready: 4 feet; model: the topic")


def test_the_demo_reports_what_the_node_published(tmp_path, monkeypatch, capsys):
    from inekf_ros.ros import demo

    monkeypatch.setattr(demo, "_DURATION", 4.0)
    monkeypatch.setattr(demo, "NodeProcess", start)
    demo.run_demo(tmp_path)
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["samples"] == summary["health"]["published"] > 1700
    assert summary["errors"]["ate_m"] < 0.05
    assert [finding["code"] for finding in summary["findings"]] == (
        [] if COMPILED else ["no-numba"]
    )
    assert "ATE" in capsys.readouterr().out and (tmp_path / "report.html").exists()
