"""trace.csv: the legs' NIS, foot slip and the inputs' timing, at 10 Hz."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from inekf_ros.estimator.estimate import Estimates
from inekf_ros.offline.formats import TRACE_COLUMNS
from inekf_ros.offline.text import csv_header

_PERIOD_NS = 100_000_000  # one row of trace.csv
# The columns of the rows that are kept.
_SEGMENT, _TICK, _STAMP, _TIMING, _SUMS = 0, 1, 2, slice(3, 6), slice(6, None)


class Trace:
    """Keeps each column's maximum in each period. For a running sum, that is its last value."""

    def __init__(self, feet: Sequence[str]) -> None:
        self._feet = feet
        self._parts: list[np.ndarray] = []
        self._last = -1, 0  # the segment and timestamp of the last estimate

    def add(self, estimates: Estimates, segment: int) -> None:
        stamps = estimates.stamp_ns
        before = self._last[1] if segment == self._last[0] else stamps[0]
        self._last = segment, stamps[-1]
        keys = np.full(len(stamps), segment), stamps // _PERIOD_NS
        timing = np.diff(stamps, prepend=before) / 1e9, estimates.ages
        sums = estimates.innovations, estimates.slipped
        self._parts.append(_period_maxima(np.column_stack([*keys, stamps / 1e9, *timing, *sums])))

    def write(self, path: Path) -> None:
        rows = _period_maxima(np.vstack(self._parts))
        nis_sum, degrees_of_freedom, *slips = np.diff(rows[:, _SUMS], axis=0, prepend=0).clip(0).T
        nis = nis_sum / np.where(degrees_of_freedom, degrees_of_freedom, np.nan)
        table = np.column_stack([rows[:, [_STAMP, _SEGMENT]], rows[:, _TIMING], nis, *slips])
        with path.open("wb") as file:
            file.write(csv_header([*TRACE_COLUMNS, *(f"slip_{foot}" for foot in self._feet)]))
            np.savetxt(file, table, ["%.6f", "%d"] + ["%.6g"] * (table.shape[1] - 2), ",")


def _period_maxima(rows: np.ndarray) -> np.ndarray:
    begins = np.diff(rows[:, [_SEGMENT, _TICK]], axis=0, prepend=np.nan).any(axis=1)
    return np.fmax.reduceat(rows, np.flatnonzero(begins))
