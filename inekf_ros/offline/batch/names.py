"""Give each bag a folder name of its own."""

import os
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import count
from pathlib import Path

_SUFFIX = re.compile(r"(?<=[^.])\.(mcap|db3|bag)(\.zstd|\.active)?$")
_MAX_NAME_BYTES = 200  # file systems allow 255, and a number may follow


def folder_names(bags: Sequence[Path], taken: Iterable[str] = ()) -> list[str]:
    """Each bag's own name, without its extension. None of the names is in ``taken``.

    Bags with the same name get the nearest folder that tells them apart as a prefix, so
    monday/logs/walk and tuesday/logs/walk become monday-walk and tuesday-walk. What still collides
    is numbered in the order of the paths, so the order of ``bags`` does not matter.
    """
    paths = [Path(os.path.abspath(bag)) for bag in bags]
    paths = [path.parent if path.name == "metadata.yaml" else path for path in paths]
    stems = [path.name if os.path.isdir(path) else _SUFFIX.sub("", path.name) for path in paths]
    namesakes: dict[str, set[Path]] = {}
    for path, stem in zip(paths, stems, strict=True):
        namesakes.setdefault(_folded(stem), set()).add(path.parent)
    prefixes = {stem: _distinguishing_names(folders) for stem, folders in namesakes.items()}
    wanted = [
        _shortened("-".join([*prefixes[_folded(stem)][path.parent], stem or "bag"]))
        for path, stem in zip(paths, stems, strict=True)
    ]
    return _numbered(wanted, paths, {*map(_folded, taken)})


def _distinguishing_names(folders: set[Path]) -> dict[Path, list[str]]:
    """For each folder, the last parts of its path that tell it from the others."""
    chosen: dict[Path, list[str]] = {folder: [] for folder in folders}
    for level in range(1, max(len(folder.parts) for folder in folders)):
        parts = {folder: list(folder.parts[1:][-level:][:1]) for folder in folders}
        longer = {folder: parts[folder] + chosen[folder] for folder in folders}
        if len({*map(tuple, longer.values())}) > len({*map(tuple, chosen.values())}):
            chosen = longer
    return chosen


def _numbered(wanted: list[str], paths: list[Path], taken: set[str]) -> list[str]:
    names, demand = list(wanted), Counter(map(_folded, wanted))
    for index in sorted(range(len(paths)), key=paths.__getitem__):
        if _folded(names[index]) in taken:
            numbered = (f"{wanted[index]}-{number}" for number in count(2))
            free = (name for name in numbered if _folded(name) not in taken)
            names[index] = next(name for name in free if _folded(name) not in demand)
        taken.add(_folded(names[index]))
    return names


def _shortened(name: str) -> str:
    while len(os.fsencode(name)) > _MAX_NAME_BYTES:
        name = name[1:]
    return name


def _folded(name: str) -> str:
    """As the file systems of macOS and Windows compare names."""
    return unicodedata.normalize("NFC", name).casefold()
