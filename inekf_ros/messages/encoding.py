"""Serialise estimates as ROS 2 messages, because message objects cost more than the filter.

The constant parts are encoded once. Each message is then a join of a few byte strings.
"""

import struct
from collections.abc import Iterable, Sequence

from inekf_ros.estimator.estimate import CONTACTS, GYROSCOPE_BIAS, POSE_COVARIANCE, POSITION
from inekf_ros.messages.clocks import SECOND

CDR = b"\0\1\0\0"  # the encapsulation header of little-endian CDR
_TIME, _LENGTH, POSE = struct.Struct("<II"), struct.Struct("<I"), struct.Struct("<7d")
_IMU = struct.Struct("<5d64x3d72x3d72x")  # of the covariances, only the first entry is given
_POSE = slice(8 * POSITION, 8 * POSE_COVARIANCE)
_ODOMETRY = slice(8 * POSITION, 8 * GYROSCOPE_BIAS)


def time_bytes(stamp_ns: int) -> bytes:
    seconds, nanoseconds = divmod(stamp_ns, SECOND)
    return _TIME.pack(seconds & 0xFFFFFFFF, nanoseconds)


def pose_bytes(row: bytes) -> bytes:
    return row[_POSE]


class OdometryEncoder:
    """Encodes nav_msgs/Odometry."""

    def __init__(self, frame: str, child_frame: str) -> None:
        self._frames = _before_doubles(_TIME.size, strings(frame, child_frame))

    def __call__(self, time: bytes, row: bytes) -> bytes:
        return b"".join((CDR, time, self._frames, row[_ODOMETRY]))


class TransformsEncoder:
    """Encodes tf2_msgs/TFMessage, with one transform for each (parent, child)."""

    def __init__(self, *frames: tuple[str, str]) -> None:
        self._start = CDR + _LENGTH.pack(len(frames))
        self._frames = [_element_frames(i, *pair) for i, pair in enumerate(frames)]

    def __call__(self, time: bytes, *poses: bytes) -> bytes:
        message = self._start
        for frames, pose in zip(self._frames, poses, strict=True):
            message += time + frames + pose
        return message


class ContactsEncoder:
    """Encodes sensor_msgs/JointState, with the feet as names and 1 or 0 as effort."""

    def __init__(self, feet: Sequence[str]) -> None:
        count, empty = _LENGTH.pack(len(feet)), _LENGTH.pack(0)
        fixed = strings("") + count + strings(*feet) + empty + empty + count
        self._fixed = _before_doubles(_TIME.size, fixed)
        self._flags = struct.Struct(f"<{len(feet)}d")

    def __call__(self, time: bytes, row: bytes) -> bytes:
        flags = [value > 0 for value in self._flags.unpack_from(row, 8 * CONTACTS)]
        return b"".join((CDR, time, self._fixed, self._flags.pack(*flags)))


class JointStateEncoder:
    """Encodes sensor_msgs/JointState. Each array has a value for each name, or is empty."""

    def __init__(self, names: Sequence[str]) -> None:
        self._names = strings("") + _LENGTH.pack(len(names)) + strings(*names)

    def __call__(self, time: bytes, *arrays: Sequence[float]) -> bytes:
        body = time + self._names
        for values in arrays:
            body += _LENGTH.pack(len(values))
            if values:
                body = _before_doubles(0, body) + struct.pack(f"<{len(values)}d", *values)
        return CDR + body


class ImuEncoder:
    """Encodes sensor_msgs/Imu, with the covariances marked as unknown (REP 145)."""

    def __init__(self, frame: str) -> None:
        self._frame = _before_doubles(_TIME.size, strings(frame))

    def __call__(
        self,
        time: bytes,
        quat_xyzw: Sequence[float] | None,
        gyroscope: Sequence[float],
        accelerometer: Sequence[float],
    ) -> bytes:
        orientation = (*quat_xyzw, 0.0) if quat_xyzw else (0.0, 0.0, 0.0, 1.0, -1.0)
        body = _IMU.pack(*orientation, *gyroscope, *accelerometer)
        return b"".join((CDR, time, self._frame, body))


def encode_path(time: bytes, frame: str, poses: Iterable[tuple[bytes, bytes]]) -> bytes:
    """Encode nav_msgs/Path, from the encoded time and pose of each element."""
    header = time + strings(frame)
    frames = _before_doubles(len(header) + _LENGTH.size + _TIME.size, strings(frame))
    later_frames, elements = _element_frames(1, frame), []
    for pose_time, pose in poses:
        elements.append(pose_time + frames + pose)
        frames = later_frames
    return b"".join((CDR, header, _LENGTH.pack(len(elements)), *elements))


def strings(*texts: str) -> bytes:
    encoded = [text.encode() + b"\0" for text in texts]
    return b"".join(_LENGTH.pack(len(text)) + text + bytes(-len(text) % 4) for text in encoded)


def _before_doubles(offset: int, data: bytes) -> bytes:
    """``data``, which begins at ``offset``, padded to the alignment of a double."""
    return data + bytes(-(offset + len(data)) % 8)


def _element_frames(index: int, *frames: str) -> bytes:
    """The padded frame names of a sequence's element. The first one is aligned differently."""
    return _before_doubles(_TIME.size + (0 if index else _LENGTH.size), strings(*frames))
