"""`inekf compare`: any number of results on one page, or folders of many bags, bag by bag."""

import os
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from string import ascii_uppercase

from inekf_ros.errors import InekfError
from inekf_ros.offline.ownership import add_checksums, checksummed_files, is_older_page
from inekf_ros.offline.provenance import Provenance, differences
from inekf_ros.offline.report.index import listed_errors, spreadsheet_text
from inekf_ros.offline.report.markup import Html, document, image, listing, section, tag
from inekf_ros.offline.report.overview import FIGURES, MAIN_FIGURES, Overview
from inekf_ros.offline.report.page import differences_section, load_plotting, render
from inekf_ros.offline.report.run import Run
from inekf_ros.offline.staging import staged
from inekf_ros.offline.text import printable

_MAX_PLOTS = 40  # of the bags' paths; each takes up to 100 kB
_NO_RESULT = "This folder has no result for it."
_Results = dict[str, Path | str]  # by bag: its output folder, or the cause of its failure


def compare(folders: Sequence[Path], out: Path) -> str:
    """Write the page ``out``, and return the text for the terminal.

    Raises `InekfError` if a folder is unreadable, or if ``out`` exists and is not an HTML file.
    """
    if out.exists() and out.suffix.lower() not in (".html", ".htm"):
        raise InekfError(f"{out} exists and is not an HTML file. Name a file such as compare.html.")
    labels, batches = [*map(_label, range(len(folders)))], [*map(_results_in, folders)]
    if all(batches):
        page, differing = _bag_by_bag(folders, labels, batches)
    else:
        singles = (f for f, batch in zip(folders, batches, strict=True) if not batch)
        runs = [Run(f, name * (len(folders) > 1)) for f, name in zip(singles, labels, strict=False)]
        if len(runs) < len(folders):
            batch = next(f for f, results in zip(folders, batches, strict=True) if results)
            raise InekfError(
                f"{batch} holds the results of many bags, and {runs[0].folder} those of one. "
                f"Name folders of one kind, such as one of those in {batch}."
            )
        page, differing = render(runs), list(differences([run.provenance for run in runs]))

    def own() -> set[str]:
        is_older = is_older_page(out, "Can I trust these two runs?")
        return {out.name} if is_older else checksummed_files(out, "compare")

    with staged(out.parent, [out.name], own) as stage:
        (stage / out.name).write_text(page, "utf-8")
        add_checksums(stage / out.name, "compare")
    lines = [
        f"{name} differs: " + ", ".join(map(" ".join, zip(labels, values, strict=True)))
        for name, values in differing
    ]
    return "\n".join([*map(printable, lines), f"Wrote {out}"])


def _label(index: int) -> str:
    """A to Z, then AA, as a spreadsheet names its columns."""
    higher, letter = divmod(index, len(ascii_uppercase))
    return (_label(higher - 1) if higher else "") + ascii_uppercase[letter]


def _results_in(folder: Path) -> _Results:
    """Empty unless it is a folder of many bags. A failed bag's earlier results are left out."""
    errors = listed_errors(folder)
    if (folder / "summary.json").exists() and not (folder / "index.csv").exists():
        return {}
    found = (path.parent for path in sorted(folder.glob("*/summary.json")))
    results: _Results = {
        path.name: errors.pop(spreadsheet_text(path.name), path)
        for path in found
        if not path.name.startswith(".inekf-")
    }
    return results | errors


def _bag_by_bag(
    folders: Sequence[Path], labels: Sequence[str], batches: Sequence[_Results]
) -> tuple[str, list[tuple[str, list[str]]]]:
    """The page, and what differs between the folders for any bag."""
    rows: list[tuple[str, str, Overview]] = []
    differing: dict[str, list[dict[str, None]]] = {}
    plots: list[Html] = []
    records: list[Provenance | None] = [None] * len(folders)
    for name in sorted({name for batch in batches for name in batch}):
        results = [
            _read(batch.get(name, _NO_RESULT), label)
            for batch, label in zip(batches, labels, strict=True)
        ]
        for label, result in zip(labels, results, strict=True):
            row = Overview.of(result) if isinstance(result, Run) else _without_result(name, result)
            rows.append((name * (label == labels[0]), label, row))
        made_by = [result.provenance if isinstance(result, Run) else None for result in results]
        records = [old or new for old, new in zip(records, made_by, strict=True)]
        for item, values in differences(made_by):
            seen = differing.setdefault(item, [{} for _ in folders])
            for known, value in zip(seen, values, strict=True):
                known[value] = None
        runs = [result for result in results if isinstance(result, Run)]
        if runs and len(plots) < _MAX_PLOTS:
            plots.append(_path_plot(name, runs))
    merged = [(item, [" or ".join(known) for known in seen]) for item, seen in differing.items()]
    header = [tag("h1", "These runs, bag by bag")]
    header += [tag("p", tag("b", f"{n}: {f}")) for n, f in zip(labels, folders, strict=True)]
    sections = [differences_section(labels, records, merged), _table(rows), *plots]
    return document(f"inekf: {' and '.join(map(os.fspath, folders))}", header, sections), merged


def _read(result: Path | str, label: str) -> Run | str:
    try:
        return Run(result, label) if isinstance(result, Path) else result
    except InekfError as error:
        return str(error)


def _without_result(name: str, cause: str) -> Overview:
    return Overview(
        name, "", headline="Missing." if cause == _NO_RESULT else "Failed.", error=cause
    )


def _table(rows: Sequence[tuple[str, str, Overview]]) -> Html:
    keys = [key for key in MAIN_FIGURES if any(key in row.figures for *_, row in rows)]
    cells = (
        [
            name and tag("b", name),
            tag("span", f"{label}: ", row.verdict_cell()),
            *map(row.figure, keys),
            row.findings_cell(),
        ]
        for name, label, row in rows
    )
    header = ["Bag", "Verdict", *(FIGURES[key][0] for key in keys), "Findings"]
    note = "Bags are matched by the names of their folders. Compare two of those to see all plots."
    return section("Bags", note, listing(header, cells), kind="wide")


def _path_plot(name: str, runs: Sequence[Run]) -> Html:
    load_plotting()
    from inekf_ros.offline.report import canvas, maps

    picture = image(f"Path of {printable(name)}", canvas.svg(partial(maps.path, runs=runs)))
    return section(name, "The base in odom, from above.", picture)
