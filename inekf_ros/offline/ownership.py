"""Recognise the files that a command wrote, and that nobody has changed since, by checksums.

An output folder has its checksums in summary.json. Other outputs have them in a comment on the
last line of one of their files.
"""

import json
import zlib
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

_BLOCK_BYTES = 1 << 20
_MAX_RECORD_BYTES = 200_000_000  # far above any page or summary, so a wrong file is not read
_ITSELF = "."  # in a comment, the name of the text above it
_UNREADABLE = OSError, ValueError, LookupError, TypeError, AttributeError, RecursionError
# How the pages of all releases begin and end.
_PAGE_START, _PAGE_END = b'<!DOCTYPE html>\n<html lang="en"><head>', b"</main></body></html>\n"


def checksum(path: Path) -> str | None:
    """The CRC-32 of a file, or of a folder's names and files. None for anything else."""
    if path.is_symlink():
        return None
    try:
        if path.is_dir():
            return _crc([repr([(p.name, checksum(p)) for p in sorted(path.iterdir())]).encode()])
        return _crc(_blocks(path)) if path.is_file() else None
    except OSError:
        return None


def add_checksums(path: Path, command: str, companions: Iterable[str] = ()) -> None:
    """End the HTML or YAML file with the checksums of itself and of these files beside it."""
    checksums = {_ITSELF: checksum(path)} | {n: checksum(path.with_name(n)) for n in companions}
    comment = _label(command) + json.dumps(checksums).encode()
    with path.open("ab") as file:
        file.write((b"<!-- %s -->\n" if _is_page(path) else b"# %s\n") % comment)


def checksummed_files(path: Path, command: str) -> set[str]:
    """The names of those files of `add_checksums` that are unchanged."""
    with suppress(*_UNREADABLE):
        before, _, comment = _read(path).rpartition(_label(command))
        checksums = json.loads(comment.removesuffix(b" -->\n"))
        is_unchanged = checksums.pop(_ITSELF) == _crc([before[: before.rfind(b"\n") + 1]])
        return _unchanged(path.parent, checksums) | ({path.name} if is_unchanged else set())
    return set()


def is_older_page(path: Path, heading: str) -> bool:
    """Whether it is a page with this heading, from a release that wrote no checksums."""
    with suppress(*_UNREADABLE):
        page = _read(path)
        is_whole = page.startswith(_PAGE_START) and page.endswith(_PAGE_END)
        return is_whole and f"<h1>{heading}</h1>".encode() in page
    return False


def result_checksums(folder: Path, summary: dict[str, Any]) -> dict[str, str | None]:
    """For summary.json. Its own checksum covers all its other keys."""
    checksums = {name: checksum(folder / name) for name in summary["files"]}
    return checksums | {"summary.json": _summary_checksum(summary)}


def earlier_results(folder: Path) -> set[str]:
    """The names of the files in an output folder that are as the last run wrote them."""
    with suppress(*_UNREADABLE):
        summary = json.loads(_read(folder / "summary.json"))
        if "checksums" not in summary:
            return _results_without_checksums(folder, summary)
        checksums = dict(summary["checksums"])
        is_unchanged = checksums.pop("summary.json") == _summary_checksum(summary)
        return _unchanged(folder, checksums) | ({"summary.json"} if is_unchanged else set())
    return set()


def _results_without_checksums(folder: Path, summary: dict[str, Any]) -> set[str]:
    """Of an earlier release: the files that the summary implies, if they agree with it."""
    if not {"format_version", "source", "segments", "health"} <= summary.keys():
        return set()
    implied = ["summary.json", "trajectory.tum", "states.csv", "report.html"]
    implied += ["trajectory_aligned.tum"] * bool(summary["errors"])
    names = {name for name in summary.get("files", implied) if _is_plain_file(folder / name)}
    if not is_older_page(folder / "report.html", "Can I trust this run?"):
        names.discard("report.html")
    lines = {"trajectory.tum": summary["samples"], "states.csv": summary["samples"] + 1}
    return {name for name in names if name not in lines or lines[name] == _lines(folder / name)}


def _unchanged(folder: Path, checksums: dict[str, str | None]) -> set[str]:
    return {name for name, crc in checksums.items() if crc and crc == checksum(folder / name)}


def _summary_checksum(summary: dict[str, Any]) -> str:
    return _crc([json.dumps({k: v for k, v in summary.items() if k != "checksums"}).encode()])


def _label(command: str) -> bytes:
    return f"Checksums, by which `inekf {command}` recognises its own files: ".encode()


def _is_page(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(len(_PAGE_START)) == _PAGE_START


def _is_plain_file(path: Path) -> bool:
    return path.is_file() and not path.is_symlink()


def _read(path: Path) -> bytes:
    is_readable = _is_plain_file(path) and path.stat().st_size < _MAX_RECORD_BYTES
    return path.read_bytes() if is_readable else b""


def _lines(path: Path) -> int:
    return sum(block.count(b"\n") for block in _blocks(path))


def _blocks(path: Path) -> Iterator[bytes]:
    with path.open("rb") as file:
        while block := file.read(_BLOCK_BYTES):
            yield block


def _crc(blocks: Iterable[bytes]) -> str:
    crc = 0
    for block in blocks:
        crc = zlib.crc32(block, crc)
    return f"{crc:08x}"
