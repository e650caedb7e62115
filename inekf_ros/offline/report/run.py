"""Read an output folder of this or an earlier release, in bounded time and memory."""

import copy
import csv
import json
import math
from collections.abc import Container, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from inekf_ros.errors import Finding, InekfError
from inekf_ros.offline.alignment.summary import alignment_rows
from inekf_ros.offline.drift import drift_rows
from inekf_ros.offline.evaluation import truth_in_odom
from inekf_ros.offline.formats import FILES, FORMAT_VERSION, STATE_COLUMNS, TRACE_COLUMNS
from inekf_ros.offline.provenance import items
from inekf_ros.offline.trajectory import Trajectory
from inekf_ros.perception.ply import read_ply

_MAX_ROWS = 2000  # of a table, which is more than a plot can resolve
_MAX_TRUE_POSES = 10_000  # more than rows, because the truth is interpolated
_MAX_LINE_LENGTH = 100_000  # bytes


@dataclass(frozen=True)
class Table:
    """The columns of a CSV file, and each row's plot time, with the segments one after another."""

    names: list[str]
    rows: np.ndarray
    time: np.ndarray

    def __getitem__(self, name: str) -> np.ndarray:
        return self.rows[:, self.names.index(name)]

    def stack(self, names: str) -> np.ndarray:
        return np.column_stack([self[name] for name in names.split()])

    def by_foot(self, prefix: str) -> dict[str, np.ndarray]:
        names = (name for name in self.names if name.startswith(prefix))
        return {name.removeprefix(prefix): self[name] for name in names}


class Run:
    """One output folder. Attributes are None for files that the folder does not have."""

    def __init__(self, folder: Path, name: str = "") -> None:
        self.folder, self.name = folder, name  # A, B and so on in a comparison
        self.smoothed: Run | None = None  # the same run, with the smoother's states
        self.is_smoothed = False
        try:
            self._read_summary(folder)
            self._read_tables(folder)
        except OSError as error:
            raise InekfError(
                f"Cannot read {error.filename}: {error.strerror}. "
                "Name a folder that `inekf replay --out` wrote."
            ) from None
        except (AttributeError, LookupError, TypeError, ValueError, csv.Error) as error:
            raise InekfError(
                f"The results in {folder} are damaged ({error!r}). Replay their bag again."
            ) from None

    def has(self, name: str) -> bool:
        """Whether the run wrote that file."""
        return name in self._files and (self.folder / name).exists()

    def titled(self, title: str) -> str:
        return f"{self.name}: {title}" if self.name else title

    def with_segment_gaps(self, values: np.ndarray) -> np.ndarray:
        """``values`` with a NaN row between segments, so that no plotted line joins them."""
        restarts = np.flatnonzero(np.diff(self.states["segment"])) + 1
        return np.insert(values, restarts, np.nan, axis=0)

    def _read_summary(self, folder: Path) -> None:
        summary = json.loads((folder / "summary.json").read_bytes())
        if summary["format_version"] != FORMAT_VERSION:
            raise InekfError(
                f"{folder} has a newer format than this version can read. Upgrade inekf_ros."
            )
        self.provenance = dict(summary.get("provenance") or {}) or None
        dict(items(self.provenance or {}))  # raises if it is damaged
        self.smoothed_errors = _numbers(summary.get("smoothed_errors") or {})
        # Another file with a result's name is the user's. The first folders had no such list.
        self._files = set(summary.get("files", FILES))
        self.source, self.samples = str(summary["source"]), int(summary["samples"])
        self.findings = [Finding(str(f["code"]), str(f["message"])) for f in summary["findings"]]
        self.health = _numbers(summary["health"])
        sensors = [key.removesuffix("_used") for key in self.health if key.endswith("_used")]
        self.aiding = {s: (self.health[f"{s}_used"], self.health[f"{s}_rejected"]) for s in sensors}
        self.errors = _numbers(summary["errors"] or {})
        if self.errors:
            _require(("segment", "ate_m", "drift_m", "path_m", "duration_s"), self.errors)
        self.options = [str(option) for option in summary.get("options", ())]
        self.drift = _numbers(summary.get("drift") or {})
        self.drift_rows = list(drift_rows(summary["drift"])) if self.drift else []
        if self.drift:
            _require(("path_m",), self.drift)
        alignment = summary.get("truth_alignment")
        self.truth_alignment = list(alignment_rows(alignment)) if alignment else []
        self.segments = np.array(
            [
                (part["start_s"], part["duration_s"], part["samples"])
                for part in summary["segments"]
            ],
            float,
        )
        self.smoothed_in_map = any(s.get("smoothed_frame") == "map" for s in summary["segments"])
        self.start, self.duration = self.segments[0, 0], self.segments[:, 1].sum()
        self.segment_times = self.segments[:, 1].cumsum() - self.segments[:, 1]

    def _read_tables(self, folder: Path) -> None:
        self._read_states(folder / "states.csv")
        self.contacts = self.states.by_foot("contact_")
        speeds = np.linalg.norm(self.states.stack("vx vy vz"), axis=1)
        self.distance = speeds.mean() * self.duration  # a decimated path would cut corners
        self.trace = self.map_track = self.landmarks = self.cloud = None
        if path := self._result("trace.csv"):
            self.trace = self._table(path, TRACE_COLUMNS)
        if path := self._result("trajectory_map.tum"):
            self.map_track = _sampled_rows(path, _MAX_ROWS)[:, 1:4]
        if path := self._result("landmarks.txt"):
            self.landmarks = _sampled_rows(path, _MAX_ROWS)[:, 1:4]
        if path := self._result("map.ply"):
            points = read_ply(path)
            self.cloud = np.column_stack([points[axis] for axis in "xyz"])
        if path := self._result("states_smoothed.csv"):
            self.smoothed = copy.copy(self)
            self.smoothed.is_smoothed = True
            self.smoothed._read_states(path)

    def _read_states(self, path: Path) -> None:
        self.states = self._table(path, STATE_COLUMNS, _MAX_ROWS)
        self.poses = _trajectory(self.states.stack("t x y z qx qy qz qw"))
        self.sigma = np.linalg.norm(self.states.stack("sigma_x sigma_y sigma_z"), axis=1)
        self.truth = None
        if (truth := self._result("trajectory_truth.tum")) and self.errors:
            self.truth = self._aligned_at_start(_trajectory(_sampled_rows(truth, _MAX_TRUE_POSES)))

    def _result(self, name: str) -> Path | None:
        return self.folder / name if self.has(name) else None

    def _table(self, path: Path, columns: Iterable[str], max_rows: int | None = None) -> Table:
        with path.open("rb") as file:
            (names,) = csv.reader([file.readline().decode()])
            rows = _parsed(_sampled_lines(file, max_rows) if max_rows else file.readlines())
        _require(columns, names)
        segment = rows[:, names.index("segment")].astype(int)
        time = rows[:, 0] - self.segments[segment, 0] + self.segment_times[segment]
        return Table(names, rows.reshape(len(time), len(names)), time)

    def _aligned_at_start(self, truth: Trajectory) -> Trajectory | None:
        """The truth at the states' timestamps, aligned at the start, and NaN outside its range."""
        stamps = self.poses.stamp_ns
        shared = (stamps >= truth.stamp_ns[0]) & (stamps <= truth.stamp_ns[-1])
        shared &= self.states["segment"] == self.errors["segment"]
        if not shared.any():
            return None
        placed = truth_in_odom(self.poses[shared], truth.at(stamps[shared]))
        poses = np.full((len(stamps), 7), np.nan)
        poses[shared] = np.hstack([placed.position, placed.quat_xyzw])
        return Trajectory(stamps, poses[:, :3], poses[:, 3:])


def with_smoothed(runs: Iterable[Run], in_map: bool | None = None) -> list[Run]:
    """Each run, then its smoothed version. ``in_map`` selects among the latter by frame."""
    versions = (version for run in runs for version in (run, run.smoothed) if version)
    return [v for v in versions if not v.is_smoothed or in_map in (None, v.smoothed_in_map)]


def _require(names: Iterable[str], present: Container[str]) -> None:
    for name in names:
        if name not in present:
            raise KeyError(name)


def _numbers(figures: dict[str, Any]) -> dict[str, float]:
    return {name: math.nan if value is None else float(value) for name, value in figures.items()}


def _trajectory(rows: np.ndarray) -> Trajectory:
    return Trajectory((rows[:, 0] * 1e9).astype(np.int64), rows[:, 1:4], rows[:, 4:8])


def _sampled_rows(path: Path, max_rows: int) -> np.ndarray:
    with path.open("rb") as file:
        return _parsed(_sampled_lines(file, max_rows))


def _sampled_lines(file: BinaryIO, count: int) -> list[bytes]:
    """The first and last lines, and about ``count`` between, jittered so that no gait aliases."""
    start = file.tell()
    first = file.readline()
    size = file.seek(0, 2) - start
    file.seek(start)
    if size <= count * len(first):
        return file.readlines()
    lines = {start: first}
    for share in (np.arange(count) + np.random.default_rng(0).random(count)) / count:
        offset = file.seek(start + int(share * size))
        offset += len(file.readline())
        lines[offset] = file.readline()
    file.seek(max(start, start + size - _MAX_LINE_LENGTH))
    last = file.readlines()[-1]
    return [line for line in (lines | {start + size - len(last): last}).values() if line]


def _parsed(lines: list[bytes]) -> np.ndarray:
    if not lines:
        raise ValueError("a table has no rows")
    return np.loadtxt(lines, delimiter="," if b"," in lines[0] else None, ndmin=2)
