"""The answer to "can I trust this?", from a run's findings and checks."""

from collections.abc import Iterator
from typing import NamedTuple

from inekf_ros.offline.report.checks import Level, checks, length
from inekf_ros.offline.report.run import Run

# Beginnings of finding codes. Any other finding is a reason for doubt.
_FAULTS = (
    *("acceleration-in-g", "degrees", "diverged"),
    *("imu-upside-down", "legs-disagree", "no-gravity"),
)
_BESIDE_THE_ODOMETRY = "lidar-", "no-metadata", "no-numba", "no-tf", "stock-executor", "truncated-"


class Note(NamedTuple):
    level: Level
    code: str  # of a finding; empty for a check
    text: str


class Assessment:
    def __init__(self, run: Run) -> None:
        self.checks = checks(run)
        notes = [Note(_level(found.code), found.code, found.message) for found in run.findings]
        notes += [Note(check.level, "", check.advice) for check in self.checks if check.level]
        self.notes = sorted(notes, key=lambda note: -note.level)
        self.level = max((note.level for note in notes), default=Level.FINE)
        self.headline = {
            Level.FAULT: "No, not as it is.",
            Level.DOUBT: "Only with care.",
            Level.FINE: "Yes, on this evidence." if _proven(run) else "No fault was found.",
        }[self.level]
        self.grounds = " ".join(_grounds(run, self.level))


def _level(code: str) -> Level:
    if code.startswith(_BESIDE_THE_ODOMETRY):
        return Level.FINE
    return Level.FAULT if code.startswith(_FAULTS) else Level.DOUBT


def _proven(run: Run) -> bool:
    """Truth covers most of a run that went somewhere."""
    compared = run.errors.get("duration_s", 0) > 0.7 * run.duration
    return compared and run.errors["path_m"] > 1


def _grounds(run: Run, level: Level) -> Iterator[str]:
    if errors := run.errors:
        yield (
            f"It is {length(errors['ate_m'])} RMS from the truth over {length(errors['path_m'])}, "
            f"in the {errors['duration_s']:.1f} s of {run.duration:.1f} s that were compared."
        )
    if level == Level.FAULT:
        yield "Mend the first finding below, and run again: the others may follow from it."
        return
    if level == Level.DOUBT:
        yield "The findings below can cost accuracy, in this run or the next."
    if not errors:
        yield (
            "Without truth, a wrong scale, a small time offset, or a slow climb or turn can pass "
            "unseen. Give --truth, or walk a loop and see whether the path closes."
        )
    if run.distance < 1:
        yield "The robot hardly moved, and most faults show only in motion."
    if not run.trace:
        yield "This folder has no trace.csv, so consistency, slips and timing were not checked."
