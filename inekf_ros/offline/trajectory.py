"""Stamped poses: reading them from TUM text, and resampling them."""

import io
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from decimal import Decimal
from itertools import islice, pairwise
from pathlib import Path

import numpy as np

from inekf_ros.errors import InekfError
from inekf_ros.files import wide_encoding
from inekf_ros.offline.thinned import Thinned

Pose = tuple[int, Sequence[float], Sequence[float]]
POSE = np.dtype([("stamp_ns", np.int64), ("position", float, 3), ("quat_xyzw", float, 4)])
MOST_POSES = 1 << 18  # held for evaluation
RESTART_NS = 1_000_000_000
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

    @classmethod
    def of(cls, poses: np.ndarray) -> "Trajectory":
        """From an array of `POSE`."""
        return cls(poses["stamp_ns"], poses["position"], poses["quat_xyzw"])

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

    def runs(self) -> list["Trajectory"]:
        """Split wherever time jumps back, as when a simulator restarts."""
        starts = [0, *restarts(self.stamp_ns), len(self)]
        return [self[start:end] for start, end in pairwise(starts)]

    def at(self, stamp_ns: np.ndarray) -> "Trajectory":
        """Interpolated at stamps within its own, which have to increase."""
        after = np.searchsorted(self.stamp_ns, stamp_ns).clip(1, len(self) - 1)
        a, b = self[after - 1], self[after]
        share = ((stamp_ns - a.stamp_ns) / (b.stamp_ns - a.stamp_ns))[:, None]
        same_sign = np.where((a.quat_xyzw * b.quat_xyzw).sum(axis=1, keepdims=True) < 0, -1, 1)
        quat = a.quat_xyzw + share * (same_sign * b.quat_xyzw - a.quat_xyzw)
        quat /= np.linalg.norm(quat, axis=1, keepdims=True)
        return Trajectory(stamp_ns, a.position + share * (b.position - a.position), quat)


def restarts(stamp_ns: np.ndarray) -> np.ndarray:
    """Where time has jumped back for two stamps on each side, so that a wild one does not count."""
    before = np.minimum(stamp_ns[:-3], stamp_ns[1:-2])
    after = np.maximum(stamp_ns[2:-1], stamp_ns[3:])
    return np.flatnonzero(after < before - RESTART_NS) + 2


def collect(poses: Iterable[Pose]) -> Trajectory:
    """The usable ones among them, thinned if they are very many."""
    kept, stream = Thinned(MOST_POSES), iter(poses)
    while batch := list(islice(stream, 10_000)):
        kept.add(np.array(batch, POSE))
    return Trajectory.of(kept.rows() if kept.count else np.empty(0, POSE)).cleaned()


def read_tum(path: Path | str) -> Trajectory:
    """The usable poses of a file with lines `t x y z qx qy qz qw`, in the file's order."""
    trajectory = collect(_tum_poses(Path(path)))
    if len(trajectory) < 2:
        raise InekfError(
            f"{path} holds fewer than two poses. A TUM file has lines `{_TUM_COLUMNS}`, "
            "each with a unit quaternion."
        )
    return trajectory


def _tum_poses(path: Path) -> Iterator[Pose]:
    for number, line in enumerate(_lines(path), 1):
        words = line.partition("#")[0].replace(",", " ").split()
        is_header = len(words) == 8 and words[4].lower().endswith("x")
        if not words or is_header:
            continue
        try:
            seconds, x, y, z, qx, qy, qz, qw = map(float, words)
            if not abs(seconds) < _LATEST_SECONDS:
                raise ValueError
        except ValueError:
            raise InekfError(
                f"Line {number} of {path} is {line.strip()[:100]!r}. A TUM file has eight "
                f"numbers a line, `{_TUM_COLUMNS}`, with t in seconds and decimal points."
            ) from None
        yield round(Decimal(words[0]).scaleb(9)), (x, y, z), (qx, qy, qz, qw)


def _lines(path: Path) -> Iterator[str]:
    try:
        with path.open("rb") as raw:
            encoding = wide_encoding(raw.peek(4)) or "utf-8-sig"
            # Only comments hold other than ASCII, so their code page does not matter.
            text = io.TextIOWrapper(raw, encoding, errors="replace")
            while line := text.readline(_LONGEST_LINE):
                yield line
    except OSError as error:
        raise InekfError(f"Cannot read the trajectory {path}: {error.strerror}.") from None
