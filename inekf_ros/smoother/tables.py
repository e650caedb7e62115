"""NamedTuples of arrays that have one row for each sample or keyframe, used as tables."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np

Table = TypeVar("Table", bound=tuple[Any, ...])


def select(table: Table, rows: slice | np.ndarray) -> Table:
    return type(table)(*(column[rows] for column in table))


def copy_first(table: Table, rows: int) -> Table:
    return type(table)(*(column[:rows].copy() for column in table))


def concatenate(tables: Sequence[Table]) -> Table:
    return type(tables[0])(*map(np.concatenate, zip(*tables, strict=True)))


def runs(labels: np.ndarray) -> list[slice]:
    """The stretches of rows in which a label stays the same."""
    starts = np.flatnonzero(np.diff(labels)) + 1
    return [slice(*span) for span in pairwise([0, *starts.tolist(), len(labels)])]
