"""The optional topics: path, feet, landmarks, biases and covariance.

Each message is built only while its topic has a subscriber.
"""

import math
from array import array

import numpy as np
from builtin_interfaces.msg import Time
from nav_msgs.msg import Path
from rclpy.node import Node
from sensor_msgs.msg import Imu, PointCloud2
from std_msgs.msg import ColorRGBA, Float64MultiArray, MultiArrayDimension
from visualization_msgs.msg import Marker, MarkerArray

from inekf_ros.config.schema import Config
from inekf_ros.estimator.buffered import BufferedEstimator
from inekf_ros.estimator.estimate import Estimate
from inekf_ros.messages.clocks import SECOND
from inekf_ros.messages.clouds import encode_cloud
from inekf_ros.messages.trail import FOOT_COLOUR, FOOT_SIZE, Trail

_POLLS_PER_PATH = 5  # the landmarks have the same rate, but are sent in a different poll


class OptionalOutputs:
    def __init__(self, node: Node, config: Config, frame: str) -> None:
        self._frame = frame
        link = config.frames.prefix + (config.imu.frame or config.robot.base_frame)
        # A rotated IMU's axes have no TF frame.
        self._imu_frame = "" if any(config.imu.rpy) else link
        self._path = node.create_publisher(Path, "~/path", 1)
        self._markers = node.create_publisher(MarkerArray, "~/markers", 1)
        self._landmarks = node.create_publisher(PointCloud2, "~/landmarks", 1)
        self._bias = node.create_publisher(Imu, "~/bias", 10)
        self._covariance = node.create_publisher(Float64MultiArray, "~/covariance", 10)
        self._feet = [self._foot_marker(foot) for foot in config.robot.feet]
        self._trail, self._polls = Trail(frame), 0

    def publish(self, estimate: Estimate, estimator: BufferedEstimator) -> None:
        """``estimate`` must be the newest one from ``estimator``."""
        self._polls += 1
        self._trail.add(estimate)
        if self._polls % _POLLS_PER_PATH == 0 and self._path.get_subscription_count():
            self._path.publish(self._trail.encoded())
        if self._polls % _POLLS_PER_PATH == 1 and self._landmarks.get_subscription_count():
            self._publish_landmarks(estimate, *estimator.landmarks_in_odom())
        if self._markers.get_subscription_count():
            self._publish_feet(_time(estimate), estimator.footholds().tolist())
        if self._bias.get_subscription_count():
            self._publish_bias(estimate)
        if self._covariance.get_subscription_count():
            self._publish_covariance(estimator)

    def _publish_landmarks(self, estimate: Estimate, ids: list[int], points: np.ndarray) -> None:
        cloud = dict(zip("xyz", points.T.astype(np.float32), strict=True))
        cloud["id"] = np.array(ids, float)  # PointCloud2 has no integer type wider than 32 bits
        self._landmarks.publish(encode_cloud(estimate.stamp_ns, self._frame, cloud))

    def _foot_marker(self, foot: str) -> Marker:
        marker = Marker(ns=foot, type=Marker.SPHERE, color=ColorRGBA(**FOOT_COLOUR))
        marker.header.frame_id = self._frame
        marker.scale.x = marker.scale.y = marker.scale.z = FOOT_SIZE
        return marker

    def _publish_feet(self, time: Time, footholds: list[list[float]]) -> None:
        for marker, foothold in zip(self._feet, footholds, strict=True):
            marker.header.stamp = time
            marker.action = Marker.DELETE if math.isnan(foothold[0]) else Marker.ADD
            if marker.action == Marker.ADD:
                point = marker.pose.position
                point.x, point.y, point.z = foothold
        self._markers.publish(MarkerArray(markers=self._feet))

    def _publish_bias(self, estimate: Estimate) -> None:
        message = Imu()
        message.header.stamp, message.header.frame_id = _time(estimate), self._imu_frame
        message.orientation_covariance[0] = -1.0  # REP 145: no orientation
        rate, force = message.angular_velocity, message.linear_acceleration
        rate.x, rate.y, rate.z = estimate.gyroscope_bias.tolist()
        force.x, force.y, force.z = estimate.accelerometer_bias.tolist()
        self._bias.publish(message)

    def _publish_covariance(self, estimator: BufferedEstimator) -> None:
        matrix, label = estimator.covariance(), ",".join(estimator.covariance_labels)
        message = Float64MultiArray(data=array("d", matrix.tobytes()))
        message.layout.dim = [
            MultiArrayDimension(label=label, size=len(matrix), stride=stride)
            for stride in (matrix.size, len(matrix))
        ]
        self._covariance.publish(message)


def _time(estimate: Estimate) -> Time:
    seconds, nanoseconds = divmod(estimate.stamp_ns, SECOND)
    return Time(sec=min(seconds, 2**31 - 1), nanosec=nanoseconds)
