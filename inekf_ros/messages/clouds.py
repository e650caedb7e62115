"""Convert sensor_msgs/PointCloud2 to and from named arrays with one row per point."""

import struct
from collections.abc import Callable, Mapping

import numpy as np

from inekf_ros.messages.encoding import CDR, strings, time_bytes
from inekf_ros.messages.layout import DamagedMessage, MessageLayout

Cloud = dict[str, np.ndarray]

_SIZES = "height", "width", "point_step", "row_step", "is_bigendian"
_FIELDS = "fields.offset", "fields.datatype", "fields.count"
CLOUD_PATHS = (*_SIZES, *_FIELDS, "fields.name", "data")
_TYPES = dict(enumerate(("i1", "u1", "i2", "u2", "i4", "u4", "f4", "f8", "i8", "u8"), 1))
_DATATYPES = {code: datatype for datatype, code in _TYPES.items()}


def cloud_reader(layout: MessageLayout) -> Callable[[bytes], Cloud]:
    """A function that reads messages with this layout of `CLOUD_PATHS`, or raises DamagedMessage.

    It skips a field that has no name, has an unknown type, or lies outside its point.
    """
    names, span = layout.texts("fields.name"), layout.span("data")
    sizes, fields = ([layout.numbers(path) for path in paths] for paths in (_SIZES, _FIELDS))

    def read(data: bytes) -> Cloud:
        height, width, point_step, row_step, is_big = (size(data)[0] for size in sizes)
        content, row = memoryview(data)[span], width * point_step
        row_step = max(row_step, row)
        if height * width and not 0 < (height - 1) * row_step + row <= len(content):
            raise DamagedMessage("its data is shorter than its points")
        cloud = {}
        for name, offset, datatype, count in zip(names, *(f(data) for f in fields), strict=True):
            if not name or datatype not in _TYPES:
                continue
            kind, count = np.dtype("<>"[is_big] + _TYPES[datatype]), max(count, 1)
            if not height * width:
                cloud[name] = np.empty(0, kind)
            elif offset + count * kind.itemsize <= point_step:
                strides = row_step, point_step, kind.itemsize
                values = np.ndarray((height, width, count), kind, content, offset, strides)
                cloud[name] = values.reshape((-1, count) if count > 1 else -1)
        return cloud

    return read


def encode_cloud(stamp_ns: int, frame: str, cloud: Mapping[str, np.ndarray]) -> bytes:
    """Serialise a cloud. Each field keeps its dtype; RViz and PCL need x, y and z as float32."""
    members = [(name, "<" + v.dtype.str[1:], v.shape[1:]) for name, v in cloud.items()]
    points = np.zeros(len(next(iter(cloud.values()))), np.dtype(members, align=True))
    parts = [CDR, time_bytes(stamp_ns), strings(frame)]
    parts.append(struct.pack("<3I", 1, len(points), len(members)))
    for name, code, shape in members:
        points[name] = cloud[name]
        offset = points.dtype.fields[name][1]  # type: ignore[index]
        field = struct.pack("<IB3xI", offset, _DATATYPES[code[1:]], int(np.prod(shape)))
        parts += [strings(name), field]
    is_dense = all(np.isfinite(values).all() for values in cloud.values())
    parts.append(struct.pack("<?3x3I", False, points.itemsize, points.nbytes, points.nbytes))
    return b"".join((*parts, points.tobytes(), bytes([is_dense])))
