"""The node in another process, over real DDS."""

import importlib.util
import json
import signal
import sys
import time

import numpy as np
import pymap3d
import pytest
import yaml
from bag_writing import write_bag
from conftest import unavailable
from scipy.spatial.transform import Rotation
from vendor_types import cdr, header

from inekf_ros.config_files import load_config
from inekf_ros.estimator.estimator import Estimator
from inekf_ros.files import package_folder
from inekf_ros.kernels.jit import COMPILED
from inekf_ros.offline.bag import Bag
from inekf_ros.offline.replay import Playback
from inekf_ros.offline.sim_bag import serialized, topic_types, write_sim
from inekf_ros.sim.walk import simulate

if importlib.util.find_spec("rclpy"):
    from rcl_interfaces.srv import DescribeParameters, GetParameters, SetParameters
    from rclpy.parameter import Parameter
    from rclpy.qos import DurabilityPolicy, QoSProfile, qos_profile_sensor_data
    from std_srvs.srv import Trigger

    from inekf_ros.ros.harness import NodeProcess, Player, isolate

ODOMETRY, TF = "nav_msgs/msg/Odometry", "tf2_msgs/msg/TFMessage"
DIAGNOSTICS, STRING = "diagnostic_msgs/msg/DiagnosticArray", "std_msgs/msg/String"
GO2 = load_config("go2")
(FORCES,) = GO2.contacts.topics
TYPES = topic_types(GO2) | {FORCES: "sensor_msgs/msg/JointState"}


@pytest.fixture(scope="module", autouse=True)
def ros():
    if not importlib.util.find_spec("rclpy"):
        unavailable("needs rclpy")
    isolate()
    Estimator(GO2)  # compiles once for all the nodes


@pytest.fixture
def player():
    with Player() as player:
        yield player


class Walk:
    """A short simulated walk on disk, and what replay makes of it."""

    def __init__(self, folder):
        write_sim(folder, GO2, simulated := simulate(GO2, duration=2.5, rate=200))
        self.config, self.urdf = folder / "config.yaml", (folder / "robot.urdf").read_text()
        # With stamps on the contacts too, the result does not depend on the jitter of delivery.
        self.config.write_text(self.config.read_text().replace("field: data", "field: effort"))
        forces = iter(simulated.forces)
        self.messages = [
            (topic, t, cdr(TYPES[topic], header=header(t), effort=next(forces)))
            if topic == FORCES
            else (topic, t, data)
            for topic, t, data in serialized(GO2, simulated)
        ]
        with Bag(write_bag(folder / "stamped", "mcap", TYPES, self.messages)) as bag:
            (self.replayed,) = filter(len, Playback(bag, load_config(self.config)).run())

    def play(self, player, odometry, messages=None):
        player.connect()
        player.play(messages or self.messages)
        assert player.until(lambda: odometry and stamp(odometry[-1]) == self.replayed.stamp_ns[-1])

    def assert_replayed(self, odometry, tolerance=1e-6):
        assert [stamp(message) for message in odometry] == self.replayed.stamp_ns.tolist()
        positions = [numbers(message.pose.pose.position) for message in odometry]
        np.testing.assert_allclose(positions, self.replayed.position, atol=tolerance)


@pytest.fixture(scope="module")
def walk(tmp_path_factory):
    return Walk(tmp_path_factory.mktemp("walk"))


def stamp(message):
    return message.header.stamp.sec * 10**9 + message.header.stamp.nanosec


def numbers(vector):
    return [getattr(vector, axis) for axis in vector.get_fields_and_field_types()]


def matrix(position, orientation):
    T = np.eye(4)
    T[:3, :3], T[:3, 3] = Rotation.from_quat(numbers(orientation)).as_matrix(), numbers(position)
    return T


def parameters(**values):
    return [word for k, v in values.items() for word in ("-p", f"{k.replace('__', '.')}:={v}")]


def patched(code):
    """The command for a node that runs ``code`` first."""
    return sys.executable, "-c", f"{code}\nfrom inekf_ros.ros.main import main\nexit(main())"


def call(player, kind, name, **request):
    client = player.node.create_client(kind, name)
    assert client.wait_for_service(20)
    for _ in range(5):  # an answer is lost if it leaves before discovery has ended
        if player.until((answer := client.call_async(kind.Request(**request))).done, 2):
            break
    return answer.result()


def latched():
    return QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)


def test_the_node_publishes_what_replay_gives_and_all_its_outputs(walk, player):
    with NodeProcess(*parameters(config=walk.config)) as node:
        player.advertise(TYPES)
        odometry, transforms = player.record("/odom", ODOMETRY), player.record("/tf", TF)
        reports = player.record("/diagnostics", DIAGNOSTICS)
        paths = player.record("/inekf/path", "nav_msgs/msg/Path")
        markers = player.record("/inekf/markers", "visualization_msgs/msg/MarkerArray")
        contacts = player.record("/inekf/contacts", "sensor_msgs/msg/JointState")
        biases = player.record("/inekf/bias", "sensor_msgs/msg/Imu")
        covariances = player.record("/inekf/covariance", "std_msgs/msg/Float64MultiArray")
        node.wait_for("ready")
        walk.play(player, odometry)
        assert player.until(lambda: len(transforms) == len(contacts) == len(odometry))
    assert node.process.returncode == 0
    assert "WARN" not in node.log and "Traceback" not in node.log, node.log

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
    assert any(report.status[0].message == "Tracking" for report in reports)


def test_late_gps_keeps_the_rate_and_places_odom_in_the_map(walk, player):
    kind, late = "sensor_msgs/msg/NavSatFix", []
    for t, (x, y, z) in zip(
        walk.replayed.stamp_ns[::20], walk.replayed.position[::20], strict=True
    ):
        place = pymap3d.enu2geodetic(5.0 - y, x, z, 42.0, -83.0, 200.0)  # a quarter turn, 5 m east
        fields = dict(zip(("latitude", "longitude", "altitude"), place, strict=True))
        fields["position_covariance"] = 1e-4 * np.eye(3).ravel()
        late.append(("/fix", int(t) + 400_000_000, cdr(kind, header=header(int(t)), **fields)))
    keys = parameters(config=walk.config, gps__topic="fix", gps__origin=[42.0, -83.0, 200.0])
    with NodeProcess(*keys) as node:
        player.advertise(TYPES | {"/fix": kind})
        odometry, transforms = player.record("/odom", ODOMETRY), player.record("/tf", TF)
        node.wait_for("ready")
        walk.play(player, odometry, sorted(walk.messages + late, key=lambda message: message[1]))
        assert player.until(lambda: len(transforms) == len(odometry))
    assert "WARN" not in node.log and "Traceback" not in node.log, node.log
    walk.assert_replayed(odometry, tolerance=0.01)
    _, placed = transforms[-1].transforms
    assert (placed.header.frame_id, placed.child_frame_id) == ("map", "odom")
    T = matrix(placed.transform.translation, placed.transform.rotation)
    np.testing.assert_allclose(T[:3], [[0, -1, 0, 5], [1, 0, 0, 0], [0, 0, 1, 0]], atol=0.03)


def test_params_file_namespace_best_effort_and_a_slow_clock(walk, player):
    arguments = parameters(use_sim_time=True, frames__prefix="a/", publish_tf=False)
    ticks = [
        ("/clock", t, cdr("rosgraph_msgs/msg/Clock", clock=header(t)["stamp"]))
        for _, t, _ in walk.messages[::60]
    ]
    with NodeProcess("--params-file", str(walk.config), "-r", "__ns:=/a", *arguments) as node:
        player.advertise(TYPES | {"/clock": "rosgraph_msgs/msg/Clock"}, qos_profile_sensor_data)
        odometry = player.record("/a/odom", ODOMETRY)
        reports = player.record("/diagnostics", DIAGNOSTICS)
        node.wait_for("ready")
        walk.play(player, odometry, sorted(ticks + walk.messages, key=lambda message: message[1]))
        assert player.until(lambda: reports and stamp(reports[-1]) == ticks[-1][1])
        assert not player.node.count_publishers("/tf")

        names = ["robot.foot_radius", "frames.prefix"]
        values = call(player, GetParameters, "/a/inekf/get_parameters", names=names).values
        assert (values[0].double_value, values[1].string_value) == (0.022, "a/")
        described = call(player, DescribeParameters, "/a/inekf/describe_parameters", names=names)
        assert "Radius" in described.descriptors[0].description
        change = [Parameter(names[0], value=0.5).to_parameter_msg()]
        answer = call(player, SetParameters, "/a/inekf/set_parameters", parameters=change)
        assert not answer.results[0].successful
    walk.assert_replayed(odometry)
    assert (odometry[0].header.frame_id, odometry[0].child_frame_id) == ("a/odom", "a/base")


def test_latched_model_and_mounting_then_initialpose_and_reset(walk, player):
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

    with NodeProcess(*parameters(config=walk.config, robot__urdf='""', imu__frame="chip")) as node:
        player.advertise(TYPES | {"/initialpose": pose_type})
        odometry, transforms = player.record("/odom", ODOMETRY), player.record("/tf", TF)
        node.wait_for("ready")
        click = cdr(pose_type, header=header(0, "map"), pose={"pose": pose})
        messages = walk.messages.copy()
        messages.insert(600, ("/initialpose", messages[600][1], click))
        walk.play(player, odometry, messages)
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
    assert "WARN" not in node.log, node.log


def test_a_description_replaces_the_model_of_a_preset_that_does_not_fit(walk, player):
    player.advertise({"/robot_description": STRING}, latched())
    with NodeProcess(*parameters(config="go2", robot__base_frame="body")) as node:
        node.wait_for("loading the filter" if COMPILED else "[no-numba]")
        model = walk.urdf.replace('"base"', '"body"')
        player.publishers["/robot_description"].publish(cdr(STRING, data=model))
        node.wait_for("ready: 4 feet; model: the topic")


def test_other_internals_fall_back_to_the_stock_executor(walk, player):
    code = "from inekf_ros.ros.inbox import Inbox\nInbox._wait_for_imu = lambda self: None"
    with NodeProcess(*parameters(config=walk.config), command=patched(code)) as node:
        player.advertise(TYPES)
        odometry = player.record("/odom", ODOMETRY)
        node.wait_for("[stock-executor]")
        walk.play(player, odometry)
        assert call(player, Trigger, "/inekf/reset").success
    walk.assert_replayed(odometry, tolerance=0.03)
    assert node.log.count("WARN") == 1, node.log


def test_without_numba_a_flood_is_thinned_with_one_warning(player):
    code = "import sys\nsys.modules['numba'] = None"
    imu = {"linear_acceleration": {"z": 9.81}}
    flood = [
        ("/imu", t // 4, cdr(TYPES["/imu"], header=header(t), **imu))
        for t in range(10**9, 13 * 10**9, 400_000)
    ]
    with NodeProcess(*parameters(config="go2", robot__feet="[]"), command=patched(code)) as node:
        player.advertise({"/imu": TYPES["/imu"]})
        odometry = player.record("/odom", ODOMETRY, raw=True)
        node.wait_for("ready")
        player.connect()
        player.play(flood)
        node.wait_for("[overload]", 20)
        assert player.until(lambda: odometry)
    assert (node.log.count("[no-numba]"), node.log.count("[overload]")) == (1, 1)
    assert "Install numba" in node.log


def test_silent_topics_and_incompatible_qos_are_named(walk, player):
    player.advertise({"/robot_description": STRING, "/joint_state": TYPES["/joint_states"]})
    player.publishers.clear()
    with NodeProcess(*parameters(config="go2")) as node:
        player.advertise({"/imu": TYPES["/imu"]})
        reports = player.record("/diagnostics", DIAGNOSTICS)
        node.wait_for("ready")
        node.wait_for("[incompatible-qos] Topic robot_description", 20)
        player.connect()
        player.play(message for message in walk.messages if message[0] == "/imu")
        node.wait_for("[silent-topic] Topic /imu: its messages have stopped", 20)
        assert player.until(lambda: reports and "silent-topic" in reports[-1].status[0].message)
    assert "Did you mean '/joint_state'" in node.log
    assert node.log.count("[silent-topic]") == 3, node.log


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (parameters(config="casie"), "Did you mean 'cassie'"),
        (parameters(config="go2,vn100", robot__foot_radus=0.1), "'robot.foot_radius'"),
        (parameters(config="[go2,vn100]", robot__base_frame="bse"), "Did you mean 'base'"),
        (parameters(config="go2", imu__topic="a//b"), "no valid topic name"),
        (parameters(config="go2", imu__topic="/text"), "sensor_msgs/Imu"),
        (["--params-file", "absent.yaml"], "absent.yaml"),
    ],
)
def test_bad_input_ends_with_one_message(player, arguments, message):
    player.advertise({"/text": STRING})
    with NodeProcess(*arguments) as node:
        assert node.wait(60) == 1
    assert message in node.log and "Traceback" not in node.log, node.log


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_ends_it_cleanly_while_it_compiles(number, tmp_path, monkeypatch):
    if not COMPILED:
        pytest.skip("nothing is compiled without numba")
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    with NodeProcess(*parameters(config="go2")) as node:
        node.wait_for("compiling")
        time.sleep(0.5)
        node.process.send_signal(number)
        assert node.wait(60) == 0
    assert "ready" not in node.log and "Traceback" not in node.log, node.log


def test_the_demo_reports_what_the_node_published(tmp_path, monkeypatch, capsys):
    from inekf_ros.ros import demo

    monkeypatch.setattr(demo, "_DURATION", 4.0)
    demo.run_demo(tmp_path)
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["samples"] == summary["health"]["published"] > 1700
    assert summary["errors"]["ate_m"] < 0.05 and not summary["findings"]
    assert "ATE" in capsys.readouterr().out and (tmp_path / "report.html").exists()


def test_rviz_shows_only_topics_that_the_node_has(player):
    view = yaml.safe_load((package_folder("inekf_ros") / "config/inekf.rviz").read_text())
    parts = view["Visualization Manager"]["Displays"] + view["Visualization Manager"]["Tools"]
    shown = {p["Topic"]["Value"]: p["Class"].split("/")[1] for p in parts if "Topic" in p}
    shown["/initialpose"] = "PoseWithCovarianceStamped"

    def offered():
        topics = player.node.get_topic_names_and_types()
        return {name: types[0].split("/")[-1] for name, types in topics}

    with NodeProcess():
        assert player.until(lambda: shown.items() <= offered().items(), 60)
