"""The node with a stock Go2: a LowState from a bare Cyclone DDS publisher."""

import numpy as np
import pytest
from conftest import unavailable
from nodes import (
    GO2,
    ODOMETRY,
    TF,
    assert_no_complaint,
    expire,
    matrix,
    numbers,
    parameters,
    stamp,
    start,
)

from inekf_ros import Estimator, LowStateAdapter, load_config
from inekf_ros.sim.walk import simulate

LOW_STATE, JOINTS = "unitree_go/msg/LowState", "sensor_msgs/msg/JointState"
LEGS = "FR", "FL", "RR", "RL"
MOTORS = [f"{leg}_{part}_joint" for leg in LEGS for part in ("hip", "thigh", "calf")]


@pytest.fixture
def robot(ros):
    try:
        import unitree_go  # noqa: F401
        from bare_dds import BareRobot
    except ImportError as error:
        unavailable(f"needs {error.name}")
    with BareRobot() as robot:
        yield robot


def low_states(robot, walk):
    """With a tick that wraps, and the quaternion's scalar first."""
    columns = [walk.joint_names.index(name) for name in MOTORS]
    feet = [GO2.robot.feet.index(f"{leg}_foot") for leg in LEGS]
    joints = np.stack([walk.positions, walk.velocities, walk.efforts], -1)[:, columns]
    joints = np.pad(joints, ((0, 0), (0, 8), (0, 0))).astype("f4").tolist()
    for k, time in enumerate((walk.stamp_ns - walk.stamp_ns[0]).tolist()):
        imu = {"gyroscope": walk.gyroscope[k], "accelerometer": walk.accelerometer[k]}
        imu |= {"quaternion": np.roll(walk.quat_xyzw[k], 1)}
        imu = {name: values.astype("f4").tolist() for name, values in imu.items()}
        yield robot.message(
            LOW_STATE,
            tick=(time // 10**6 - 999) % 2**32,
            imu_state=robot.message("unitree_go/msg/IMUState", **imu),
            motor_state=[
                robot.message("unitree_go/msg/MotorState", q=q, dq=dq, tau_est=effort)
                for q, dq, effort in joints[k]
            ],
            foot_force=walk.forces[k, feet].astype(int).tolist(),
        )


def test_odom_joint_states_imu_and_footprint(robot, player):
    walk, config = simulate(GO2, duration=2.5, rate=200), load_config("go2_lowstate")
    messages = list(low_states(robot, walk))
    unnameable = robot.writer("rt/3d_map", "unitree_go/msg/BmsState")  # no valid name in ROS
    writer = robot.writer("rt/lowstate", LOW_STATE)
    keys = parameters(config="go2_lowstate", frames__footprint="base_footprint", gps__topic="fix")
    with start(*keys) as node:
        odometry, transforms = player.record("/odom", ODOMETRY), player.record("/tf", TF)
        joints, imus = (
            player.record("/joint_states", JOINTS),
            player.record("/imu", "sensor_msgs/msg/Imu"),
        )
        node.wait_for("ready")
        assert player.until(writer.get_matched_subscriptions)
        player.connect()
        for k, message in enumerate(messages):
            writer.write(message)
            assert player.until(lambda: len(joints) >= k - 20)  # noqa: B023
        assert player.until(lambda: len(joints) == len(imus) == len(messages))
        assert player.until(lambda: odometry and stamp(odometry[-1]) == stamp(joints[-1]))
        assert player.until(lambda: len(transforms) == len(odometry))
        assert_no_complaint(node)

        player.advertise({"/joint_states": JOINTS})
        node.wait_for("another node publishes joint_states")
        assert player.until(lambda: player.node.count_publishers("/joint_states") == 1)
        assert player.node.count_publishers("/imu") == 1
        assert player.until(lambda: "/3d_map" in dict(player.node.get_topic_names_and_types()))
        expire(node)
        node.wait_for("nothing publishes /fix")
    assert node.process.returncode == 0 and not unnameable.get_matched_subscriptions()

    stamps, adapter = [*map(stamp, joints)], LowStateAdapter(config, Estimator(config))
    np.testing.assert_allclose(np.diff(stamps), 5_000_000, atol=1000)  # the tick's, but for a slew
    expected = list(filter(None, map(adapter.add, messages, stamps)))
    assert [*map(stamp, odometry)] == [estimate.stamp_ns for estimate in expected]
    positions = [numbers(message.pose.pose.position) for message in odometry]
    np.testing.assert_allclose(positions, [estimate.position for estimate in expected], atol=1e-6)
    assert [*map(stamp, imus)] == stamps
    sent, imu = messages[-1], imus[-1]
    assert joints[-1].name == MOTORS and imu.header.frame_id == "imu"
    relayed = zip(joints[-1].position, joints[-1].velocity, joints[-1].effort, strict=True)
    assert list(relayed) == [(motor.q, motor.dq, motor.tau_est) for motor in sent.motor_state[:12]]
    assert numbers(imu.angular_velocity) == sent.imu_state.gyroscope
    assert numbers(imu.linear_acceleration) == sent.imu_state.accelerometer
    np.testing.assert_allclose(numbers(imu.orientation), walk.quat_xyzw[-1], atol=1e-6)

    base, footprint = transforms[-1].transforms
    assert (footprint.header.frame_id, footprint.child_frame_id) == ("base", "base_footprint")
    T_odom_footprint = matrix(*numbers(base.transform)) @ matrix(*numbers(footprint.transform))
    np.testing.assert_allclose(T_odom_footprint[2], [0, 0, 1, 0], atol=0.005)
