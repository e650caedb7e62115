"""What `inekf replay` reads from a bag besides the samples, and incomplete bags."""

import shutil

import numpy as np
import pytest
from bag_writing import ROS2, cdr, message, write_bag
from commands import same_trajectory, summary_in
from scipy.spatial.transform import Rotation

from inekf_ros.config.loading import load_config

pytest_plugins = ["commands"]


def with_topic(tmp_path, recorded, topic, type_name, messages):
    types, others = recorded
    extra = [(topic, arrival_ns, data) for arrival_ns, data in messages]
    return write_bag(tmp_path / "bag", "mcap", types | {topic: type_name}, extra + others)


@pytest.mark.parametrize(
    ("type_name", "position", "orientation"),
    [
        ("nav_msgs/msg/Odometry", "pose__pose__position", "pose__pose__orientation"),
        ("geometry_msgs/msg/PoseStamped", "pose__position", "pose__orientation"),
        ("geometry_msgs/msg/TransformStamped", "transform__translation", "transform__rotation"),
        ("geometry_msgs/msg/Pose", "position", "orientation"),
    ],
)
def test_truth_from_a_topic(
    walk, recorded, clean, replay, tmp_path, type_name, position, orientation
):
    stamps = [arrival_ns for topic, arrival_ns, _ in recorded[1] if topic == "/imu"]
    fields = [f"{position}__{axis}" for axis in "xyz"] + [
        f"{orientation}__{axis}" for axis in "xyzw"
    ]
    messages = [(stamps[0], b"damaged")]
    for stamp_ns, row in zip(stamps, np.loadtxt(walk / "truth.tum"), strict=True):
        values, delay_ns = dict(zip(fields, row[1:], strict=True)), 0
        if position != "position":
            values["header__stamp__sec"], values["header__stamp__nanosec"] = divmod(stamp_ns, 10**9)
            delay_ns = 300_000_000
        messages.append((stamp_ns + delay_ns, cdr(type_name, **values)))
    bag = with_topic(tmp_path, recorded, "/mocap", type_name, messages)
    assert replay("--truth", "mocap", bag=bag)[0] == 0
    assert summary_in(tmp_path / "out")["errors"] == pytest.approx(summary_in(clean)["errors"])


def test_where_the_urdf_comes_from(walk, recorded, clean, replay, tmp_path):
    urdf, wrong = walk / "robot.urdf", tmp_path / "wrong.urdf"
    wrong.write_text("<robot/>")
    description = [(0, cdr("std_msgs/msg/String", data=urdf.read_text()))]
    bag = with_topic(tmp_path, recorded, "/robot_description", "std_msgs/msg/String", description)
    for options, source, keys in [
        (["--urdf", urdf], None, {"robot.urdf": str(wrong)}),
        ([], bag, {"robot.urdf": None, "robot.fallback_urdf": str(wrong)}),
        ([], None, {"robot.urdf": None, "robot.fallback_urdf": str(urdf)}),
    ]:
        assert replay(*options, bag=source, keys=keys)[0] == 0
        assert same_trajectory(tmp_path / "out", clean)
    assert replay(bag=bag, keys={"robot.urdf": str(wrong)})[0] == 1


def test_the_imu_extrinsics_come_from_tf_static(walk, recorded, replay, tmp_path):
    link, rpy = load_config(walk / "config.yaml").robot.base_frame, [0.02, -0.01, 0.03]
    assert replay(keys={"imu": {"frame": link, "xyz": [0.01, 0, 0], "rpy": rpy}})[0] == 0
    expected = shutil.move(tmp_path / "out", tmp_path / "expected")
    mounting = message(
        "geometry_msgs/msg/TransformStamped",
        header__frame_id=link,
        child_frame_id="added",
        transform__translation__x=0.01,
        transform__rotation=ROS2.types["geometry_msgs/msg/Quaternion"](
            *Rotation.from_euler("xyz", rpy).as_quat()
        ),
    )
    type_name = "tf2_msgs/msg/TFMessage"
    messages = [(0, cdr(type_name)), (2 * 10**18, cdr(type_name, transforms=[mounting]))]
    bag = with_topic(tmp_path, recorded, "/tf_static", type_name, messages)
    assert replay(bag=bag, keys={"imu": {"frame": "added", "xyz": None, "rpy": None}})[0] == 0
    assert same_trajectory(tmp_path / "out", expected)


def test_relative_topic_names(replay, clean, tmp_path):
    keys = {"imu.topic": "imu", "joints.topic": "joint_states", "contacts.topics": ["foot_force"]}
    assert replay(keys=keys)[0] == 0
    assert same_trajectory(tmp_path / "out", clean)


@pytest.mark.parametrize("arrivals_loop_too", [False, True])
def test_a_looping_bag_keeps_every_segment(walk, recorded, replay, tmp_path, arrivals_loop_too):
    types, messages = recorded
    shift = 0 if arrivals_loop_too else 6 * 10**9
    again = [(topic, arrival_ns + shift, data) for topic, arrival_ns, data in messages]
    bag = write_bag(tmp_path / "bag", "mcap", types, messages[:6000] + again, 100_000)
    status, _, stderr = replay("--truth", walk / "truth.tum", bag=bag)
    assert (status, len(stderr.splitlines())) == (0, 1)
    summary = summary_in(tmp_path / "out")
    assert [part["duration_s"] for part in summary["segments"]] == pytest.approx([4, 6], abs=0.6)
    assert summary["errors"]["ate_m"] < 0.05
    table = np.genfromtxt(tmp_path / "out/states.csv", delimiter=",", names=True)
    rows = np.bincount(table["segment"].astype(int)).tolist()
    assert rows == [part["samples"] for part in summary["segments"]]


def test_a_recording_that_was_killed(walk, replay, clean, tmp_path):
    whole = (walk / "bag/bag.mcap").read_bytes()
    (tmp_path / "bag").mkdir()
    (tmp_path / "bag/bag.mcap").write_bytes(whole[: len(whole) // 2])
    status, _, stderr = replay(bag=tmp_path / "bag")
    codes = [finding["code"] for finding in summary_in(tmp_path / "out")["findings"]]
    assert (status, codes) == (0, ["no-metadata", "truncated-bag"])
    assert [line.split()[0] for line in stderr.splitlines()] == [f"[{code}]" for code in codes]
    ours, expected = ((f / "trajectory.tum").read_bytes() for f in (tmp_path / "out", clean))
    assert expected.startswith(ours)
    assert len(ours) > 0.4 * len(expected)


@pytest.mark.parametrize(
    ("keep", "told"),
    [
        (lambda topic, data: None, "[silent-topic] Topic /imu"),
        (lambda topic, data: data[:20] if topic == "/imu" else data, "[damaged-message]"),
    ],
)
def test_no_estimate_is_an_error_that_shows_the_findings(recorded, replay, tmp_path, keep, told):
    types, messages = recorded
    kept = [(topic, t, keep(topic, data)) for topic, t, data in messages if keep(topic, data)]
    status, _, stderr = replay(bag=write_bag(tmp_path / "bag", "mcap", types, kept))
    assert status == 1
    assert "no estimate" in stderr
    assert told in stderr
    assert not (tmp_path / "out").exists()
