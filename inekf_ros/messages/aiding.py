"""How the aiding sensors' numbers get from a message to the estimator."""

from typing import TYPE_CHECKING

import numpy as np

from inekf_ros.errors import InekfError
from inekf_ros.messages.layout import Layout
from inekf_ros.messages.schema import Schema
from inekf_ros.messages.sensors import Feed, Report

if TYPE_CHECKING:
    from inekf_ros.estimator.estimator import BatchEstimator

_POINT_TYPES = dict(enumerate(("i1", "u1", "i2", "u2", "i4", "u4", "f4", "f8", "i8", "u8"), 1))
_POINT_FIELDS = "id", "x", "y", "z"
_UNMEASURED = 1e100


class _Aiding:
    """Any type will do that has all the paths of one of the ``choices``."""

    group: str
    types: str
    choices: tuple[tuple[str, ...], ...]

    def __init__(self, estimator: "BatchEstimator", schema: Schema, report: Report) -> None:
        self._estimator, self._report = estimator, report
        fitting = [paths for paths in self.choices if all(map(schema.has, paths))]
        if not fitting:
            raise InekfError(
                f"{self.group}.topic carries {schema.name}. Choose a topic of {self.types}."
            )
        self.paths = list(fitting[0])

    def bind(self, layout: Layout) -> Feed:
        parts = [layout.numbers(path) for path in self.paths]
        return lambda stamp_ns, data: self._feed(stamp_ns, *(part(data) for part in parts))

    def _feed(self, stamp_ns: int, *parts: tuple) -> None:
        raise NotImplementedError


class Gps(_Aiding):
    group, types = "gps", "sensor_msgs/NavSatFix"
    choices = (("status.status", "latitude", "longitude", "altitude", "position_covariance"),)

    def _feed(self, stamp_ns: int, *parts: tuple) -> None:
        (status,), (latitude,), (longitude,), (altitude,), covariance = parts
        # Only -1 is no fix. The -2 of a driver that never sets the status says nothing.
        latitude = np.nan if status == -1 else latitude
        self._estimator.add_gps(stamp_ns, latitude, longitude, altitude, covariance)


class Magnetometer(_Aiding):
    group, types = "magnetometer", "sensor_msgs/MagneticField"
    choices = (("magnetic_field", "magnetic_field_covariance"),)

    def _feed(self, stamp_ns: int, *parts: tuple) -> None:
        field, covariance = parts
        is_measured = not any(variance > _UNMEASURED for variance in covariance[::4])
        self._estimator.add_magnetometer(stamp_ns, field if is_measured else (np.nan,) * 3)


class ExternalPose(_Aiding):
    group, types = "external_pose", "PoseStamped, PoseWithCovarianceStamped or Odometry"
    choices = (
        ("pose.pose.position", "pose.pose.orientation", "pose.covariance"),
        ("pose.position", "pose.orientation"),
    )

    def _feed(self, stamp_ns: int, *parts: tuple) -> None:
        self._estimator.add_external_pose(stamp_ns, *parts)


class ExternalVelocity(_Aiding):
    group, types = "external_velocity", "TwistStamped, TwistWithCovarianceStamped or Odometry"
    choices = (("twist.twist.linear", "twist.covariance"), ("twist.linear",))

    def _feed(self, stamp_ns: int, *parts: tuple) -> None:
        covariance = np.reshape(parts[1], (6, 6))[:3, :3] if parts[1:] else None
        self._estimator.add_external_velocity(stamp_ns, parts[0], covariance)


class Landmarks(_Aiding):
    group, types = "landmarks", "sensor_msgs/PointCloud2"
    choices = (
        (
            *("height", "width", "point_step", "row_step", "is_bigendian"),
            *("fields.offset", "fields.datatype", "fields.name", "data"),
        ),
    )

    def bind(self, layout: Layout) -> Feed:
        names, content = layout.texts("fields.name"), layout.span("data")
        sizes = [layout.numbers(path) for path in self.paths[:5]]
        offsets, types = layout.numbers("fields.offset"), layout.numbers("fields.datatype")

        def feed(stamp_ns: int, data: bytes) -> None:
            height, width, point_step, row_step, is_big = (size(data)[0] for size in sizes)
            if not height * width:
                return
            fields = dict(zip(names, zip(offsets(data), types(data), strict=True), strict=True))
            strides = row_step or width * point_step, point_step
            try:
                if not 0 < height * width * point_step <= len(data):
                    raise ValueError
                ids, *axes = (
                    np.ndarray(
                        (height, width),
                        "<>"[is_big] + _POINT_TYPES[kind],
                        data[content],
                        at,
                        strides,
                    ).ravel()
                    for at, kind in (fields[name] for name in _POINT_FIELDS)
                )
            except (KeyError, TypeError, ValueError):
                self._report(
                    "landmark-fields",
                    f"a cloud with the fields {', '.join(names):.200} does not hold id, x, y and z "
                    "for each of its points, and is dropped. Publish those four fields.",
                )
            else:
                self._estimator.add_landmarks(stamp_ns, ids, np.column_stack(axes))

        return feed


READERS = {kind.group: kind for kind in _Aiding.__subclasses__()}
