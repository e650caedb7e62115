"""Evidence of mistakes in the set-up, gathered at each sample. health.py puts it into words."""

from inekf_ros.kernels.records import Record


class Symptoms(Record):
    gaps: int
    longest_gap: float
    time_jumps: int
    divergences: int
