"""The node `inekf_lidar`: deskews scans with `odom`, and publishes them and their map."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

from nav_msgs.msg import Odometry
from rclpy.node import Node
from rclpy.qos import QoSProfile
from sensor_msgs.msg import PointCloud2
from std_srvs.srv import Trigger

from inekf_ros.config.schema import Config
from inekf_ros.errors import InekfError
from inekf_ros.kinematics.urdf import parse_urdf
from inekf_ros.messages.clouds import Cloud, encode_cloud
from inekf_ros.messages.extrinsics import TF_STATIC, ExtrinsicsResolver
from inekf_ros.messages.mapping import Mapping
from inekf_ros.messages.odometry import OdometryListener
from inekf_ros.messages.schema import Schema, message_class
from inekf_ros.perception.ply import write_ply
from inekf_ros.ros.graph import with_full_names
from inekf_ros.ros.parameters import read_parameters
from inekf_ros.ros.robot import LATCHED, RobotSource
from inekf_ros.ros.stage import StageNode

_ODOM = "odom"


class LidarNode(StageNode):
    def __init__(self, node: Node) -> None:
        config, description = read_parameters(node)
        config = with_full_names(node, config)
        if not config.lidar.topic:
            raise InekfError("No lidar is configured. Set lidar.topic in the config.")
        self._frame, self._file = config.frames.prefix + config.frames.odom, config.lidar.map_file
        self._extrinsics = ExtrinsicsResolver(config, None)
        self._scans = config.lidar.topic
        self._mapping = Mapping(config, self._extrinsics, self._publish, self._sent_ns)
        super().__init__(node, self._mapping, "scans")
        # Without feet or other sensors, `RobotSource` does not wait for a URDF, but uses one that
        # arrives.
        bare = Config(robot=replace(config.robot, feet=()))
        self._robot = RobotSource(node, bare, description, self._diagnostics.warn)
        self._points = node.create_publisher(PointCloud2, "~/points", 10)
        self._map = node.create_publisher(PointCloud2, "~/map", 1)
        self._stamp_ns = 0
        node.create_service(Trigger, "~/save_map", self._on_save)
        self._odometry = OdometryListener(Schema.from_class(Odometry))
        self._subscribe(_ODOM, Odometry, self._odometry.add)
        with suppress(InekfError):  # without tf2_msgs, the URDF must have the lidar's frame
            transforms = message_class("tf2_msgs/msg/TFMessage")
            schema = Schema.from_class(transforms)
            self._subscribe(TF_STATIC, transforms, partial(self._extrinsics.add, schema), LATCHED)

    def run(self, stop: Callable[[], bool]) -> None:
        try:
            super().run(stop)
        finally:
            if self._file and len(self._mapping.map):
                self._node.get_logger().info(self._save())

    def _subscribe(
        self, topic: str, kind: type, add: Callable[[bytes], None], qos: QoSProfile | None = None
    ) -> None:
        self._readers[topic] = lambda data, _: add(data)
        self._inbox.subscribe(topic, kind, wakes=False, qos=qos)

    def _cycle(self) -> None:
        for arrival, topic, data in self._inbox.take():
            if topic == self._scans:  # its clock is compared with the odometry's at its arrival
                self._add_odometry()
            self._readers[topic](data, arrival)
        self._add_odometry()

    def _add_odometry(self) -> None:
        for run in self._odometry.take():
            self._mapping.add_odometry(*run)

    def _sent_ns(self, arrival_ns: int) -> int:
        return self._inbox.sent_ns(self._scans, arrival_ns)

    def _poll(self) -> None:
        if robot := self._robot.take_update():
            self._extrinsics.model = None if robot[1] is None else parse_urdf(robot[1])
        if not self._node.get_publishers_info_by_topic(_ODOM):
            self._check_publisher_timeout(_ODOM)
        super()._poll()

    def _report(self) -> None:
        super()._report()
        if self._map.get_subscription_count():
            self._map.publish(encode_cloud(self._stamp_ns, self._frame, self._mapping.map.cloud()))

    def _publish(self, stamp_ns: int, cloud: Cloud) -> None:
        self._stamp_ns = stamp_ns
        self._published += 1
        if self._points.get_subscription_count():
            self._points.publish(encode_cloud(stamp_ns, self._frame, cloud))

    def _on_save(self, _: Trigger.Request, response: Trigger.Response) -> Trigger.Response:
        try:
            response.success, response.message = True, self._save()
        except InekfError as error:
            response.success, response.message = False, str(error)
        self._node.get_logger().info(response.message)
        return response

    def _save(self) -> str:
        path, voxels = (self._file or Path("map.ply")).absolute(), self._mapping.map
        if not len(voxels):
            raise InekfError(f"The map is empty, so {path} is left as it is.")
        try:
            write_ply(path, voxels.cloud())
        except OSError as error:
            raise InekfError(
                f"Cannot write {path}: {error.strerror}. Set lidar.map_file to another path."
            ) from None
        return f"Saved {len(voxels)} points in {path}."
