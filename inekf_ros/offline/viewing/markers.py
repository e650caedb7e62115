"""The feet's markers, as the node publishes them, without rclpy's message classes."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from inekf_ros.messages.clocks import SECOND
from inekf_ros.messages.trail import FOOT_COLOUR, FOOT_SIZE
from inekf_ros.offline.viewing.mcap_file import STORE

MARKERS_TYPE = "visualization_msgs/msg/MarkerArray"
_SPHERE, _ADD, _DELETE = 2, 0, 2


class FootMarkers:
    def __init__(self, feet: Sequence[str], frame: str) -> None:
        self._array = _empty(MARKERS_TYPE)
        for foot in feet:
            marker = _empty("visualization_msgs/msg/Marker")
            marker.header.frame_id, marker.ns, marker.type = frame, foot, _SPHERE
            marker.scale.x = marker.scale.y = marker.scale.z = FOOT_SIZE
            marker.pose.orientation.w = 1.0
            marker.color = STORE.types["std_msgs/msg/ColorRGBA"](**FOOT_COLOUR)
            self._array.markers.append(marker)

    def __call__(self, stamp_ns: int, footholds: np.ndarray) -> bytes:
        """``footholds`` has a point in odom for each foot, or NaN if it is not planted."""
        seconds, nanoseconds = divmod(stamp_ns, SECOND)
        for marker, foothold in zip(self._array.markers, footholds.tolist(), strict=True):
            stamp, point = marker.header.stamp, marker.pose.position
            stamp.sec, stamp.nanosec = min(seconds, 2**31 - 1), nanoseconds
            marker.action = _DELETE if math.isnan(foothold[0]) else _ADD
            if marker.action == _ADD:
                point.x, point.y, point.z = foothold
        return bytes(STORE.serialize_cdr(self._array, MARKERS_TYPE))


def _empty(type_name: str) -> Any:
    """A message of zeros, empty strings and empty lists. A marker has no array of fixed length."""
    fields = []
    for _, (kind, detail) in STORE.fielddefs[type_name][1]:
        part: Any = detail
        if kind.name == "NAME":
            fields.append(_empty(part))
        elif kind.name == "BASE":
            fields.append("" if part[0] == "string" else 0)
        else:
            fields.append([] if part[0][0].name == "NAME" else np.empty(0, part[0][1][0]))
    return STORE.types[type_name](*fields)
