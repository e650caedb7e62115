"""An IMU or joints nested in a custom type, and `joints.names` against a message's own names."""

import pytest
from vendor_types import Listener, header, xyz

from inekf_ros.errors import InekfError

JOINTS, STATE, SENSORS = (
    "sensor_msgs/msg/JointState",
    "other_msgs/msg/State",
    "other_msgs/msg/Sensors",
)
ON_IMU_TOPIC = {"joints.topic": "imu"}


def imu(stamp=0):
    sample = {"angular_velocity": xyz([1, 2, 3]), "linear_acceleration": xyz([4, 5, 6])}
    return sample | {"header": header(stamp)}


@pytest.mark.parametrize(
    "inner, outer, used", [(7000, 9000, 7000), (0, 9000, 9000), (7000, 0, 7000)]
)
def test_one_custom_message_gives_the_imu_the_joints_and_the_contacts(inner, outer, used):
    keys = {"joints.field": "measured", "contacts.topics": ["imu"], "contacts.field": "body.loads"}
    listener = Listener({"imu": STATE}, keys | ON_IMU_TOPIC | {"robot.feet": list("abcd")})
    joints = {"name": ["knee", "hip"], "position": [1, 2], "effort": [3, 4]}
    body, command = {"imu": imu(inner), "loads": [1, 2, 3, 4]}, joints | {"position": [8, 9]}
    listener.send("imu", 1, header=header(outer), body=body, measured=joints, command=command)
    assert listener.imu == [(used, (1, 2, 3), (4, 5, 6))]
    assert listener.joints == [(used, ("knee", "hip"), (1, 2), (), (3, 4))]
    assert listener.contacts == [(used, {"a": 1, "b": 2, "c": 3, "d": 4})]


def test_nested_joints_on_their_own_topic_keep_their_own_stamp():
    listener = Listener({"joint_states": SENSORS})
    joints = {"header": header(10**9 - 5), "name": ["hip"], "position": [1]}
    listener.send("joint_states", 10**9, joints=joints)
    listener.send_imu(10**9)
    assert listener.joints == [(10**9 - 5, ("hip",), (1,), (), ())]


def test_an_imu_in_a_list_is_chosen_by_its_index_and_may_be_absent():
    listener = Listener({"imu": SENSORS}, {"imu.field": "imus[1]"})
    listener.send("imu", 1, imus=[{}, imu(7000)])
    listener.send("imu", 2, imus=[imu(8000)])
    assert listener.imu == [(7000, (1, 2, 3), (4, 5, 6))]


@pytest.mark.parametrize(
    "keys, words",
    [
        (ON_IMU_TOPIC, "set joints.field to one of command, measured"),
        ({"imu.field": "body.imo"}, "imu.field: .*Did you mean 'imu'"),
        ({"imu.field": "body"}, "'body' of .* is not one sensor_msgs/Imu.*body.imu"),
    ],
)
def test_a_wrong_or_ambiguous_field_is_refused_with_the_choices(keys, words):
    with pytest.raises(InekfError, match=words):
        Listener({"imu": STATE}, keys)


@pytest.mark.parametrize(
    "listed, own, count, used",
    [
        ("knee hip", "hip knee", 2, "knee hip"),  # swapped
        ("knee hip", "a/hip a/knee elbow", 3, "knee hip elbow"),
        ("hip knee", "m0 m1 m2", 3, "hip knee m2"),  # not the URDF's names
        ("hip knee", "hip shin", 2, "hip knee"),
        ("hip knee", "m0 m1", 3, "hip knee -"),  # a name is missing
        ("knee unused hip", "hip knee elbow", 3, "hip knee elbow"),  # a preset's, for a LowState
        ("knee unused hip", "hip knee m2", 3, "hip knee m2"),
        ("hip knee", "knee", 1, "knee"),  # one message for each joint
        ("hip knee", "elbow shoulder", 2, "elbow shoulder"),  # another driver on the same topic
    ],
)
def test_listed_names_replace_a_messages_own_unless_they_are_for_another(listed, own, count, used):
    listener = Listener({"joint_states": JOINTS}, {"joints.names": listed.split()})
    listener.send("joint_states", 1, name=own.split(), position=range(count))
    listener.send_imu(1)
    assert " ".join(name or "-" for name in listener.joints[0][1]) == used
    assert not listener.codes


def test_too_few_names_are_reported_with_the_remedy():
    listener = Listener({"joint_states": JOINTS})
    listener.send("joint_states", 1, name=["hip"], position=[1, 2])
    assert "2 positions for 1 names" in (text := str(*listener.intake.findings))
    assert "joints.names" in text
