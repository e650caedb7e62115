"""The few figures by which a run is listed among many."""

import math
import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

from inekf_ros.errors import InekfError
from inekf_ros.offline.report.assessment import Assessment, Note
from inekf_ros.offline.report.checks import length
from inekf_ros.offline.report.markup import Html, tag
from inekf_ros.offline.report.run import Run

FAILED = "failed"  # the verdict of a bag that gave no results
# The label and format of each figure, by its column in index.csv.
FIGURES = {
    "duration_s": ("Duration", "{:.1f} s"),
    "distance_m": ("Distance", "{:.1f} m"),
    "ate_m": ("ATE", "{:.4f} m"),
    "smoothed_ate_m": ("ATE, smoothed", "{:.4f} m"),
    "rpe_m_per_m": ("RPE per metre", "{:.4f} m"),
    "drift_m": ("Final drift", "{:.4f} m"),
    "drift_percent": ("Drift over path length", "{:.2f}%"),
    "height_m": ("Final height error", "{:+.4f} m"),
    "yaw_deg": ("Final yaw error", "{:+.2f}°"),
    "loop_m": ("Gap in the loop", "{:.4f} m"),
    "level_m": ("Height drift", "{:+.4f} m"),
}
# Those that fit side by side on a page.
MAIN_FIGURES = "duration_s", "distance_m", "ate_m", "smoothed_ate_m", "drift_m", "loop_m", "level_m"


@dataclass(frozen=True)
class Overview:
    name: str  # of the output folder
    source: str
    verdict: str = FAILED  # or the name of a `Level`, in lower case
    headline: str = "Failed."
    notes: tuple[Note, ...] = ()
    failed_checks: tuple[str, ...] = ()
    figures: Mapping[str, float] = field(default_factory=dict)  # the finite ones of `FIGURES`
    has_report: bool = False
    error: str = ""

    @classmethod
    def of(cls, run: Run) -> "Overview":
        assessment = Assessment(run)
        figures = {**run.drift, **run.errors, "duration_s": run.duration}
        figures |= {"distance_m": run.distance}
        figures |= {"smoothed_ate_m": run.smoothed_errors.get("ate_m", math.nan)}
        return cls(
            os.path.basename(os.path.abspath(run.folder)),
            run.source,
            assessment.level.name.lower(),
            assessment.headline,
            tuple(assessment.notes),
            tuple(check.label for check in assessment.checks if check.level),
            {k: float(figures[k]) for k in FIGURES if math.isfinite(figures.get(k, math.nan))},
            run.has("report.html"),
        )

    @property
    def codes(self) -> list[str]:
        return list(dict.fromkeys(note.code for note in self.notes if note.code))

    def figure(self, key: str) -> str:
        return FIGURES[key][1].format(self.figures[key]) if key in self.figures else "–"

    def line(self) -> str:
        """For the terminal."""
        if self.error:
            return f"failed. {' '.join(self.error.splitlines())}"
        parts = [self.figure("duration_s"), self.figure("distance_m")]
        parts += [f"ATE {length(self.figures['ate_m'])}"] if "ate_m" in self.figures else []
        return " ".join([", ".join([*parts, self.verdict]), *(f"[{c}]" for c in self.codes)])

    def verdict_cell(self) -> Html:
        return tag("mark", self.headline, kind="fault" if self.error else self.verdict)

    def findings_cell(self) -> Html:
        """The cause of a failure, or the findings' names, which unfold to their messages."""
        if self.error or not self.notes:
            return tag("div", *(tag("p", line) for line in self.error.splitlines() or ["none"]))
        names = "; ".join([*(f"[{code}]" for code in self.codes), *self.failed_checks])
        texts = (tag("p", n.code and tag("code", f"[{n.code}] "), n.text) for n in self.notes)
        return tag("details", tag("summary", names), *texts)


def overview_of(folder: Path) -> Overview:
    """If the folder cannot be read, the overview has that error."""
    try:
        return Overview.of(Run(folder))
    except InekfError as error:
        return Overview(folder.name, str(folder), error=str(error))
