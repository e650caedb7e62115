"""Timestamped poses: reading TUM files, and interpolation."""

import io
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from decimal import Decimal
from itertools import islice, pairwise
from pathlib import Path

import numpy as np

from inekf_ros.errors import InekfError
from inekf_ros.files import wide_encoding
from inekf_ros.offline.decimated import Decimated

StampedPose = tuple[int, Sequence[float], Sequence[float]]
POSE = np.dtype([("stamp_ns", np.int64), ("position", float, 3), ("quat_xyzw", float, 4)])
MAX_POSES = 1 << 18  # kept in memory for the evaluation; more are decimated
RESTART_NS = 1_000_000_000  # a longer jump back in time is a restart of the clock
_MAX_LINE_LENGTH = 10_000  # characters
_MAX_SECONDS = 9e9  # the range of int64 nanoseconds
_MAX_COORDINATE = 1e9  # m; larger values mark lost tracking
_TUM_COLUMNS = "t x y z qx qy qz qw"


@dataclass(frozen=True)
class Trajectory:
    """Poses of the base. The arrays are (n,) int64, (n, 3) in metres, and (n, 4)."""

    stamp_ns: np.ndarray
    position: np.ndarray
    quat_xyzw: np.ndarray

    @classmethod
    def of(cls, poses: np.ndarray) -> "Trajectory":
        """From an array of `POSE`."""
        return cls(poses["stamp_ns"], poses["position"], poses["quat_xyzw"])

    def __len__(self) -> int:
        return len(self.stamp_ns)

    def __getitem__(self, which: slice | np.ndarray) -> "Trajectory":
        return Trajectory(self.stamp_ns[which], self.position[which], self.quat_xyzw[which])

    def cleaned(self) -> "Trajectory":
        """The poses with normalised quaternions, without the NaN or zero ones of lost tracking."""
        with np.errstate(all="ignore"):
            norm = np.linalg.norm(self.quat_xyzw, axis=1, keepdims=True)
            usable = (abs(norm[:, 0] - 1) < 0.1) & (abs(self.position) < _MAX_COORDINATE).all(
                axis=1
            )
            return Trajectory(self.stamp_ns, self.position, self.quat_xyzw / norm)[usable]

    def in_order(self) -> "Trajectory":
        """The poses sorted by timestamp, without duplicates."""
        return self[np.unique(self.stamp_ns, return_index=True)[1]]

    def runs(self) -> list["Trajectory"]:
        """Split wherever time jumps back, as when a simulator restarts."""
        starts = [0, *restarts(self.stamp_ns), len(self)]
        return [self[start:end] for start, end in pairwise(starts)]

    def at(self, stamp_ns: np.ndarray) -> "Trajectory":
        """The poses interpolated at ``stamp_ns``. This trajectory's timestamps must increase."""
        after = np.searchsorted(self.stamp_ns, stamp_ns).clip(1, len(self) - 1)
        a, b = self[after - 1], self[after]
        fraction = ((stamp_ns - a.stamp_ns) / (b.stamp_ns - a.stamp_ns))[:, None]
        same_sign = np.where((a.quat_xyzw * b.quat_xyzw).sum(axis=1, keepdims=True) < 0, -1, 1)
        quat = a.quat_xyzw + fraction * (same_sign * b.quat_xyzw - a.quat_xyzw)
        quat /= np.linalg.norm(quat, axis=1, keepdims=True)
        return Trajectory(stamp_ns, a.position + fraction * (b.position - a.position), quat)


def restarts(stamp_ns: np.ndarray, by_ns: int = RESTART_NS) -> np.ndarray:
    """The indices where time jumps back. Two stamps on each side must agree, to ignore outliers."""
    before = np.minimum(stamp_ns[:-3], stamp_ns[1:-2])
    after = np.maximum(stamp_ns[2:-1], stamp_ns[3:])
    return np.flatnonzero(after < before - by_ns) + 2


def collect(poses: Iterable[StampedPose]) -> Trajectory:
    """A trajectory of the valid poses, decimated if there are more than `MAX_POSES`."""
    kept, stream = Decimated(MAX_POSES), iter(poses)
    while batch := list(islice(stream, 10_000)):
        kept.add(np.array(batch, POSE))
    return Trajectory.of(kept.rows() if kept.count else np.empty(0, POSE)).cleaned()


def read_tum(path: Path | str) -> Trajectory:
    """The valid poses of a file with lines `t x y z qx qy qz qw`, in the file's order.

    Raises `InekfError` if the file is unreadable or malformed, or has fewer than two poses.
    """
    trajectory = collect(_tum_poses(Path(path)))
    if len(trajectory) < 2:
        raise InekfError(
            f"{path} holds fewer than two poses. A TUM file has lines `{_TUM_COLUMNS}`, "
            "each with a unit quaternion."
        )
    return trajectory


def _tum_poses(path: Path) -> Iterator[StampedPose]:
    for number, line in enumerate(_lines(path), 1):
        words = line.partition("#")[0].replace(",", " ").split()
        is_header = len(words) == 8 and words[4].lower().endswith("x")
        if not words or is_header:
            continue
        try:
            seconds, x, y, z, qx, qy, qz, qw = map(float, words)
            if not abs(seconds) < _MAX_SECONDS:
                raise ValueError
        except ValueError:
            raise InekfError(
                f"Line {number} of {path} is {line.strip()[:100]!r}. A TUM file has eight numbers "
                f"per line, `{_TUM_COLUMNS}`, with t in seconds and '.' as the decimal separator."
            ) from None
        yield round(Decimal(words[0]).scaleb(9)), (x, y, z), (qx, qy, qz, qw)


def _lines(path: Path) -> Iterator[str]:
    try:
        with path.open("rb") as raw:
            encoding = wide_encoding(raw.peek(4)) or "utf-8-sig"
            # Non-ASCII characters occur only in comments, so their encoding does not matter.
            text = io.TextIOWrapper(raw, encoding, errors="replace")
            while line := text.readline(_MAX_LINE_LENGTH):
                yield line
    except OSError as error:
        raise InekfError(f"Cannot read the trajectory {path}: {error.strerror}.") from None
