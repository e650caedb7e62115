"""The project's encoders and schemas against rclpy's own serializer."""

import numpy as np
import pytest
from conftest import unavailable
from scipy.spatial.transform import Rotation
from vendor_types import schema

from inekf_ros.estimator.estimate import STATUS, Estimate, Estimates, row_width
from inekf_ros.messages import encoding
from inekf_ros.messages.layout import layout_of
from inekf_ros.messages.poses import compose, matrix_of, pose_of
from inekf_ros.messages.schema import Schema, message_class
from inekf_ros.messages.status import STATUS_TYPE, StatusEncoder

ROW = np.random.default_rng(0).normal(size=row_width(3))
TIME, POSE = encoding.time_bytes(1_700_000_000_123_456_789), encoding.pose_bytes(ROW.tobytes())
FRAMES = [("o" * a, "bé" + "b" * b) for a in range(1, 9) for b in range(0, 8, 3)]


@pytest.fixture
def serialization():
    try:
        from rclpy import serialization
    except ImportError:
        unavailable("needs rclpy")
    return serialization


@pytest.fixture
def read(serialization):
    return lambda data, name: serialization.deserialize_message(data, message_class(name))


def numbers(*parts):
    return [getattr(part, axis) for part in parts for axis in part.get_fields_and_field_types()]


def test_odometry(read):
    estimate = Estimate(ROW)
    for frames in FRAMES:
        odom = read(encoding.OdometryEncoder(*frames)(TIME, ROW.tobytes()), "nav_msgs/msg/Odometry")
        pose, twist = odom.pose.pose, odom.twist.twist
        assert numbers(odom.header.stamp) == [1_700_000_000, 123_456_789]
        assert (odom.header.frame_id, odom.child_frame_id) == frames
        assert numbers(pose.position) == list(estimate.position)
        assert numbers(pose.orientation) == list(estimate.quat_xyzw)
        assert numbers(twist.linear) == list(estimate.velocity)
        assert numbers(twist.angular) == list(estimate.angular_velocity)
        assert list(odom.pose.covariance) == list(estimate.pose_covariance.flat)
        assert list(odom.twist.covariance) == list(estimate.twist_covariance.flat)


def test_transforms(read):
    for frames in FRAMES:
        data = encoding.TransformsEncoder(frames, frames[::-1])(TIME, POSE, POSE)
        both = read(data, "tf2_msgs/msg/TFMessage").transforms
        assert [(t.header.frame_id, t.child_frame_id) for t in both] == [frames, frames[::-1]]
        for t in both:
            assert numbers(t.transform.translation, t.transform.rotation) == list(ROW[2:9])


def test_path_and_contacts(read):
    for frame, other in FRAMES:
        path = read(encoding.encode_path(TIME, frame, [(TIME, POSE)] * 3), "nav_msgs/msg/Path")
        poses = [numbers(p.pose.position, p.pose.orientation) for p in path.poses]
        assert (path.header.frame_id, poses) == (frame, [list(ROW[2:9])] * 3)
        data = encoding.ContactsEncoder([frame, other, "c"])(TIME, ROW.tobytes())
        contacts = read(data, "sensor_msgs/msg/JointState")
        assert contacts.name == [frame, other, "c"]
        assert list(contacts.effort) == list(Estimate(ROW).contacts)


def test_joint_states_and_imu(read):
    for names in [*FRAMES, ("a", "b", "c")]:
        values = list(ROW[: len(names)])
        for arrays in ([values, [], values], [values, values, []]):
            data = encoding.JointStateEncoder(names)(TIME, *arrays)
            joints = read(data, "sensor_msgs/msg/JointState")
            assert joints.name == list(names)
            assert [list(joints.position), list(joints.velocity), list(joints.effort)] == arrays
        for quaternion in (tuple(ROW[6:10]), None):
            data = encoding.ImuEncoder(names[0])(TIME, quaternion, ROW[:3], ROW[3:6])
            imu = read(data, "sensor_msgs/msg/Imu")
            assert numbers(imu.angular_velocity, imu.linear_acceleration) == list(ROW[:6])
            assert tuple(numbers(imu.orientation)) == (quaternion or (0, 0, 0, 1))
            assert list(imu.orientation_covariance) == [0 if quaternion else -1] + [0] * 8
            assert imu.header.frame_id == names[0] and not any(imu.angular_velocity_covariance)


def test_the_status_is_sent_at_each_change_and_at_10_hz(read):
    estimates, encode = Estimates(np.zeros((30, row_width(0)))), StatusEncoder()
    estimates.stamp_ns[:], estimates.rows[13:15, STATUS] = np.arange(30) * 10**7, 3
    sent = [*encode(estimates), *encode(Estimates(estimates.rows[:1]))]  # then time goes back
    assert [(t // 10**7, read(data, STATUS_TYPE).data) for t, data in sent] == [
        *[(0, "tracking"), (10, "tracking"), (13, "degraded")],
        *[(15, "tracking"), (25, "tracking"), (0, "tracking")],
    ]


@pytest.mark.parametrize(
    "name",
    ["sensor_msgs/msg/Imu", "sensor_msgs/msg/PointCloud2", "diagnostic_msgs/msg/DiagnosticArray"],
)
def test_a_class_and_a_definition_give_the_same_schema(serialization, name):
    assert Schema.from_class(message_class(name)).types == schema(name).types


def test_what_rclpy_writes_is_read(serialization):
    joint_state = message_class("sensor_msgs/msg/JointState")
    for length in range(9):  # an empty sequence at each alignment
        data = serialization.serialize_message(joint_state(name=["j" * length], effort=[1.5]))
        layout = layout_of(Schema.from_class(joint_state), ["name", "effort"], data)
        assert (layout.texts("name"), layout.numbers("effort")(data)) == (("j" * length,), (1.5,))


def test_poses_compose_as_their_matrices_do():
    turns = Rotation.from_rotvec([(1, 2, 0.5), (0, np.pi, 0)])
    a, b = ((1.0, -2.0, 0.5, *quaternion) for quaternion in turns.as_quat())
    np.testing.assert_allclose(matrix_of(a)[:3, :3], turns[0].as_matrix(), atol=1e-12)
    np.testing.assert_allclose(matrix_of(compose(a, b)), matrix_of(a) @ matrix_of(b), atol=1e-12)
    for pose in (a, b):
        np.testing.assert_allclose(matrix_of(pose_of(matrix_of(pose))), matrix_of(pose), atol=1e-12)
