"""The overall answer to "can I trust this run?", from its findings and checks."""

from collections.abc import Iterator
from typing import NamedTuple

from inekf_ros.offline.report.checks import Level, checks, length
from inekf_ros.offline.report.run import Run

# Prefixes of finding codes. Any other finding is a warning.
_FAULTS = (
    *("acceleration-in-g", "degrees", "diverged"),
    *("imu-upside-down", "legs-disagree", "no-gravity"),
    "time-scale",
)
_NOT_AFFECTING_ODOMETRY = (
    "lidar-",
    "no-metadata",
    "no-numba",
    "no-tf",
    "stock-executor",
    "truncated-",
)


class Note(NamedTuple):
    level: Level
    code: str  # the finding's code; empty for a check
    text: str


class Assessment:
    def __init__(self, run: Run) -> None:
        self.checks = checks(run)
        notes = [Note(_level(found.code), found.code, found.message) for found in run.findings]
        notes += [Note(check.level, "", check.advice) for check in self.checks if check.level]
        self.notes = sorted(notes, key=lambda note: -note.level)
        self.level = max((note.level for note in notes), default=Level.OK)
        self.headline = {
            Level.FAULT: "No, not as it is.",
            Level.WARNING: "Only with care.",
            Level.OK: "Yes, on this evidence."
            if _confirmed_by_truth(run)
            else "No fault was found.",
        }[self.level]
        self.explanation = " ".join(_explanation(run, self.level))


def _level(code: str) -> Level:
    if code.startswith(_NOT_AFFECTING_ODOMETRY):
        return Level.OK
    return Level.FAULT if code.startswith(_FAULTS) else Level.WARNING


def _confirmed_by_truth(run: Run) -> bool:
    """Whether the truth covers most of the run, and the robot travelled some distance."""
    compared = run.errors.get("duration_s", 0) > 0.7 * run.duration
    return compared and run.errors["path_m"] > 1


def _explanation(run: Run, level: Level) -> Iterator[str]:
    if errors := run.errors:
        yield (
            f"The estimate is {length(errors['ate_m'])} RMS from the truth over "
            f"{length(errors['path_m'])}, "
            f"in the {errors['duration_s']:.1f} s of {run.duration:.1f} s that were compared."
        )
    if level == Level.FAULT:
        yield "Fix the first finding below and run again. It may be the cause of the others."
        return
    if level == Level.WARNING:
        yield "The findings below can reduce the accuracy of this run or of later ones."
    if not errors and not run.drift:
        yield (
            "Without ground truth, a scale error, a small time offset, or slow drift in height "
            "or yaw can go undetected. Give --truth, or declare a closed loop with --loop or a "
            "level floor with --level."
        )
    if run.distance < 1:
        yield "The robot hardly moved, and most faults show only in motion."
    if not run.trace:
        yield "This folder has no trace.csv, so consistency, slips and timing were not checked."
