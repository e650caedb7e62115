"""The report of one run, or of several side by side: assessment, findings, errors and plots."""

import importlib
import logging
import math
from collections.abc import Iterator, Mapping, Sequence

from inekf_ros.offline.provenance import Provenance, differences, items
from inekf_ros.offline.report.assessment import Assessment
from inekf_ros.offline.report.checks import Level
from inekf_ros.offline.report.markup import Html, document, image, section, table, tag
from inekf_ros.offline.report.next_step import next_step
from inekf_ros.offline.report.overview import FIGURES
from inekf_ros.offline.report.run import Run

_MAX_SEGMENTS_LISTED = 100
_ERRORS = "ate_m", "rpe_m_per_m", "drift_m", "drift_percent", "height_m", "yaw_deg"


def render(runs: Sequence[Run]) -> str:
    assessments = {run: Assessment(run) for run in runs}
    names, records = [run.name for run in runs], [run.provenance for run in runs]
    sections = [
        *(_headline(run, assessment) for run, assessment in assessments.items()),
        *([differences_section(names, records, list(differences(records)))] if runs[1:] else []),
        *(_findings(run, assessment) for run, assessment in assessments.items()),
        _checks(assessments),
        _result(runs),
        *(_truth_alignment(run) for run in runs if run.truth_alignment),
        *_pictures(runs),
        *(_segments(run) for run in runs if len(run.segments) > 1),
        _health(runs),
        *(_provenance(run.provenance) for run in runs if run.provenance and not run.name),
        *(_next_step(run, assessment) for run, assessment in assessments.items()),
    ]
    subject = {1: "this run", 2: "these two runs"}.get(len(runs), f"these {len(runs)} runs")
    question = tag("h1", f"Can I trust {subject}?")
    title = f"inekf: {' and '.join(run.source for run in runs)}"
    return document(title, [question, *map(_source_line, runs)], sections)


def differences_section(
    names: Sequence[str],
    records: Sequence[Provenance | None],
    differing: Sequence[tuple[str, list[str]]],
) -> Html:
    """What the results record of their making, where they differ in it."""
    unknown = [name for name, record in zip(names, records, strict=True) if not record]
    note = "Of the version, the URDF and all config keys, these differ." * bool(differing)
    if not differing and len(names) - len(unknown) > 1:
        note = "The version, the URDF and all config keys are the same."
    if unknown:
        note += f" They are not recorded for {', '.join(unknown)}."
    rows = [[item, *values] for item, values in differing]
    return section("What differs", note, table(["", *names], rows) if rows else "", kind="wide")


def load_plotting() -> None:
    """Import matplotlib, which takes longer than all other imports together."""
    logging.getLogger("matplotlib").setLevel(logging.ERROR)  # it logs about its font cache
    importlib.import_module("inekf_ros.offline.report.pictures")


def _source_line(run: Run) -> Html:
    source = f"{run.folder}, from {run.source}" if run.name else run.source
    extent = f" · {run.duration:.1f} s · {run.samples:,} estimates"
    return tag("p", tag("b", run.titled(source)), extent)


def _headline(run: Run, assessment: Assessment) -> Html:
    kind = f"assessment {assessment.level.name.lower()}" + " wide" * (not run.name)
    return section(run.titled(assessment.headline), assessment.explanation, kind=kind)


def _findings(run: Run, assessment: Assessment) -> Html:
    notes = [
        tag("div", code and tag("code", f"[{code}] "), text, kind=f"note {level.name.lower()}")
        for level, code, text in assessment.notes
    ]
    all_clear = "" if notes else "None: no check found a fault in the data."
    return section(run.titled("Findings"), all_clear, *notes, kind="" if run.name else "wide")


def _checks(assessments: Mapping[Run, Assessment]) -> Html:
    def cell(value: str, level: Level) -> str:
        return tag("mark", f"{value} !", kind=level.name.lower()) if level else value

    cells = {
        run: {check.label: cell(check.value, check.level) for check in assessment.checks}
        for run, assessment in assessments.items()
    }
    note, kind = "A value beyond its limit is marked with !", "wide" * (len(assessments) > 1)
    return section("Checks", note, _side_by_side(cells), kind=kind)


def _result(runs: Sequence[Run]) -> Html:
    cells: dict[Run, dict[str, str]] = {run: {} for run in runs}
    for run, figures in cells.items():
        for errors, suffix in (run.errors, ""), (run.smoothed_errors, ", smoothed"):
            for key in _ERRORS:
                if math.isfinite(errors.get(key, math.nan)):
                    label, pattern = FIGURES[key]
                    figures[label + suffix] = pattern.format(errors[key])
        figures |= run.drift_rows
        figures["Final position (m)"] = "{:.3f}, {:.3f}, {:.3f}".format(*run.poses.position[-1])
    note = "Give --truth to see the errors against ground truth, or --loop or --level without it."
    if any(run.errors for run in runs):
        note = (
            "Measured on the longest segment, without its first second. ATE is after a "
            "least-squares alignment in yaw and translation. For the final errors and the plots, "
            "the trajectories are aligned at their start."
        )
    return section("Result", note, _side_by_side(cells), kind="wide" * (len(runs) > 1))


def _truth_alignment(run: Run) -> Html:
    note = (
        "Fitted from short relative motions, and applied to the truth before the errors were "
        "computed. Each value has its standard deviation."
    )
    return section(run.titled("Truth alignment"), note, table((), run.truth_alignment))


def _pictures(runs: Sequence[Run]) -> Iterator[Html]:
    load_plotting()
    from inekf_ros.offline.report.pictures import pictures

    return (section(title, note, image(title, svg)) for title, note, svg in pictures(runs))


def _segments(run: Run) -> Html:
    rows = [
        (f"{start:.3f}", f"{duration:.3f}", f"{samples:.0f}")
        for start, duration, samples in run.segments[:_MAX_SEGMENTS_LISTED]
    ]
    note = (
        "Each segment restarts odom. The plots show them one after another, and summary.json "
        "lists all."
    )
    listing = table(("first stamp (s)", "duration (s)", "estimates"), rows)
    return section(run.titled("Segments"), note, listing)


def _health(runs: Sequence[Run]) -> Html:
    cells = {run: {k: f"{round(v, 4):.10g}" for k, v in run.health.items()} for run in runs}
    summary = tag("summary", "Health: rates, drops, gaps and rejections")
    return tag("section", tag("details", summary, _side_by_side(cells)), kind="wide")


def _provenance(record: Provenance) -> Html:
    summary = tag("summary", "What made these results: version, URDF and config")
    return tag("section", tag("details", summary, table((), items(record))), kind="wide")


def _next_step(run: Run, assessment: Assessment) -> Html:
    reason, command = next_step(run, assessment)
    return section(run.titled("Next step"), reason, tag("code", command), kind="wide")


def _side_by_side(cells: Mapping[Run, Mapping[str, str]]) -> Html:
    labels = dict.fromkeys(label for column in cells.values() for label in column)
    rows = ([label, *(column.get(label, "–") for column in cells.values())] for label in labels)
    return table(["", *(run.name for run in cells)], rows)
