"""Reads a map of known landmarks: a text file, or the PLY file that replay writes."""

import re
from pathlib import Path

import numpy as np

from inekf_ros.aiding.validation import MAX_MAGNITUDE
from inekf_ros.core.landmarks.observations import is_unique
from inekf_ros.errors import InekfError
from inekf_ros.files import read_text

_MAX_BYTES = 20_000_000  # about half a million landmarks; a larger file is probably not a map


def read_map(path: Path) -> dict[int, np.ndarray]:
    """The landmarks' positions (m) by id. Raises `InekfError` if the file is not a valid map."""
    known = _read_vertices(path) if path.suffix.lower() == ".ply" else _read_lines(path)
    if not known:
        raise InekfError(f"{path} contains no landmarks. Write lines of id, x, y and z.")
    return known


def _read_lines(path: Path) -> dict[int, np.ndarray]:
    """Each line is id, x, y and z, separated by spaces or commas. The first may be a header."""
    known: dict[int, np.ndarray] = {}
    for number, line in enumerate(read_text(path, "landmark map", _MAX_BYTES).splitlines(), 1):
        words = re.findall(r"[^\s,]+", line.partition("#")[0])
        if not words or (not known and words[0].lower() == "id"):
            continue
        try:
            id_, x, y, z = int(words[0]), *map(float, words[1:])
            is_valid = id_ not in known and all(abs(value) < MAX_MAGNITUDE for value in (x, y, z))
        except ValueError:
            is_valid = False
        if not is_valid:
            raise InekfError(f"{path}, line {number}: write a unique integer id, then x, y and z.")
        known[id_] = np.array([x, y, z])
    return known


def _read_vertices(path: Path) -> dict[int, np.ndarray]:
    from inekf_ros.perception.ply import read_ply

    cloud = read_ply(path)
    if cloud.keys() >= {"id", "x", "y", "z"}:
        ids, points = cloud["id"], np.column_stack([cloud[axis] for axis in "xyz"]).astype(float)
        if (is_unique(ids) & (ids == ids.round())).all() and (np.abs(points) < MAX_MAGNITUDE).all():
            return dict(zip(map(int, ids.tolist()), points, strict=True))
    raise InekfError(
        f"{path}: each vertex needs a unique integer id, and x, y and z. "
        "The landmarks.ply of a replay has them."
    )
