"""Plays the tape with a pause at each aiding measurement, and rewinds it for one that is late.

A measurement is applied when the filter first reaches its stamp. If that is past, the estimator
goes back to a checkpoint and plays all since then again, so it ends as it would have on time.
"""

from bisect import bisect_right, insort
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from inekf_ros.estimator.aided.checkpoint import Saver, changing_parts
from inekf_ros.estimator.aided.updates import Aided, Measurement
from inekf_ros.estimator.memory import Memory
from inekf_ros.monitor.modes import PUBLISHING
from inekf_ros.sync import buffer
from inekf_ros.sync.queue import NEVER

LATEST_NS = 1_000_000_000  # behind the newest IMU sample
EARLIEST_NS = 2_000_000_000  # ahead of it
_CHECKPOINT_NS = 100_000_000
_MOST_MEASUREMENTS = 2000
_MOST_LOGGED = 64 * buffer.LENGTH  # joints may go on while the IMU, and with it time, stands still


class _Checkpoint(NamedTuple):
    applied_ns: int  # all measurements up to this stamp are in it
    row: int  # of the log
    saved: Any


class Timeline:
    def __init__(self, memory: Memory, play: Callable[[int], int], aided: Aided) -> None:
        self._m, self._play, self._aided = memory, play, aided
        self._saver = Saver([*changing_parts(memory), *aided.parts()])
        self._published = Saver([memory.output.last])
        self._log = np.zeros(
            (4 * buffer.LENGTH, memory.buffer.rows.shape[1])
        )  # the tape, as it was played
        self._end = self._row = self._segment = 0
        self._measurements: list[Measurement] = []  # by stamp
        self._checkpoints: list[_Checkpoint] = []
        self._applied_ns = NEVER
        self._withholds = aided.has_only_camera
        self.odom_in_map = np.zeros((len(memory.output.rows), 7))  # for each row of `Memory.out`

    def process(self, samples: int) -> int:
        """As `process.process`."""
        m, count = self._m, 0
        self._append(m.buffer.rows[:samples])
        done: list[np.ndarray] = []
        while self._row < self._end:
            rows = m.output.rows[: self._play_to_pause()]
            if self._withholds:
                rows, m.output.last.continues = rows[:0], False
            self._aided.finish_rows(rows, self.odom_in_map[count : count + len(rows)])
            count += len(rows)
            self._pause()
            if done or self._row < self._end:
                done.append(rows.copy())
        if done:
            m.output.rows[:count] = np.concatenate(done)
        return count

    def add(self, measurement: Measurement) -> bool:
        """False if its stamp is out of reach. The tape must have been played."""
        stamp_ns, now_ns = measurement.stamp_ns, self._m.sync.clock.now_ns
        if now_ns != NEVER and not -LATEST_NS <= stamp_ns - now_ns <= EARLIEST_NS:
            return False
        earlier = [point for point in self._checkpoints if point.applied_ns < stamp_ns]
        if self._checkpoints and not earlier:
            return False
        insort(self._measurements, measurement, key=lambda m: (m.stamp_ns, m.sensor.name))
        del self._measurements[:-_MOST_MEASUREMENTS]
        if earlier and stamp_ns <= self._m.segment.filter_ns:
            self._checkpoints = earlier
            self._rewind(earlier[-1])
        else:
            self._plan_pause()
        return True

    def _rewind(self, point: _Checkpoint) -> None:
        """What has been published stays so: later rows carry on from it without a jump."""
        published = self._published.save()
        self._saver.restore(point.saved)
        self._applied_ns, self._row = point.applied_ns, point.row
        self._plan_pause()
        self._pause()
        while self._row < self._end:
            self._play_to_pause()
            self._pause()
        self._published.restore(published)

    def _play_to_pause(self) -> int:
        m = self._m
        samples = min(self._end - self._row, buffer.LENGTH)
        m.buffer.rows[:samples] = self._log[self._row : self._row + samples]
        m.pause.processed = samples
        rows = self._play(samples)
        self._row += int(m.pause.processed)
        return rows

    def _pause(self) -> None:
        segment = self._m.segment
        if segment.index != self._segment:
            self._restart()
        if segment.phase != PUBLISHING or segment.filter_ns < self._m.pause.at_ns:
            return
        if not self._checkpoints:
            self._save()
        since_ns, self._applied_ns = self._applied_ns, int(segment.filter_ns)
        due = slice(self._first_after(since_ns), self._first_after(self._applied_ns))
        for measurement in self._measurements[due]:
            self._aided.apply(measurement)
        self._aided.pass_time(since_ns, self._applied_ns)
        self._withholds = self._withholds and self._aided.await_camera()
        self._save()
        self._forget(int(self._m.sync.clock.now_ns) - LATEST_NS)
        self._plan_pause()

    def _plan_pause(self) -> None:
        if self._applied_ns != NEVER:
            first = self._first_after(self._applied_ns)
            stamps = [measurement.stamp_ns for measurement in self._measurements[first : first + 1]]
            self._m.pause.at_ns = min([self._applied_ns + _CHECKPOINT_NS, *stamps])

    def _first_after(self, stamp_ns: int) -> int:
        return bisect_right(self._measurements, stamp_ns, key=lambda m: m.stamp_ns)

    def _save(self) -> None:
        self._checkpoints.append(_Checkpoint(self._applied_ns, self._row, self._saver.save()))

    def _forget(self, before_ns: int) -> None:
        points = self._checkpoints
        while len(points) > 1 and points[1].applied_ns < before_ns:
            del points[0]
        del self._measurements[: self._first_after(points[0].applied_ns)]

    def _restart(self) -> None:
        self._segment, self._applied_ns = int(self._m.segment.index), NEVER
        self._checkpoints, self._measurements = [], []
        self._m.pause.at_ns = NEVER
        self._aided.restart()
        self._withholds = self._aided.has_only_camera

    def _append(self, rows: np.ndarray) -> None:
        if self._end + len(rows) > len(self._log):
            points = [point for point in self._checkpoints if self._end - point.row < _MOST_LOGGED]
            if self._checkpoints and not points:
                self._checkpoints = []
                self._applied_ns = int(self._m.segment.filter_ns)
                self._save()
                points = self._checkpoints
            first = points[0].row if points else self._end
            kept = self._log[first : self._end]
            self._log = np.concatenate(
                [kept, np.zeros((len(kept) + 4 * buffer.LENGTH, rows.shape[1]))]
            )
            self._checkpoints = [point._replace(row=point.row - first) for point in points]
            self._end = self._row = len(kept)
        self._log[self._end : self._end + len(rows)] = rows
        self._end += len(rows)
