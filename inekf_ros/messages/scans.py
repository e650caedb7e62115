"""Decode a lidar message into points and per-point times, for each maker's conventions."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from inekf_ros.errors import InekfError
from inekf_ros.messages.clouds import CLOUD_PATHS, Cloud, cloud_reader
from inekf_ros.messages.layout import DamagedMessage, MessageLayout
from inekf_ros.messages.schema import NUMBERS, SEQUENCE, Field, Schema
from inekf_ros.messages.stage import Stamped

# The time fields of Velodyne, Ouster, Hesai and Livox, Livox's CustomMsg, and Autoware.
TIME_FIELDS = "time", "t", "timestamp", "offset_time", "time_stamp"
_MIN_RANGE = 0.01  # m; drivers put a beam without a return at zero, or at NaN
_MAX_RANGE = 2000.0  # m
_MAX_SCAN_DURATION = 2.0  # s
_MAX_EPOCH_SECONDS = 1e10  # a larger absolute time is in a smaller unit than seconds


class Scan(NamedTuple):
    """The usable points of one message."""

    stamp_ns: int
    frame: str
    points: np.ndarray  # in the lidar's frame
    times: np.ndarray  # s, on the stamp's clock
    others: Cloud  # the points' other fields
    is_timed: bool  # if False, all points have the stamp's time

    def shifted(self, seconds: float) -> "Scan":
        stamp_ns = max(self.stamp_ns + round(seconds * 1e9), 0)
        return self._replace(stamp_ns=stamp_ns, times=self.times + seconds)


def scan_reader(schema: Schema) -> Callable[[bytes], Scan]:
    if all(map(schema.has, CLOUD_PATHS)):
        read = Stamped(schema, CLOUD_PATHS, cloud_reader)
    elif schema.has("points.offset_time"):
        read = _livox_reader(schema)
    else:
        raise InekfError(
            f"it carries {schema.name}. Choose a topic of PointCloud2 or of Livox's CustomMsg."
        )
    return lambda data: _scan(*read(data))


def _scan(stamp_ns: int, frame: str, cloud: Cloud) -> Scan:
    numbers = [name for name, values in cloud.items() if values.ndim == 1]
    if not any(map(len, cloud.values())):
        return Scan(stamp_ns, frame, np.zeros((0, 3)), np.zeros(0), {}, True)
    if not {"x", "y", "z"} <= {*numbers}:
        raise InekfError(f"its fields are {', '.join(cloud):.200}. Publish x, y and z.")
    stamp, time_field = stamp_ns / 1e9, next((n for n in TIME_FIELDS if n in numbers), "")
    with np.errstate(all="ignore"):
        points = np.column_stack([cloud.pop(axis).astype(float) for axis in "xyz"])
        squared = np.einsum("ij,ij->i", points, points)
        rows = np.flatnonzero((squared > _MIN_RANGE**2) & (squared < _MAX_RANGE**2))
        timed, times = rows[:0], np.zeros(0)
        if time_field:
            times = _times(stamp, time_field, cloud[time_field][rows])
            timed = np.flatnonzero(np.abs(times - stamp) < _MAX_SCAN_DURATION)
    is_timed = 2 * len(timed) >= len(rows)
    rows, times = (rows[timed], times[timed]) if is_timed else (rows, np.full(len(rows), stamp))
    others = {name: values[rows] for name, values in cloud.items()}
    return Scan(stamp_ns, frame, points[rows], times, others, is_timed)


def _times(stamp: float, name: str, values: np.ndarray) -> np.ndarray:
    """Point times in seconds. The unit and origin are inferred, because makers differ in both."""
    sample = values[:: len(values) // 500 + 1].astype(float)
    sample = np.sort(sample[np.isfinite(sample)])
    if not len(sample):
        return values.astype(float)
    middle = sample[len(sample) // 2]
    spread = np.median(np.abs(sample - middle))  # a quarter of the scan
    units = (1.0, 1e-3, 1e-6) if values.dtype.kind == "f" else ()
    unit = next(
        (
            u
            for u in units
            if 4 * spread * u < _MAX_SCAN_DURATION and middle * u < _MAX_EPOCH_SECONDS
        ),
        1e-9,
    )
    seconds = values.astype(float) * unit
    is_near_zero, is_near_stamp = (
        abs(middle * unit - t) < _MAX_SCAN_DURATION / 2 for t in (0, stamp)
    )
    if is_near_stamp and (name == "timestamp" or not is_near_zero):
        return seconds
    if is_near_zero:
        return stamp + seconds
    # The times are on the lidar's own clock, so assume that the stamp is the first point's.
    first = seconds[seconds >= middle * unit - _MAX_SCAN_DURATION / 2].min()
    return stamp + (seconds - first)


def _livox_reader(schema: Schema) -> Stamped[Cloud]:
    """Parse Livox's message up to the length of its points, and view them as an array."""
    fields, (points,) = schema.types[schema.name], schema.resolve("points")
    parts = schema.types[points.field.type]
    if points.field.length != SEQUENCE or any(p.type not in NUMBERS or p.length for p in parts):
        raise InekfError(f"the points of {schema.name} are not Livox's. Publish PointCloud2.")
    head = (*fields[: fields.index(points.field)], Field("points", "uint32"))
    point = np.dtype([(part.name, NUMBERS[part.type]) for part in parts], align=not schema.ros1)

    def bind(layout: MessageLayout) -> Callable[[bytes], Cloud]:
        number, start = layout.numbers("points"), layout.span("points").stop

        def read(data: bytes) -> Cloud:
            # The last point is not padded.
            (count,), content = number(data), data[start:] + bytes(3)
            if count * point.itemsize > len(content):
                raise DamagedMessage("it is truncated")
            is_big = not (schema.ros1 or data[1])
            values = np.frombuffer(content, point.newbyteorder(">" if is_big else "<"), count)
            return {part.name: values[part.name] for part in parts}

        return read

    return Stamped(replace(schema, types={**schema.types, schema.name: head}), ["points"], bind)
