"""Files of landmarks by id, as a user writes them or as replay does."""

import re
from pathlib import Path

import numpy as np

from inekf_ros.aiding.readings import ABSURD
from inekf_ros.core.sightings import named_once
from inekf_ros.errors import InekfError
from inekf_ros.files import read_text

_MOST_BYTES = 20_000_000


def read_map(path: Path) -> dict[int, np.ndarray]:
    known = _read_vertices(path) if path.suffix.lower() == ".ply" else _read_lines(path)
    if not known:
        raise InekfError(f"{path} holds no landmark. Write lines of id, x, y and z.")
    return known


def _read_lines(path: Path) -> dict[int, np.ndarray]:
    """Of id, x, y and z, apart by spaces or commas. The first may name the columns."""
    known: dict[int, np.ndarray] = {}
    for number, line in enumerate(read_text(path, "landmark map", _MOST_BYTES).splitlines(), 1):
        words = re.findall(r"[^\s,]+", line.partition("#")[0])
        if not words or (not known and words[0].lower() == "id"):
            continue
        try:
            name, x, y, z = int(words[0]), *map(float, words[1:])
            is_sound = name not in known and all(abs(value) < ABSURD for value in (x, y, z))
        except ValueError:
            is_sound = False
        if not is_sound:
            raise InekfError(
                f"{path}, line {number}: write a whole id that no other line has, then x, y and z."
            )
        known[name] = np.array([x, y, z])
    return known


def _read_vertices(path: Path) -> dict[int, np.ndarray]:
    from inekf_ros.perception.ply import read_ply

    cloud = read_ply(path)
    if cloud.keys() >= {"id", "x", "y", "z"}:
        ids, points = cloud["id"], np.column_stack([cloud[axis] for axis in "xyz"]).astype(float)
        if (named_once(ids) & (ids == ids.round())).all() and (np.abs(points) < ABSURD).all():
            return dict(zip(map(int, ids.tolist()), points, strict=True))
    raise InekfError(
        f"{path}: each vertex needs a whole id that no other has, and x, y and z. "
        "The landmarks.ply of a replay has them."
    )
