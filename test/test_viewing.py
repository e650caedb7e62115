"""`inekf replay --bag`, read back with the mcap package and rosbags, and checked with Pinocchio."""

from collections import defaultdict

import numpy as np
import pinocchio
import pytest
from bag_writing import read_bag, write_bag
from commands import contents
from mcap.reader import make_reader
from mcap_ros2.decoder import DecoderFactory
from rosbags.highlevel import AnyReader
from scipy.spatial.transform import Rotation

from inekf_ros import load_config
from inekf_ros.cli import main
from inekf_ros.files import read_urdf
from inekf_ros.kinematics.urdf import parse_urdf
from inekf_ros.messages.encoding import time_bytes
from inekf_ros.offline.sim_bag import write_sim
from inekf_ros.offline.viewing.links import LinkTransforms
from inekf_ros.offline.viewing.mcap_file import STORE
from inekf_ros.sim.walk import simulate


def replay(bag, config, out, *more):
    return main(["replay", str(bag), f"--config={config}", f"--out={out}", "--no-report", *more])


def read(path):
    """By rosbags: each topic's messages, and all log times in the file's order."""
    topics, times = defaultdict(list), []
    with AnyReader([path]) as bag:
        for connection, time_ns, data in bag.messages():
            topics[connection.topic].append(bag.deserialize(data, connection.msgtype))
            times.append(time_ns)
    return topics, times


def stamp_of(message):
    return message.header.stamp.sec * 10**9 + message.header.stamp.nanosec


def xyz(vector, axes="xyz"):
    return [getattr(vector, axis) for axis in axes]


def poses_in(root, messages):
    """The 4×4 pose of every frame, by the newest of these transforms. Each has one parent."""
    above = {}
    for stamped in (stamped for message in messages for stamped in message.transforms):
        T, parent = np.eye(4), stamped.header.frame_id
        T[:3, :3] = Rotation.from_quat(xyz(stamped.transform.rotation, "xyzw")).as_matrix()
        T[:3, 3] = xyz(stamped.transform.translation)
        assert above.get(stamped.child_frame_id, (parent,))[0] == parent
        above[stamped.child_frame_id] = parent, T

    def pose(frame):
        return np.eye(4) if frame == root else pose(above[frame][0]) @ above[frame][1]

    return {frame: pose(frame) for frame in (root, *above)}


def by_pinocchio(urdf, positions):
    model = pinocchio.buildModelFromXML(urdf)
    q, data = pinocchio.neutral(model), model.createData()
    for name, position in positions.items():
        q[model.joints[model.getJointId(name)].idx_q] = position
    pinocchio.framesForwardKinematics(model, data, q)
    frames = zip(model.frames, data.oMf, strict=True)
    return {f.name: pose.homogeneous for f, pose in frames if f.type == pinocchio.FrameType.BODY}


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    folder, config = tmp_path_factory.mktemp("viewing"), load_config("go2")
    walk = simulate(config, duration=2.5, rate=100)
    write_sim(folder, config, walk)
    assert replay(folder / "bag", folder / "config.yaml", folder / "out", "--bag") == 0
    return folder, walk, *read(folder / "out/estimate.mcap")


def test_it_holds_the_estimates_and_changes_no_other_result(written, tmp_path):
    folder, _, topics, times = written
    assert replay(folder / "bag", folder / "config.yaml", tmp_path) == 0
    added = {name for name, _ in contents(folder / "out").items() - contents(tmp_path).items()}
    assert added == {"estimate.mcap", "summary.json"}
    states = np.genfromtxt(tmp_path / "states.csv", delimiter=",", names=True)
    odom, contacts = topics["/odom"], topics["/inekf/contacts"]
    assert [stamp_of(m) / 1e9 for m in odom] == pytest.approx(states["t"], abs=1e-6, rel=0)
    assert (times[0], times[-1]) == (stamp_of(odom[0]), stamp_of(odom[-1]))
    bodies = [xyz(m.pose.pose.position) + xyz(m.twist.twist.linear) for m in odom]
    assert np.allclose(bodies, states[["x", "y", "z", "vx", "vy", "vz"]].tolist(), atol=1e-9)
    flags = states[[f"contact_{foot}" for foot in contacts[0].name]].tolist()
    assert np.array_equal([m.effort for m in contacts], flags)
    assert topics["/inekf/status"][-1].data == "tracking"
    assert xyz(topics["/inekf/path"][-1].poses[-1].pose.position) in [b[:3] for b in bodies]


def test_the_mcap_package_reads_it_by_its_index(written):
    folder, _, topics, _ = written
    with (folder / "out/estimate.mcap").open("rb") as file:
        reader = make_reader(file, validate_crcs=True, decoder_factories=[DecoderFactory()])
        decoded = defaultdict(list)
        for _, channel, _, message in reader.iter_decoded_messages():
            decoded[channel.topic].append(message)
        qos = {c.topic: c.metadata for c in reader.get_summary().channels.values()}
    assert {t: len(m) for t, m in decoded.items()} == {t: len(m) for t, m in topics.items()}
    assert decoded["/robot_description"][0].data == (folder / "robot.urdf").read_text()
    latched = {topic for topic in qos if "durability: 1" in qos[topic]["offered_qos_profiles"]}
    assert latched == {"/robot_description", "/tf_static"}


def test_every_link_is_in_its_place_and_the_markers_are_at_the_planted_feet(written):
    _, walk, topics, _ = written
    urdf, seen = topics["/robot_description"][0].data, set()
    for array in topics["/inekf/markers"][-8:]:
        now = stamp_of(array.markers[0])
        transforms = [m for m in topics["/tf"] if stamp_of(m.transforms[0]) == now]
        poses = poses_in("odom", topics["/tf_static"] + transforms)
        (joints,) = (m for m in topics["/joint_states"] if stamp_of(m) == now)
        true = dict(zip(walk.joint_names, walk.positions[walk.stamp_ns == now][0], strict=True))
        assert dict(zip(joints.name, joints.position, strict=True)) == true
        for link, T_base_link in by_pinocchio(urdf, true).items():
            assert poses[link] == pytest.approx(poses["base"] @ T_base_link, abs=1e-9)
        for marker in array.markers:
            seen.add(marker.action)
            if marker.action == marker.ADD:
                assert xyz(marker.pose.position) == pytest.approx(poses[marker.ns][:3, 3], abs=0.03)
    assert seen == {marker.ADD, marker.DELETE}


def test_a_base_below_a_moving_joint_is_still_the_root_of_one_tree():
    hip, knee = "FL_hip_joint", "FL_calf_joint"
    keys = {"joints.flipped": [hip], "joints.zeros": {hip: 0.1}, "frames.prefix": "dog/"}
    config = load_config("go2", keys)
    urdf = read_urdf(config.robot.fallback_urdf)
    links = LinkTransforms(config, parse_urdf(urdf), "FL_thigh")
    time = time_bytes(0)
    encoded = links.encode_fixed(time), links.encode_moving(time, {hip: 0.4, knee: -1.0})
    messages = [STORE.deserialize_cdr(data, "tf2_msgs/msg/TFMessage") for data in encoded]
    poses, expected = poses_in("dog/FL_thigh", messages), by_pinocchio(urdf, {hip: -0.3, knee: -1})
    for link, T in expected.items():
        assert expected["FL_thigh"] @ poses[f"dog/{link}"] == pytest.approx(T, abs=1e-9)


def test_log_times_keep_increasing_in_a_bag_that_loops(written, tmp_path):
    folder, _, once, _ = written
    types, messages = read_bag(folder / "bag")
    bag = write_bag(tmp_path / "bag", "mcap", types, messages + messages)
    assert replay(bag, folder / "config.yaml", tmp_path, "--bag") == 0
    topics, times = read(tmp_path / "estimate.mcap")
    assert np.sum(np.diff([stamp_of(m) for m in topics["/odom"]]) < 0) == 1
    assert times[-1] - times[0] == pytest.approx(4.4e9, abs=1e8)
    assert len(topics["/joint_states"]) == 2 * len(once["/joint_states"])
    (tmp_path / "bag/metadata.yaml").unlink()
    assert replay(tmp_path / "bag", folder / "config.yaml", tmp_path / "bag", "--bag") == 1
    assert list((tmp_path / "bag").iterdir()) == [bag]


def test_a_low_state_gives_named_joints(data, tmp_path):
    whole = (data / "walks/go2_lowstate/bag/bag.mcap").read_bytes()
    (tmp_path / "start.mcap").write_bytes(whole[: len(whole) // 12])
    assert replay(tmp_path / "start.mcap", "go2_lowstate", tmp_path, "--bag") == 0
    topics, _ = read(tmp_path / "estimate.mcap")
    joints = topics["/joint_states"][-1]
    assert (joints.name[0], len(joints.name), len(joints.effort)) == ("FR_hip_joint", 12, 12)
    assert stamp_of(joints) == stamp_of(topics["/odom"][-1])
    poses = poses_in("odom", topics["/tf_static"] + topics["/tf"])
    assert 0.2 < poses["base"][2, 3] - poses["RL_foot"][2, 3] < 0.35
