"""index.html and index.csv, which list the results of many bags."""

import csv
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path

from inekf_ros.offline.ownership import add_checksums, checksummed_files
from inekf_ros.offline.report.markup import Html, document, link, listing, section, tag
from inekf_ros.offline.report.overview import FAILED, FIGURES, MAIN_FIGURES, Overview
from inekf_ros.offline.staging import staged
from inekf_ros.offline.text import printable

INDEX_FILES = _PAGE, _TABLE = "index.html", "index.csv"
COLUMNS = "name", "bag", "verdict", *FIGURES, "findings", "failed_checks", "error"
_VERDICTS = {"ok": "with no fault", "warning": "with a warning", "fault": "with a fault"}


def write_index(out: Path, rows: Sequence[Overview], inputs: Iterable[Path | str | None]) -> None:
    with staged(out, INDEX_FILES, partial(checksummed_files, out / _PAGE, "replay"), inputs) as new:
        with (new / _TABLE).open("w", encoding="utf-8", newline="") as file:
            file.write(",".join(COLUMNS) + "\n")
            writer = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
            writer.writerows(map(_csv_row, rows))
        (new / _PAGE).write_text(_page(rows), "utf-8")
        add_checksums(new / _PAGE, "replay", [_TABLE])


def listed_errors(folder: Path) -> dict[str, str]:
    """The cause of each failure in the folder's index, by the `spreadsheet_text` of its name."""
    with (
        suppress(OSError, ValueError, KeyError, csv.Error),
        (folder / _TABLE).open(encoding="utf-8-sig", newline="") as file,
    ):
        return {row["name"]: row["error"] for row in csv.DictReader(file) if row["error"]}
    return {}


def spreadsheet_text(text: str) -> str:
    """``text`` on one line, after an apostrophe if a spreadsheet would run it as a formula."""
    return "'" * text.lstrip().startswith(("=", "+", "-", "@")) + printable(text)


def _csv_row(row: Overview) -> list[str | float]:
    figures = (round(row.figures[key], 6) if key in row.figures else "" for key in FIGURES)
    notes = " ".join(row.codes), "; ".join(row.failed_checks), " ".join(row.error.splitlines())
    cells = row.name, row.source, row.verdict, *figures, *notes
    return [spreadsheet_text(cell) if isinstance(cell, str) else cell for cell in cells]


def _page(rows: Sequence[Overview]) -> str:
    counts = Counter(row.verdict for row in rows)
    kinds = _VERDICTS | {FAILED: FAILED}
    duration, distance = (sum(r.figures.get(k, 0) for r in rows) for k in MAIN_FIGURES[:2])
    totals = ", ".join(f"{counts[kind]} {words}" for kind, words in kinds.items() if counts[kind])
    header = [
        tag("h1", "Can I trust these runs?"),
        tag(
            "p",
            tag("b", f"{len(rows)} bags: {totals}"),
            f" · {duration:,.0f} s · {distance:,.1f} m",
        ),
    ]
    keys = [k for k in MAIN_FIGURES if k in MAIN_FIGURES[:2] or any(k in r.figures for r in rows)]
    table = listing(
        ["Bag", "Verdict", *(FIGURES[key][0] for key in keys), "Findings, or cause of failure"],
        ([_name(r), r.verdict_cell(), *map(r.figure, keys), r.findings_cell()] for r in rows),
    )
    note = f"Each name leads to that bag's results. {_TABLE} has the same rows, with all errors."
    return document(f"inekf: {len(rows)} bags", header, [section("Bags", note, table, kind="wide")])


def _name(row: Overview) -> Html:
    target = f"{row.name}/{'report.html' if row.has_report else 'summary.json'}"
    name = tag("b", row.name if row.error else link(target, row.name))
    return tag("div", name, tag("small", row.source))
