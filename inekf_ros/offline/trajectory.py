"""Stamped poses: reading them from TUM text, and resampling them."""

import codecs
import io
from array import array
from collections.abc import Iterator
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path

import numpy as np

from inekf_ros.errors import InekfError

_LONGEST_LINE = 10_000
_LATEST_SECONDS = 9e9  # what int64 nanoseconds hold
_FARTHEST = 1e9  # m
_TUM_COLUMNS = "t x y z qx qy qz qw"


@dataclass(frozen=True)
class Trajectory:
    """Poses of the base: (n,) int64, (n, 3) and (n, 4)."""

    stamp_ns: np.ndarray
    position: np.ndarray
    quat_xyzw: np.ndarray

    def __len__(self) -> int:
        return len(self.stamp_ns)

    def __getitem__(self, which: slice | np.ndarray) -> "Trajectory":
        return Trajectory(self.stamp_ns[which], self.position[which], self.quat_xyzw[which])

    def cleaned(self) -> "Trajectory":
        """With unit quaternions, and without the NaN or zero poses that mark lost tracking."""
        with np.errstate(all="ignore"):
            norm = np.linalg.norm(self.quat_xyzw, axis=1, keepdims=True)
            usable = (abs(norm[:, 0] - 1) < 0.1) & (abs(self.position) < _FARTHEST).all(axis=1)
            return Trajectory(self.stamp_ns, self.position, self.quat_xyzw / norm)[usable]

    def in_order(self) -> "Trajectory":
        """Sorted by stamp, with one pose for each."""
        return self[np.unique(self.stamp_ns, return_index=True)[1]]

    def at(self, stamp_ns: np.ndarray) -> "Trajectory":
        """Interpolated at stamps within its own, which have to increase."""
        after = np.searchsorted(self.stamp_ns, stamp_ns).clip(1, len(self) - 1)
        a, b = self[after - 1], self[after]
        share = ((stamp_ns - a.stamp_ns) / (b.stamp_ns - a.stamp_ns))[:, None]
        same_sign = np.where((a.quat_xyzw * b.quat_xyzw).sum(axis=1, keepdims=True) < 0, -1, 1)
        quat = a.quat_xyzw + share * (same_sign * b.quat_xyzw - a.quat_xyzw)
        quat /= np.linalg.norm(quat, axis=1, keepdims=True)
        return Trajectory(stamp_ns, a.position + share * (b.position - a.position), quat)


def multiply(a_xyzw: np.ndarray, b_xyzw: np.ndarray) -> np.ndarray:
    """The Hamilton products of rows of quaternions."""
    u, s, v, t = a_xyzw[..., :3], a_xyzw[..., 3:], b_xyzw[..., :3], b_xyzw[..., 3:]
    vector = s * v + t * u + np.cross(u, v)
    return np.concatenate([vector, s * t - (u * v).sum(axis=-1, keepdims=True)], axis=-1)


def inverse(quat_xyzw: np.ndarray) -> np.ndarray:
    return quat_xyzw * [-1, -1, -1, 1]


def rotate(quat_xyzw: np.ndarray, vector: np.ndarray) -> np.ndarray:
    twice = 2 * np.cross(quat_xyzw[..., :3], vector)
    return vector + quat_xyzw[..., 3:] * twice + np.cross(quat_xyzw[..., :3], twice)


def roll_pitch_yaw(quat_xyzw: np.ndarray) -> np.ndarray:
    x, y, z, w = quat_xyzw.T
    roll = np.arctan2(2 * (w * x + y * z), 1 - 2 * (x * x + y * y))
    pitch = np.arcsin(np.clip(2 * (w * y - z * x), -1, 1))
    yaw = np.arctan2(2 * (w * z + x * y), 1 - 2 * (y * y + z * z))
    return np.stack([roll, pitch, yaw], axis=-1)


def read_tum(path: Path | str) -> Trajectory:
    """The usable poses of a file with lines `t x y z qx qy qz qw`, in the file's order."""
    stamps, poses = array("q"), array("d")
    for number, line in enumerate(_lines(Path(path)), 1):
        words = line.partition("#")[0].replace(",", " ").split()
        is_header = len(words) == 8 and not stamps and words[0][0].isalpha()
        if not words or (is_header and words[4].lower().endswith("x")):
            continue
        try:
            seconds, *pose = map(float, words)
            if len(pose) != 7 or not abs(seconds) < _LATEST_SECONDS:
                raise ValueError
        except ValueError:
            raise InekfError(
                f"Line {number} of {path} is {line.strip()[:100]!r}. A TUM file has eight "
                f"numbers a line, `{_TUM_COLUMNS}`, with t in seconds and decimal points."
            ) from None
        stamps.append(round(Decimal(words[0]).scaleb(9)))
        poses.extend(pose)
    table = np.array(poses).reshape(-1, 7)
    trajectory = Trajectory(np.array(stamps, np.int64), table[:, :3], table[:, 3:]).cleaned()
    if len(trajectory) < 2:
        raise InekfError(
            f"{path} holds fewer than two poses. A TUM file has lines `{_TUM_COLUMNS}`, "
            "each with a unit quaternion."
        )
    return trajectory


def _lines(path: Path) -> Iterator[str]:
    try:
        with path.open("rb") as raw:
            start = raw.peek(4)[:4]
            if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
                encoding = "utf-32"
            elif start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
                encoding = "utf-16"
            else:
                encoding = "utf-8-sig"
            # Only comments hold other than ASCII, so their code page does not matter.
            text = io.TextIOWrapper(raw, encoding, errors="replace")
            while line := text.readline(_LONGEST_LINE):
                yield line
    except OSError as error:
        raise InekfError(f"Cannot read the trajectory {path}: {error.strerror}.") from None
