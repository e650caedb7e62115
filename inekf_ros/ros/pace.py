"""Keeps latency bounded on a computer that cannot keep up, by using one sample in several."""

import math
from collections.abc import Callable
from itertools import chain

from inekf_ros.errors import Finding
from inekf_ros.kernels.jit import COMPILED
from inekf_ros.ros.inbox import Message

_LONG_ROUND, _LONG_ROUND_WHEN_WARY = 0.15, 0.04  # s
_LONGEST_STALL = 1.0 if COMPILED else 0.35  # s
_WARY_FOR, _CALM_FOR = 30.0, 1.0  # s
_LARGEST_STRIDE = 64
# Compiled, publishing is the main cost: up to this stride, the filter still sees every sample.
_LARGEST_OUTPUT_STRIDE = 8 if COMPILED else 1
_OVERLOAD = Finding(
    "overload",
    "This computer cannot keep up with the IMU, so samples are skipped to stay current. "
    f"{'Free a core' if COMPILED else 'Install numba (pip install numba)'}, "
    "or lower the IMU's rate.",
)


class Pace:
    """A round handles all that arrived during the last, so rounds grow when the node is behind.

    After a mere stall they shrink, and nothing is skipped.
    """

    def __init__(self, imu_topic: str, warn: Callable[[Finding], None]) -> None:
        self._imu_topic, self._warn = imu_topic, warn
        self._stride = self._input_stride = self._output_stride = 1
        self._last_round = self._wary_until = self._calm_since = 0.0
        self._inputs = self._outputs = self.skipped = 0
        self._since_imu: dict[str, list[Message]] = {}
        self._newest: dict[str, list[Message]] = {}

    def note_round(self, start: float, end: float) -> None:
        duration, last = end - start, self._last_round
        self._last_round = duration
        long = _LONG_ROUND_WHEN_WARY if end < self._wary_until else _LONG_ROUND
        is_growing = duration > max(long, 0.8 * last) and last > long / 4
        if is_growing or duration > _LONGEST_STALL:
            self._warn(_OVERLOAD)
            self._wary_until = end + _WARY_FOR
            growth = min(duration / last, 4) if is_growing else 1
            # Enough to stop the growth, and to clear what has piled up in one short round.
            self._set_stride(math.ceil(self._stride * max(1.5 * growth, duration / 0.1)), end)
        elif self._stride > 1 and end - self._calm_since > _CALM_FOR:
            self._set_stride(self._stride * 3 // 4, end)

    def thin_inputs(self, messages: list[Message]) -> list[Message]:
        """With each IMU sample that is kept goes the newest of every other topic.

        That is all it sent within one IMU interval, since joints may be split over messages.
        """
        if self._input_stride == 1 and not (self._newest or self._since_imu):
            return messages
        kept: list[Message] = []
        for message in messages:
            if message[1] != self._imu_topic:
                self._since_imu.setdefault(message[1], []).append(message)
                continue
            self._newest |= self._since_imu
            self._since_imu, self._inputs = {}, self._inputs + 1
            if self._inputs % self._input_stride:
                self.skipped += 1
            else:
                kept += [*sorted(chain(*self._newest.values())), message]
                self._newest = {}
        for waiting in self._since_imu.values():
            del waiting[:-100]  # the IMU may have stopped
        return kept

    def thin_outputs(self, rows: range) -> range:
        if self._output_stride == 1:
            return rows
        kept = rows[-self._outputs % self._output_stride :: self._output_stride]
        self._outputs += len(rows)
        self.skipped += len(rows) - len(kept)
        return kept

    def _set_stride(self, stride: int, now: float) -> None:
        self._stride, self._calm_since = min(stride, _LARGEST_STRIDE), now
        self._input_stride = math.ceil(self._stride / _LARGEST_OUTPUT_STRIDE)
        self._output_stride = math.ceil(self._stride / self._input_stride)
