"""The joint_states that a humanoid's LowState gives."""

import pytest
from vendor_types import STORE, cdr, schema

from inekf_ros import load_config
from inekf_ros.estimator.buffered import BufferedEstimator
from inekf_ros.messages.intake import Intake
from inekf_ros.messages.relay import relays_of

# Some of each robot's motors, from the enumerations in the examples of Unitree's SDK.
G1 = {"left_hip_pitch": 0, "waist_pitch": 14, "left_elbow": 18, "right_wrist_yaw": 28}
H1 = {"torso": 6, "left_ankle": 10, "right_shoulder_pitch": 12, "left_elbow": 19}


@pytest.mark.parametrize(("preset", "package", "motors"), [("g1", "hg", G1), ("h1", "go", H1)])
def test_every_joint_of_the_urdf_is_named_once_for_each_tick(data, preset, package, motors):
    config = load_config(preset, {"robot.urdf": data / f"robots/{preset}.urdf"})
    estimator, kind = BufferedEstimator(config), f"unitree_{package}/msg/LowState"
    imu, joints = relays_of(config, estimator, "/lowstate", schema(kind))
    read = Intake(config, estimator).reader("/lowstate", schema(kind), [imu, joints])
    joints.is_wanted, state = True, [{"q": k / 64} for k in range(35 if package == "hg" else 20)]
    for tick in (5, 7, 7):
        read(cdr(kind, tick=tick, motor_state=state), 10**18 + tick * 10**6)
    assert (len(joints.messages), len(imu.messages)) == (2, 0)
    message = STORE.deserialize_cdr(joints.messages[-1], joints.type_name)
    moving = [name for name, joint in estimator.model.joints.items() if joint.type == "revolute"]
    assert sorted(message.name) == sorted(moving)
    assert (message.header.stamp.sec, message.header.stamp.nanosec) == (10**9, 7 * 10**6)
    for name, motor in motors.items():
        assert message.position[message.name.index(f"{name}_joint")] == motor / 64


def test_standard_messages_are_not_relayed():
    config = load_config("go2")
    for topic, kind in (("/imu", "Imu"), ("/joint_states", "JointState")):
        assert not relays_of(
            config, BufferedEstimator(config), topic, schema(f"sensor_msgs/msg/{kind}")
        )
