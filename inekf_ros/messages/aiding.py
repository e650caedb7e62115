"""Read the aiding sensors' messages, and pass their values to the estimator."""

from typing import TYPE_CHECKING

import numpy as np

from inekf_ros.errors import InekfError
from inekf_ros.messages.clouds import CLOUD_PATHS, Cloud, cloud_reader
from inekf_ros.messages.layout import DamagedMessage, MessageLayout
from inekf_ros.messages.schema import Schema
from inekf_ros.messages.sensors import Report, SampleHandler

if TYPE_CHECKING:
    from inekf_ros.estimator.buffered import BufferedEstimator

_UNMEASURED = 1e100  # some drivers give a variance above this for an axis that they do not measure


class _AidingReader:
    """Accepts any message type that has all the field paths of one of its ``choices``."""

    group: str
    key = "topic"
    types: str
    choices: tuple[tuple[str, ...], ...]

    def __init__(self, estimator: "BufferedEstimator", schema: Schema, report: Report) -> None:
        self._estimator, self._report = estimator, report
        matching = [paths for paths in self.choices if all(map(schema.has, paths))]
        if not matching:
            raise InekfError(
                f"{self.group}.{self.key} carries {schema.name}. Choose a topic of {self.types}."
            )
        self.paths = list(matching[0])

    def bind(self, layout: MessageLayout) -> SampleHandler:
        parts = [layout.numbers(path) for path in self.paths]
        return lambda stamp_ns, data: self._feed(stamp_ns, *(part(data) for part in parts))

    def _feed(self, stamp_ns: int, *parts: tuple) -> None:
        raise NotImplementedError


class GpsReader(_AidingReader):
    group, types = "gps", "sensor_msgs/NavSatFix"
    choices = (("status.status", "latitude", "longitude", "altitude", "position_covariance"),)

    def _feed(self, stamp_ns: int, *parts: tuple) -> None:
        (status,), (latitude,), (longitude,), (altitude,), covariance = parts
        # Only -1 means no fix. A driver that never sets the status publishes -2.
        latitude = np.nan if status == -1 else latitude
        self._estimator.add_gps(stamp_ns, latitude, longitude, altitude, covariance)


class MagnetometerReader(_AidingReader):
    group, types = "magnetometer", "sensor_msgs/MagneticField"
    choices = (("magnetic_field", "magnetic_field_covariance"),)

    def _feed(self, stamp_ns: int, *parts: tuple) -> None:
        field, covariance = parts
        is_measured = not any(variance > _UNMEASURED for variance in covariance[::4])
        self._estimator.add_magnetometer(stamp_ns, field if is_measured else (np.nan,) * 3)


class ExternalPoseReader(_AidingReader):
    group, types = "external_pose", "PoseStamped, PoseWithCovarianceStamped or Odometry"
    choices = (
        ("pose.pose.position", "pose.pose.orientation", "pose.covariance"),
        ("pose.position", "pose.orientation"),
    )

    def _feed(self, stamp_ns: int, *parts: tuple) -> None:
        self._estimator.add_external_pose(stamp_ns, *parts)


class ExternalVelocityReader(_AidingReader):
    group, types = "external_velocity", "TwistStamped, TwistWithCovarianceStamped or Odometry"
    choices = (("twist.twist.linear", "twist.covariance"), ("twist.linear",))

    def _feed(self, stamp_ns: int, *parts: tuple) -> None:
        covariance = np.reshape(parts[1], (6, 6))[:3, :3] if parts[1:] else None
        self._estimator.add_external_velocity(stamp_ns, parts[0], covariance)


class _PointsReader(_AidingReader):
    """Reads a PointCloud2 in which each point has an id and all of ``fields``."""

    types, choices = "sensor_msgs/PointCloud2", (CLOUD_PATHS,)
    fields: tuple[str, ...]
    code: str

    def bind(self, layout: MessageLayout) -> SampleHandler:
        read, wanted = cloud_reader(layout), ("id", *self.fields)

        def feed(stamp_ns: int, data: bytes) -> None:
            try:
                cloud = {name: values for name, values in read(data).items() if values.ndim == 1}
            except DamagedMessage:
                cloud = {}
            if all(name in cloud for name in wanted):
                self._add_points(stamp_ns, cloud)
            elif layout.numbers("width")(data)[0] * layout.numbers("height")(data)[0]:
                self._report(
                    self.code,
                    f"a cloud with the fields {', '.join(layout.texts('fields.name')):.200} does "
                    f"not hold {', '.join(wanted[:-1])} and {wanted[-1]} for each of its points, "
                    "and is dropped. Publish those fields.",
                )
            else:
                self._add_points(stamp_ns, dict.fromkeys(wanted, np.empty(0)))

        return feed

    def _add_points(self, stamp_ns: int, cloud: Cloud) -> None:
        raise NotImplementedError


class LandmarksReader(_PointsReader):
    group, fields, code = "landmarks", ("x", "y", "z"), "landmark-fields"

    def _add_points(self, stamp_ns: int, cloud: Cloud) -> None:
        if len(cloud["id"]):
            points = np.column_stack([cloud[name] for name in self.fields])
            self._estimator.add_landmarks(stamp_ns, cloud["id"], points)


class FeaturesReader(_PointsReader):
    group, fields, code = "camera", ("u", "v"), "camera-fields"
    key = "features_topic"

    def _add_points(self, stamp_ns: int, cloud: Cloud) -> None:
        right = ("u_right", "v_right") if {"u_right", "v_right"} <= cloud.keys() else ()
        pixels = np.column_stack([cloud[name] for name in (*self.fields, *right)])
        self._estimator.add_features(stamp_ns, cloud["id"], pixels)


_KINDS = (
    GpsReader,
    MagnetometerReader,
    ExternalPoseReader,
    ExternalVelocityReader,
    LandmarksReader,
    FeaturesReader,
)
READERS = {kind.group: kind for kind in _KINDS}
