"""Publish `odom` and TF for each estimate, including the footprint and `map -> odom`."""

import math
import struct
from collections.abc import Callable
from typing import Any

import numpy as np
from geometry_msgs.msg import PoseWithCovarianceStamped
from nav_msgs.msg import Odometry
from rclpy.node import Node
from sensor_msgs.msg import JointState

from inekf_ros.config.schema import Config
from inekf_ros.errors import Finding
from inekf_ros.estimator.estimate import STAMP, Estimates
from inekf_ros.kinematics.urdf import Model, transform
from inekf_ros.messages.encoding import (
    POSE,
    ContactsEncoder,
    OdometryEncoder,
    pose_bytes,
    time_bytes,
)
from inekf_ros.messages.poses import Pose, is_pose, matrix_of, rpy_of
from inekf_ros.messages.transforms import EstimateTransforms, sensed_odom_in_map
from inekf_ros.ros.compatibility import PublisherEventCallbacks
from inekf_ros.ros.graph import localisers

_DEPTH = 1000  # messages; a reliable subscriber that stalls briefly loses nothing
_STAMP_AND_SEGMENT = struct.Struct(f"<{8 * STAMP}xqq")
_INCOMPATIBLE_QOS = Finding(
    "incompatible-qos",
    "A subscriber to odom requests a stronger QoS than reliable and volatile, so it receives "
    "nothing. Give it the default QoS.",
)
_INITIAL_POSE_IGNORED = Finding(
    "initial-pose",
    "An initialpose was ignored, because an absolute sensor determines map -> odom. "
    "To set the pose by hand, remove that sensor from the config.",
)


class OdometryPublisher:
    def __init__(self, node: Node, config: Config, warn: Callable[[Finding], None]) -> None:
        self._node, self._config, self._warn = node, config, warn
        self.frame = config.frames.prefix + config.frames.odom
        events = PublisherEventCallbacks(incompatible_qos=lambda _: warn(_INCOMPATIBLE_QOS))
        self._odom = node.create_publisher(Odometry, "odom", _DEPTH, event_callbacks=events)
        self._contacts = node.create_publisher(JointState, "~/contacts", _DEPTH)
        self._tf = _tf_publisher(node, warn) if config.publish_tf else None
        self._encode_odometry = OdometryEncoder(
            self.frame, config.frames.prefix + config.robot.base_frame
        )
        self._encode_contacts = ContactsEncoder(config.robot.feet)
        self._contacts_wanted = False
        self._pose_in_map: Pose | None = None  # from `initialpose`, and not yet applied
        self._has_initial_pose = False
        self.published = 0
        node.create_subscription(PoseWithCovarianceStamped, "initialpose", self._on_pose, 1)

    def start(self, model: Model | None) -> None:
        self._encode_tf = EstimateTransforms(self._config, model)
        if self._encode_tf.conflict:
            self._warn(self._encode_tf.conflict)
        self._segment, self._odom_in_map = -1, b""

    def publish(self, estimates: Estimates, kept: range) -> None:
        rows, odom_in_map = estimates.rows, estimates.odom_in_map
        data, size = rows.tobytes(), rows.shape[1] * 8
        for k in kept:
            row = data[k * size : (k + 1) * size]
            stamp_ns, segment = _STAMP_AND_SEGMENT.unpack_from(row)
            time = time_bytes(stamp_ns)
            self._odom.publish(self._encode_odometry(time, row))
            if self._tf:
                sensed = sensed_odom_in_map(odom_in_map, k)
                self._tf.publish(self._transforms(time, segment, row, sensed))
            if self._contacts_wanted:
                self._contacts.publish(self._encode_contacts(time, row))
        self.published += len(kept)

    @property
    def subscribers(self) -> int:
        return int(self._odom.get_subscription_count())

    def poll(self) -> None:
        self._contacts_wanted = self._contacts.get_subscription_count() > 0
        if self._has_initial_pose:  # a localiser may start later
            self._leave_map_to_localiser()

    def _leave_map_to_localiser(self) -> bool:
        """Odom can have only one parent. Returns whether there is a localiser."""
        if others := localisers(self._node):
            self._has_initial_pose, self._pose_in_map, self._odom_in_map = False, None, b""
            self._node.get_logger().info(f"initialpose is left to {others[0]}")
        return bool(others)

    def _transforms(self, time: bytes, segment: int, row: bytes, sensed: bytes) -> bytes:
        """``sensed`` is `map -> odom` from the absolute sensors. It overrides `initialpose`."""
        if segment != self._segment:  # after a restart, `map -> odom` is unknown
            self._segment, self._odom_in_map = segment, b""
        if sensed:
            self._odom_in_map = sensed
            if self._pose_in_map:
                self._warn(_INITIAL_POSE_IGNORED)
                self._pose_in_map = None
        elif self._pose_in_map:
            pose = POSE.unpack(pose_bytes(row))
            self._odom_in_map = POSE.pack(*_odom_in_map(self._pose_in_map, pose))
            self._pose_in_map = None
        return self._encode_tf(time, row, self._odom_in_map)

    def _on_pose(self, message: PoseWithCovarianceStamped) -> None:
        p, q = message.pose.pose.position, message.pose.pose.orientation
        pose, map_frame = (p.x, p.y, p.z, q.x, q.y, q.z, q.w), self._config.frames.map
        if self._leave_map_to_localiser():
            return
        # Until a map frame exists, RViz can only show odom, and sends the pose in that frame.
        if is_pose(pose) and message.header.frame_id.lstrip("/") in (map_frame, self.frame, ""):
            self._has_initial_pose, self._pose_in_map = True, pose
            self._node.get_logger().info(f"initialpose: x {p.x:.2f} m, y {p.y:.2f} m")
        else:
            advice = f"Send a finite pose with a unit quaternion, in the frame '{map_frame}'."
            self._warn(Finding("initial-pose", f"An initialpose was ignored. {advice}"))


def _odom_in_map(base_in_map: Pose, base_in_odom: Pose) -> Pose:
    """Only yaw and translation, since gravity fixes the tilt. RViz's z of 0 keeps the height."""
    yaw = rpy_of(matrix_of(base_in_map))[2] - rpy_of(matrix_of(base_in_odom))[2]
    rotated = transform((0, 0, 0), (0, 0, yaw))[:3, :3] @ base_in_odom[:3]
    x, y, z = np.subtract(base_in_map[:3], rotated)
    return x, y, z if base_in_map[2] else 0.0, 0.0, 0.0, math.sin(yaw / 2), math.cos(yaw / 2)


def _tf_publisher(node: Node, warn: Callable[[Finding], None]) -> Any:
    try:
        from tf2_msgs.msg import TFMessage
    except ImportError:
        warn(
            Finding(
                "no-tf", "tf2_msgs is not installed, so no transforms are published. Install it."
            )
        )
        return None
    try:
        from tf2_ros import TransformBroadcaster

        # Bypass `sendTransform`: it takes message objects, which cost more than everything else.
        return TransformBroadcaster(node).pub_tf
    except (ImportError, AttributeError):
        return node.create_publisher(TFMessage, "/tf", 100)
