"""Keeps outliers out, and notices when it is the filter that is wrong."""

import numpy as np

from inekf_ros.core.dense import CHI2_GATE, GATE_INFLATION, DenseMeasurement, covariance, innovation
from inekf_ros.core.state import State

_LEAST_MISSES, _SETTLED = 3, 10


def surprise(state: State, seen: DenseMeasurement) -> float:
    z = innovation(state, seen)
    return z @ np.linalg.solve(GATE_INFLATION * seen.H @ covariance(state) @ seen.H.T + seen.N, z)


def is_plausible(surprise: float, seen: DenseMeasurement) -> bool:
    return surprise < CHI2_GATE[len(seen.residual)]


class Gate:
    """Counts. A sensor that has been refused for ``patience`` seconds on end is right.

    So is one that outvotes the few measurements that the filter has so far gone by.
    """

    def __init__(self, patience: float) -> None:
        self.patience = patience
        self.used = self.rejected = self.recoveries = 0
        self.restart()

    def restart(self) -> None:
        self._hits = self._misses = self._refused_since_ns = 0

    def hit(self) -> None:
        self.used += 1
        self._hits += 1
        self._misses = 0

    def miss(self, stamp_ns: int) -> bool:
        """Whether the gate has locked the sensor out, which must then take its way back."""
        if not self._misses:
            self._refused_since_ns = stamp_ns
        self._misses += 1
        outvoted = self._hits < min(self._misses, _SETTLED)
        outlasted = (stamp_ns - self._refused_since_ns) * 1e-9 >= self.patience
        if self._misses < _LEAST_MISSES or not (outvoted or outlasted):
            self.rejected += 1
            return False
        self.recoveries += not outvoted
        self.restart()
        return True
