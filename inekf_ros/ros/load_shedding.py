"""Load shedding: bound the latency on an overloaded computer by using only every n-th sample."""

import math
from collections.abc import Callable
from itertools import chain

from inekf_ros.errors import Finding
from inekf_ros.kernels.jit import COMPILED
from inekf_ros.messages.arrivals import Message

# The node is overloaded if its cycles grow beyond a limit, or if one cycle is very long.
_MAX_CYCLE = 0.15  # s
_MAX_CYCLE_AFTER_OVERLOAD = 0.04  # s; stricter, so that a recurrence is caught early
_STRICT_DURATION = 30.0  # s for which the stricter limit applies
_MAX_STALL = 1.5 if COMPILED else 0.35  # s; a stall of a second and the cycle that it interrupts

_RECOVERY_INTERVAL = 1.0  # s without overload, after which the stride is reduced
_MAX_STRIDE = 64
# With numba, publishing is the main cost. Up to this stride, the filter still gets every sample.
_MAX_OUTPUT_STRIDE = 8 if COMPILED else 1
_OVERLOAD = Finding(
    "overload",
    "This computer cannot keep up with the IMU, so samples are skipped to keep the latency low. "
    f"{'Free a core' if COMPILED else 'Install numba'}, or lower the IMU's rate.",
)


class LoadShedder:
    """Detects overload from the duration of the node's cycles, and chooses the stride.

    Each cycle handles what arrived during the previous one, so the cycles grow when the node falls
    behind. After a single stall they shrink again, and nothing is skipped.
    """

    def __init__(self, imu_topic: str, warn: Callable[[Finding], None]) -> None:
        self._imu_topic, self._warn = imu_topic, warn
        self._stride = self._input_stride = self.output_stride = 1
        self._last_cycle = self._strict_until = self._stride_set_at = 0.0
        self._inputs = self._outputs = self.skipped = 0
        self._since_imu: dict[str, list[Message]] = {}
        self._newest: dict[str, list[Message]] = {}

    @property
    def is_shedding(self) -> bool:
        return self._stride > 1

    def note_cycle(self, start: float, end: float) -> None:
        duration, last = end - start, self._last_cycle
        self._last_cycle = duration
        limit = _MAX_CYCLE_AFTER_OVERLOAD if end < self._strict_until else _MAX_CYCLE
        is_growing = duration > max(limit, 0.8 * last) and last > limit / 4
        if is_growing or duration > _MAX_STALL:
            self._warn(_OVERLOAD)
            self._strict_until = end + _STRICT_DURATION
            growth = min(duration / last, 4) if is_growing else 1
            # Skip enough to stop the growth, and to clear the backlog in one short cycle.
            self._set_stride(math.ceil(self._stride * max(1.5 * growth, duration / 0.1)), end)
        elif self._stride > 1 and end - self._stride_set_at > _RECOVERY_INTERVAL:
            self._set_stride(self._stride * 3 // 4, end)

    def decimate_inputs(self, messages: list[Message]) -> list[Message]:
        """Keep every n-th IMU sample, each with the newest messages of every other topic.

        Those are all that a topic sent in one IMU interval, since joints may be split over
        messages.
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

    def decimate_outputs(self, rows: range) -> range:
        if self.output_stride == 1:
            return rows
        kept = rows[-self._outputs % self.output_stride :: self.output_stride]
        self._outputs += len(rows)
        self.skipped += len(rows) - len(kept)
        return kept

    def _set_stride(self, stride: int, now: float) -> None:
        self._stride, self._stride_set_at = min(stride, _MAX_STRIDE), now
        self._input_stride = math.ceil(self._stride / _MAX_OUTPUT_STRIDE)
        self.output_stride = math.ceil(self._stride / self._input_stride)
