"""The time since an event that may not have happened."""

import math


class Stopwatch:
    """It reads the data's timestamps, never a clock."""

    def __init__(self) -> None:
        self.is_started, self._start_ns = False, 0

    def start(self, stamp_ns: int) -> None:
        self.is_started, self._start_ns = True, stamp_ns

    def elapsed_ns(self, stamp_ns: int) -> float:
        """Since the latest `start`, or infinity if there has been none."""
        return stamp_ns - self._start_ns if self.is_started else math.inf
