"""Write a stream of estimates to the output folder: trajectory, states, summary and report."""

import json
import math
from collections.abc import Container, Iterable, Mapping, Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from inekf_ros.errors import Finding, InekfError
from inekf_ros.estimator.estimate import Estimates
from inekf_ros.offline import text
from inekf_ros.offline.alignment.summary import alignment_rows, to_summary
from inekf_ros.offline.decimated import Decimated
from inekf_ros.offline.drift import NOTHING_DECLARED, Declared, FloorLevel, drift, drift_rows
from inekf_ros.offline.evaluation import evaluate
from inekf_ros.offline.formats import FILES, FORMAT_VERSION
from inekf_ros.offline.ownership import earlier_results, result_checksums
from inekf_ros.offline.provenance import Provenance, provenance
from inekf_ros.offline.staging import staged
from inekf_ros.offline.states import StateWriter
from inekf_ros.offline.trace import Trace
from inekf_ros.offline.trajectory import MAX_POSES, POSE, Trajectory
from inekf_ros.perception.ply import write_ply

Summary = dict[str, Any]


class Results:
    """A context manager: `add` estimates, then `finish`. The folder changes only on success.

    ``inputs`` are the files that the run reads, which must not be lost if they are in ``out``.
    """

    def __init__(
        self,
        out: Path,
        feet: Sequence[str],
        source: str,
        report: bool = True,
        declared: Declared = NOTHING_DECLARED,
        options: Sequence[str] = (),
        inputs: Sequence[Path | str | None] = (),
    ) -> None:
        self._inputs = inputs
        self._declared, self._options = declared, list(options)
        self._floors: list[FloorLevel] = []  # by segment
        self._out, self._feet, self._source, self._report = out, feet, source, report
        self._segments: list[dict[str, Any]] = []
        self._segment_ids: list[int] = []  # the estimator's, which may skip some
        self._smoothed_poses = Decimated(MAX_POSES)  # of the longest segment
        self._opened: list[BinaryIO] = []
        self._poses = self._longest_poses = Decimated(MAX_POSES)
        self._longest = 0  # the segment that is compared with truth
        self._trace = Trace(feet)
        self._map_tum: BinaryIO | None = None

    def __enter__(self) -> "Results":
        with ExitStack() as self._files:
            own = partial(earlier_results, self._out)
            self.folder = self._files.enter_context(staged(self._out, FILES, own, self._inputs))
            tables = self._open("trajectory.tum"), self._open("states.csv")
            self._states = StateWriter(*tables, self._feet)
            self._files = self._files.pop_all()
        return self

    def __exit__(self, *exception: Any) -> None:
        self._files.__exit__(*exception)

    def add(self, estimates: Estimates) -> None:
        for rows in np.split(estimates.rows, np.flatnonzero(np.diff(estimates.segment)) + 1):
            if len(rows):
                one_segment = Estimates(rows)
                self._extend_segment(one_segment)
                self._states.write(one_segment, len(self._segments) - 1)
                self._trace.add(one_segment, len(self._segments) - 1)
        if estimates.odom_in_map is not None:
            self._write_map(estimates)

    def add_smoothed(self, chunks: Iterable[Estimates], mapped_segments: Container[int]) -> None:
        """Call it after the last `add`. Each chunk lies within one segment.

        ``mapped_segments`` holds the estimator's ids of those whose poses are in the map.
        """
        tables = self._open("trajectory_smoothed.tum"), self._open("states_smoothed.csv")
        states = StateWriter(*tables, self._feet)
        indices = {segment_id: index for index, segment_id in enumerate(self._segment_ids)}
        for estimates in chunks:
            states.write(estimates, index := indices[estimates.segment[0]])
            if index == self._longest:
                self._smoothed_poses.add(_poses_of(estimates))
        for segment_id, segment in zip(self._segment_ids, self._segments, strict=True):
            segment["smoothed_frame"] = "map" if segment_id in mapped_segments else "odom"

    def path(self, name: str) -> Path:
        """Where to write one of the results, such as map.ply, before `finish`."""
        return self.folder / name

    def add_landmarks(self, landmarks: Mapping[int, np.ndarray]) -> None:
        """Write the landmarks as text, which `landmarks.map` can read, and as PLY for a viewer."""
        if landmarks:
            lines = (f"{name} {x:.6f} {y:.6f} {z:.6f}\n" for name, (x, y, z) in landmarks.items())
            (self.folder / "landmarks.txt").write_text("".join(lines))
            points = dict(zip("xyz", np.transpose(list(landmarks.values())), strict=True))
            write_ply(self.folder / "landmarks.ply", points | {"id": np.array(list(landmarks))})

    def finish(
        self,
        findings: Iterable[Finding],
        health: Mapping[str, float],
        truth: Trajectory | None,
        align_truth: bool = False,
        made_by: Provenance | None = None,
    ) -> Summary:
        """Write the files that need the whole run, and return the content of summary.json."""
        if not self._segments:
            raise InekfError(f"{self._source} gave no estimate.")
        errors = {"errors": None} if truth is None else self._evaluate(truth, align_truth)
        self._trace.write(self.folder / "trace.csv")
        pending = {"summary.json": True, "report.html": self._report}
        summary = {
            "format_version": FORMAT_VERSION,
            "source": self._source,
            "options": self._options,
            "samples": sum(segment["samples"] for segment in self._segments),
            "duration_s": sum(segment["duration_s"] for segment in self._segments),
            "segments": self._segments,
            **errors,
            **({"drift": self._drift()} if any(self._declared) else {}),
            "health": {name: float(value) for name, value in health.items()},
            "findings": [{"code": found.code, "message": found.message} for found in findings],
            "files": [name for name in FILES if pending.get(name) or self.path(name).exists()],
            "provenance": made_by or provenance(),
        }
        for file in self._opened:
            file.flush()
        if self._report:
            self._write_summary(summary)
            self._write_report()
        summary["checksums"] = result_checksums(self.folder, _finite(summary))
        self._write_summary(summary)
        return summary

    def _open(self, name: str) -> BinaryIO:
        self._opened.append(self._files.enter_context(self.path(name).open("wb")))
        return self._opened[-1]

    def _write_summary(self, summary: Summary) -> None:
        content = json.dumps(_finite(summary), indent=2, allow_nan=False)
        (self.folder / "summary.json").write_text(f"{content}\n")

    def _extend_segment(self, estimates: Estimates) -> None:
        if self._segment_ids[-1:] != [estimates.segment[0]]:
            self._segment_ids.append(int(estimates.segment[0]))
            self._poses = Decimated(MAX_POSES)
            self._segments.append({"start_s": int(estimates.stamp_ns[0]) / 10**9})
            self._floors.append(FloorLevel())
        self._floors[-1].add(estimates)
        self._poses.add(_poses_of(estimates))
        if self._poses.count > self._longest_poses.count:
            self._longest, self._longest_poses = len(self._segments) - 1, self._poses
        segment = self._segments[-1]
        segment["end_s"] = int(estimates.stamp_ns[-1]) / 10**9
        segment["duration_s"] = round(segment["end_s"] - segment["start_s"], 6)
        segment["samples"] = self._poses.count
        segment["final_position"] = estimates.position[-1].tolist()

    def _write_map(self, estimates: Estimates) -> None:
        poses = Trajectory(estimates.stamp_ns, estimates.map_position, estimates.map_quat_xyzw)
        poses = poses[np.isfinite(poses.position[:, 0])]
        if len(poses.stamp_ns):
            if self._map_tum is None:
                self._map_tum = self._open("trajectory_map.tum")
            self._map_tum.write(text.lines(text.pose_columns(poses), b" "))

    def _write_report(self) -> None:
        from inekf_ros.offline.report.page import render
        from inekf_ros.offline.report.run import Run

        (self.folder / "report.html").write_text(render([Run(self.folder)]), "utf-8")

    def _drift(self) -> dict[str, Any]:
        poses, floor = Trajectory.of(self._longest_poses.rows()), self._floors[self._longest]
        is_whole = len(self._segments) == 1
        return {"segment": self._longest, **drift(self._declared, poses, floor, is_whole)}

    def _evaluate(self, truth: Trajectory, align: bool) -> dict[str, Any]:
        """The summary's errors of the longest segment, and the truth's alignment if asked for."""
        estimate, runs = Trajectory.of(self._longest_poses.rows()), truth.runs()
        if len(runs) == len(self._segments):  # the truth's clock restarted with the IMU's
            truth = runs[self._longest]
        keys: dict[str, Any] = {}
        if align:
            from inekf_ros.offline.alignment.align import align_truth

            alignment = align_truth(estimate.in_order(), truth)
            truth, keys["truth_alignment"] = alignment.truth, to_summary(alignment)
        errors = evaluate(estimate, truth)
        text.write_tum(self.folder / "trajectory_aligned.tum", errors.aligned)
        text.write_tum(self.folder / "trajectory_truth.tum", errors.truth)
        if self._smoothed_poses.count:
            smoothed = evaluate(Trajectory.of(self._smoothed_poses.rows()), truth)
            keys["smoothed_errors"] = {"segment": self._longest, **smoothed.figures()}
        return {"errors": {"segment": self._longest, **errors.figures()}, **keys}


def describe(summary: Summary, out: Path) -> str:
    """A summary of a few lines, for the terminal."""
    segments, errors = summary["segments"], summary["errors"]
    x, y, z = segments[-1]["final_position"]
    split = f" in {len(segments)} segments" if segments[1:] else ""
    lines = [
        f"{summary['samples']} estimates over {summary['duration_s']:.1f} s{split}, "
        f"ending at x {x:.3f}, y {y:.3f}, z {z:.3f} m"
    ]
    if alignment := summary.get("truth_alignment"):
        lines.append("Truth alignment, with standard deviations:")
        lines += [f"  {label:22} {value}" for label, value in alignment_rows(alignment)]
    if errors:
        where = f" of segment {errors['segment']}" if split else ""
        rpe, percent = errors["rpe_m_per_m"], errors["drift_percent"]
        lines += [
            f"Against truth, over {errors['path_m']:.1f} m{where}:",
            f"  ATE    {errors['ate_m']:.4f} m",
            "  RPE    " + ("needs a metre of path" if rpe is None else f"{rpe:.4f} m per metre"),
            f"  drift  {errors['drift_m']:.4f} m" + (f" ({percent:.2f}%)" if percent else ""),
            f"  height {errors['height_m']:+.4f} m, yaw {errors['yaw_deg']:+.2f} deg at the end",
        ]
    if smoothed := summary.get("smoothed_errors"):
        lines.append(
            f"  smoothed: ATE {smoothed['ate_m']:.4f} m, drift {smoothed['drift_m']:.4f} m"
        )
    if figures := summary.get("drift"):
        where = f" of segment {figures['segment']}" if split else ""
        lines.append(f"Drift without truth, over {figures['path_m']:.1f} m{where}:")
        lines += [f"  {label:30} {value}" for label, value in drift_rows(figures)]
    return "\n".join([*lines, f"Wrote {', '.join(summary['files'])} in {out}"])


def _poses_of(estimates: Estimates) -> np.ndarray:
    poses = np.empty(len(estimates), POSE)
    for part in POSE.names or ():
        poses[part] = getattr(estimates, part)
    return poses


def _finite(value: Any) -> Any:
    """``value`` with None in place of NaN and infinity, which JSON cannot hold."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
