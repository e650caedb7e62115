"""The node `inekf_tracker`: images in, feature tracks out.

It runs in its own process, so that it never delays the estimator.
"""

from rclpy.node import Node
from sensor_msgs.msg import PointCloud2

from inekf_ros.errors import InekfError
from inekf_ros.messages.tracking import Tracking
from inekf_ros.perception import opencv  # noqa: F401 (fails at start-up if OpenCV is missing)
from inekf_ros.ros.graph import with_full_names
from inekf_ros.ros.parameters import read_parameters
from inekf_ros.ros.stage import StageNode


class TrackerNode(StageNode):
    def __init__(self, node: Node) -> None:
        camera = with_full_names(node, read_parameters(node)[0]).camera
        if not camera.image_topic:
            raise InekfError("There is nothing to track. Set camera.image_topic in the config.")
        super().__init__(node, Tracking(camera, self._publish), "tracks")
        self._tracks = node.create_publisher(PointCloud2, str(camera.topic), 10)

    def _publish(self, tracks: bytes, _: int) -> None:
        self._tracks.publish(tracks)
        self._published += 1
