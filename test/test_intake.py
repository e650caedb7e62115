"""The samples that reach the estimator from each robot's messages."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from vendor_types import Listener, cdr, header, schema, xyz

from inekf_ros.config.loading import load_config
from inekf_ros.errors import InekfError
from inekf_ros.kinematics.urdf import parse_urdf, transform
from inekf_ros.messages.extrinsics import ExtrinsicsResolver

T, MS = 1_700_000_000 * 10**9, 10**6
JOINTS = "sensor_msgs/msg/JointState"
FORCE = {"contacts.source": "force"}
PER_FOOT = {"contacts.topics": ["l", "r"]}


def contacts_from(type_name, values, keys=()):
    topic = "l" if "contacts.topics" in keys else "contacts"
    listener = Listener({topic: type_name}, keys)
    listener.send(topic, T, **values)
    listener.send_imu(T)
    return listener


def pushes(*forces):
    return {"states": [{"total_wrench": {"force": {"z": force}}} for force in forces]}


@pytest.mark.parametrize(
    ("type_name", "values", "keys", "expected"),
    [
        ("champ_msgs/msg/ContactsStamped", {"contacts": [0, 1]}, {}, (0, 1)),
        ("spot_msgs/msg/FootStateArray", {"states": [{"contact": 2}, {"contact": 1}]}, {}, (0, 1)),
        ("std_msgs/msg/Int8MultiArray", {"data": [1, 0]}, {}, (1, 0)),
        ("std_msgs/msg/Float32MultiArray", {"data": [3.5, 9]}, FORCE, (3.5, 9)),
        (JOINTS, {"name": ["right", "bot/left"], "effort": [1, 2]}, FORCE, (2, 1)),
        (JOINTS, {"position": [1, 0]}, {"contacts.field": "position"}, (1, 0)),
        (
            "other_msgs/msg/Feet",
            {"feet": [{"name": "right", "load": 4}, {"name": "left", "load": 5}]},
            FORCE | {"contacts.field": "feet.load"},
            (5, 4),
        ),
        ("std_msgs/msg/Bool", {"data": True}, PER_FOOT, (1,)),
        (
            "geometry_msgs/msg/WrenchStamped",
            {"wrench": {"force": {"z": 7}}},
            FORCE | PER_FOOT,
            (7,),
        ),
        ("gazebo_msgs/msg/ContactsState", pushes(), PER_FOOT, (0,)),
        ("gazebo_msgs/msg/ContactsState", pushes(0, 0, 0), PER_FOOT, (1,)),
        (
            "gazebo_msgs/msg/ContactsState",
            pushes(3, 4),
            FORCE | PER_FOOT | {"contacts.field": "states.total_wrench.force.z"},
            (7,),
        ),
    ],
)
def test_contacts_of_each_type(type_name, values, keys, expected):
    listener = contacts_from(type_name, values, keys)
    assert listener.contacts == [(T, dict(zip(("left", "right"), expected, strict=False)))]
    assert not listener.codes


@pytest.mark.parametrize(
    ("values", "code"),
    [({"effort": [1, 2, 3]}, "contact-count"), ({"name": "ab", "effort": [1, 2]}, "contact-names")],
)
def test_contacts_that_match_no_foot_are_reported_and_dropped(values, code):
    listener = contacts_from(JOINTS, values)
    assert (listener.contacts, listener.codes) == ([], [code])


@pytest.mark.parametrize(
    ("types", "keys", "remedy"),
    [
        ({"imu": JOINTS}, {}, "sensor_msgs/Imu"),
        ({"joint_states": "std_msgs/msg/Bool"}, {}, "sensor_msgs/JointState"),
        ({"contacts": "std_msgs/msg/Bool"}, {}, "one topic for each foot"),
        ({"contacts": JOINTS}, {"contacts.field": "efort"}, "Did you mean 'effort'"),
        ({"l": "geometry_msgs/msg/Wrench"}, PER_FOOT | {"contacts.field": "force"}, "x, y, z"),
    ],
)
def test_a_wrong_type_or_field_is_refused(types, keys, remedy):
    with pytest.raises(InekfError, match=remedy):
        Listener(types, keys)


@pytest.mark.parametrize("period", [2, 20])
def test_silence_of_a_gz_sensor_is_lift_off(period):
    listener = Listener(dict.fromkeys("lr", "ros_gz_interfaces/msg/Contacts"), PER_FOOT)
    left = {}
    for t in range(0, 3000, 2):
        if t % 600 < 300 and t % period == 0:
            listener.send("l", T + t * MS, header=header(T + t * MS), contacts=[{}])
        listener.send_imu(T + t * MS)
        left[t] = next(feet["left"] for _, feet in listener.contacts[::-1] if "left" in feet)
    assert all(down for t, down in left.items() if t % 600 < 300)
    assert not any(down for t, down in left.items() if t % 600 > 305 + period)
    first_lift = next(stamp for stamp, feet in listener.contacts if feet.get("left") == 0)
    assert abs(first_lift - T - 300 * MS) <= period * MS
    assert not any(feet.get("right") for _, feet in listener.contacts)
    assert [finding.message.split(":")[0] for finding in listener.intake.findings] == [
        "Topic joint_states"
    ]


def low_state(package, keys):
    topics = {"joints.topic": "imu", "contacts.topics": ["imu" if package == "go" else "other"]}
    listener = Listener({"imu": f"unitree_{package}/msg/LowState"}, FORCE | topics | keys)
    listener.send(
        "imu",
        T,
        tick=5,
        imu_state={"gyroscope": [1, 2, 3], "accelerometer": [4, 5, 6]},
        motor_state=[{"q": i, "dq": -i, "tau_est": 2 * i} for i in range(15)],
        foot_force=[10, 11, 12, 13],
    )
    _, names, *columns = listener.joints[0]
    return listener, dict(zip(names, zip(*columns, strict=True), strict=True))


def test_one_low_state_gives_contacts_and_joints_and_then_the_imu():
    listener, joints = low_state("go", {"robot.feet": ["FL_foot", "FR_foot", "RL_foot", "RR_foot"]})
    assert listener.order == "cji"
    assert listener.imu == [(T, (1, 2, 3), (4, 5, 6))]
    assert listener.contacts == [(T, {"FR_foot": 10, "FL_foot": 11, "RR_foot": 12, "RL_foot": 13})]
    assert (joints["FL_thigh_joint"], joints["RL_calf_joint"]) == ((4, -4, 8), (11, -11, 22))


def test_a_low_state_of_another_robot_uses_the_configured_names():
    listener, joints = low_state("go", {"robot.feet": list("abcd"), "joints.names": ["x", "y"]})
    assert listener.contacts[0][1] == {"a": 10, "b": 11, "c": 12, "d": 13}
    assert joints["y"] == (1, -1, 2)


def test_a_humanoid_low_state():
    _, joints = low_state("hg", {})
    assert (joints["right_knee_joint"][0], joints["waist_yaw_joint"][0]) == (9, 12)


def test_joint_names_lose_their_prefix_and_may_change():
    listener = Listener({"joint_states": JOINTS})
    for names in (["spot/hip", "spot/knee"], ["knee", "hip"], ["knee", "hip"], []):
        listener.send("joint_states", T, name=names, position=[1, 2])
    listener.send_imu(T)
    first, second, third = (sample[1] for sample in listener.joints)
    assert (first, second) == (("hip", "knee"), ("knee", "hip"))
    assert third is second
    assert listener.codes == ["joint-names"]


def test_an_imu_field_marked_absent_is_used_only_if_it_is_nonzero():
    listener = Listener({})
    listener.send("imu", T, header=header(T), orientation_covariance=[-1])
    assert (len(listener.imu), listener.codes) == (1, [])
    for z in (0, 9.8):
        marked = {"linear_acceleration": {"z": z}, "linear_acceleration_covariance": [-1]}
        listener.send("imu", T, header=header(T), **marked)
    assert (len(listener.imu), listener.codes) == (2, ["imu-field-absent"])


def test_damaged_messages_are_counted_with_one_finding():
    listener = Listener({})
    for data in (b"", b"\0\1\0\0abc", cdr("sensor_msgs/msg/Imu")[:-1]):
        listener.read["imu"](data, T)
    assert (listener.imu, listener.codes) == ([], ["damaged-message"])
    assert listener.intake.health()["imu damaged"] == 3


@pytest.mark.parametrize("pitch", [0.4, np.pi / 2])
def test_the_extrinsics_are_found_up_and_down_the_static_tf_tree(pitch):
    T_plate_base, T_base_imu = (
        transform((1, 2, 3), (0.3, 0.2, 2)),
        transform((4, 0, 1), (1, pitch, 3)),
    )
    config = load_config({"robot.base_frame": "base", "imu.frame": "imu", "frames.prefix": "a/"})
    extrinsics = ExtrinsicsResolver(config, parse_urdf('<robot><link name="base"/></robot>'))
    for child, T_plate_child in (("a/base", T_plate_base), ("/imu", T_plate_base @ T_base_imu)):
        assert extrinsics.resolve() is None
        rotation = xyz(Rotation.from_matrix(T_plate_child[:3, :3]).as_quat())
        pose = {"translation": xyz(T_plate_child[:3, 3]), "rotation": rotation}
        stamped = {"header": header(0, "plate"), "child_frame_id": child, "transform": pose}
        name = "tf2_msgs/msg/TFMessage"
        extrinsics.add(schema(name), cdr(name, transforms=[stamped]))
    imu = extrinsics.resolve().imu
    assert imu.frame == "base"
    np.testing.assert_allclose(transform(imu.xyz, imu.rpy), T_base_imu, atol=1e-9)


def test_stamps_from_a_slow_clock_do_not_cap_the_rate():
    listener = Listener({"joint_states": JOINTS})
    for k in range(500):
        stamped = {"header": header(T + k // 50 * 100 * MS)}
        listener.send("joint_states", 5 * T + 4 * k * MS, name=["hip"], position=[k], **stamped)
        listener.send("imu", 5 * T + 4 * k * MS, angular_velocity=xyz([k, 0, 0]), **stamped)
    for samples in (listener.imu, listener.joints):
        assert [sample[0] for sample in samples[100:]] == [T + 2 * k * MS for k in range(100, 500)]
    assert listener.codes == ["coarse-stamps"]


def test_a_topic_counts_as_silent_only_until_it_resumes():
    keys = {"contacts.topics": ["joint_states"]}
    listener, present = Listener({"joint_states": "sensor_msgs/msg/JointState"}, keys), []
    for tenth in range(1, 60):
        if not 10 <= tenth < 45:
            listener.send("joint_states", tenth * 10**8, header=header(tenth * 10**8))
        listener.send_imu(tenth * 10**8)
        present.append(listener.intake.has_silent_topic)
    assert (any(present[:25]), present[42], any(present[44:])) == (False, True, False)
