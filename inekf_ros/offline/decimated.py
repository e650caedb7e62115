"""Keep an evenly decimated copy of a stream of any length, in bounded memory."""

import numpy as np


class Decimated:
    """Keeps the first row, the last, and every n-th, doubling n whenever there are too many."""

    def __init__(self, max_rows: int) -> None:
        self._max_rows = max_rows
        self._parts: list[np.ndarray] = []
        self._last = np.empty(0)
        self.count = 0  # of all rows added
        self.stride = 1

    def add(self, rows: np.ndarray) -> None:
        self._parts.append(rows[-self.count % self.stride :: self.stride].copy())
        self._last = rows[-1:].copy()
        self.count += len(rows)
        while self.count > self._max_rows * self.stride:
            self._parts = [np.concatenate(self._parts)[::2].copy()]
            self.stride *= 2

    def rows(self) -> np.ndarray:
        last_is_kept = (self.count - 1) % self.stride == 0
        return np.concatenate(self._parts if last_is_kept else [*self._parts, self._last])
