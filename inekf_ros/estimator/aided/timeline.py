"""Orders the aiding measurements among the other samples, including out-of-sequence ones.

The compiled filter processes the input buffer until it reaches the next measurement's timestamp,
and pauses there for the update. If a measurement's timestamp is already past, the estimator rewinds
to a checkpoint and reprocesses the samples since, so the result is as if it had arrived on time.
"""

from bisect import bisect_right, insort
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from inekf_ros.estimator import startup
from inekf_ros.estimator.aided.checkpoint import Checkpointer, Snapshot
from inekf_ros.estimator.aided.updates import AidingMeasurement, AidingUpdater
from inekf_ros.estimator.memory import Memory
from inekf_ros.monitor.modes import PUBLISHING
from inekf_ros.sync import buffer
from inekf_ros.sync.queue import NEVER

MAX_LATENCY_NS = 1_000_000_000  # behind the newest IMU sample; it bounds the cost of a rewind
_MAX_LEAD_NS = 2_000_000_000  # ahead of that sample; any more means a different clock
_CHECKPOINT_INTERVAL_NS = 100_000_000  # at most; a rewind reprocesses up to this much extra
_MAX_CAMERA_WAIT_NS = 4_500_000_000  # two windows of keyframes, so two attempts to initialise

# These bound the memory if the IMU stops, and the filter's time with it, while other data goes on.
_MAX_MEASUREMENTS = 2000  # several seconds of all sensors at their highest rates
_MAX_HISTORY_ROWS = 64 * buffer.LENGTH  # far more samples than arrive in `MAX_LATENCY_NS`

_HISTORY_HEADROOM = 4 * buffer.LENGTH  # rows; so that the history is compacted only now and then
_NOT_REWOUND = ("settings", "buffer", "prediction", "output", "recording")  # constant or scratch


class _Checkpoint(NamedTuple):
    updated_ns: int  # it includes all measurements up to this timestamp
    row: int  # of the history: the next sample to process
    snapshot: Snapshot


class Timeline:
    def __init__(
        self, memory: Memory, process: Callable[[int], int], updater: AidingUpdater
    ) -> None:
        self._m, self.run_filter, self.updater = memory, process, updater
        rewound = [part for name, part in memory._asdict().items() if name not in _NOT_REWOUND]
        self._checkpointer = Checkpointer([*rewound, memory.recording.status, updater])
        self._last_output = Checkpointer([memory.output.last])
        # The input buffer's rows since the oldest checkpoint. Those before `_row` are processed.
        self._history = np.zeros((_HISTORY_HEADROOM, memory.buffer.rows.shape[1]))
        self._row = self._end = self._segment = 0
        self._measurements: list[AidingMeasurement] = []  # by timestamp
        self._checkpoints: list[_Checkpoint] = []
        self._updated_ns = NEVER
        self.waits_for_camera = updater.has_only_camera  # and publishes nothing until it tracks
        self.is_rewinding = False
        self.odom_in_map = np.zeros((len(memory.output.rows), 7))  # for each row of the output

    def process(self, samples: int) -> int:
        """As `process.process`, with the aiding updates."""
        output, count = self._m.output, 0
        self._extend_history(self._m.buffer.rows[:samples])
        pieces: list[np.ndarray] = []  # each run of the filter writes from the first row again
        while self._row < self._end:
            rows = output.rows[: self._process_until_pause()]
            if self.waits_for_camera:
                output.last.continues = False
            elif len(rows):
                self.updater.complete_estimates(rows, self.odom_in_map[count : count + len(rows)])
                count += len(rows)
                if pieces or self._row < self._end:
                    pieces.append(rows.copy())
            self._update_at_pause()
        if pieces:
            output.rows[:count] = np.concatenate(pieces)
        return count

    def add(self, measurement: AidingMeasurement) -> bool:
        """Returns False if it is too late or too early. The input buffer must be empty."""
        stamp_ns, now_ns = measurement.stamp_ns, self._m.sync.clock.now_ns
        if now_ns != NEVER and not -MAX_LATENCY_NS <= stamp_ns - now_ns <= _MAX_LEAD_NS:
            return False
        earlier = [point for point in self._checkpoints if point.updated_ns < stamp_ns]
        if self._checkpoints and not earlier:
            return False
        insort(self._measurements, measurement, key=lambda m: (m.stamp_ns, m.sensor.name))
        del self._measurements[:-_MAX_MEASUREMENTS]
        if earlier and stamp_ns <= self._m.segment.filter_ns:
            self._checkpoints = earlier
            self._rewind(earlier[-1])
        else:
            self._schedule_pause()
        return True

    @property
    def final_ns(self) -> int:
        """No rewind goes back beyond this time of the filter's."""
        return self._checkpoints[0].updated_ns if self._checkpoints else NEVER

    def _rewind(self, checkpoint: _Checkpoint) -> None:
        """Published estimates are not revised, and the next ones continue them without a jump."""
        last_output = self._last_output.save()
        self._m.output.last.continues = False  # the reprocessed estimates are from before it
        self._checkpointer.restore(checkpoint.snapshot)
        self._updated_ns, self._row = checkpoint.updated_ns, checkpoint.row
        self._schedule_pause()
        self._update_at_pause()
        self.is_rewinding = True
        while self._row < self._end:
            self._process_until_pause()
            self._update_at_pause()
        self.is_rewinding = False
        self._last_output.restore(last_output)

    def _process_until_pause(self) -> int:
        """Returns the number of estimates."""
        m = self._m
        samples = min(self._end - self._row, buffer.LENGTH)
        m.buffer.rows[:samples] = self._history[self._row : self._row + samples]
        m.pause.processed = samples
        estimates = self.run_filter(samples)
        self._row += int(m.pause.processed)
        return estimates

    def _update_at_pause(self) -> None:
        """If the filter is at the scheduled pause, apply what is due and save a checkpoint."""
        segment = self._m.segment
        if segment.index != self._segment:
            self._restart()
        filter_ns = int(segment.filter_ns)
        if filter_ns < self._m.pause.at_ns or segment.phase != PUBLISHING:
            return
        if not self._checkpoints:
            self._save_checkpoint()
        previous_ns, self._updated_ns = self._updated_ns, filter_ns
        due = slice(self._first_after(previous_ns), self._first_after(filter_ns))
        for measurement in self._measurements[due]:
            self.updater.update(measurement)
        self.updater.apply_constraint(previous_ns, filter_ns)
        if self.waits_for_camera:
            self.waits_for_camera = self._must_wait_for_camera()
        self._save_checkpoint()
        self._discard_before(int(self._m.sync.clock.now_ns) - MAX_LATENCY_NS)
        self._schedule_pause()

    def _must_wait_for_camera(self) -> bool:
        """Until a camera alone has initialised, the velocity is unknown. Odom is defined then."""
        m = self._m
        if self.updater.camera_is_tracking:
            startup.define_odom(m, m.state)  # which clears the status
            self.updater.report_status(self.updater.sensors.camera, int(m.segment.filter_ns))
            return False
        return m.segment.filter_ns - m.segment.began_ns < _MAX_CAMERA_WAIT_NS

    def _schedule_pause(self) -> None:
        """At the next measurement, or when a checkpoint is due. The first is due at once."""
        first = self._first_after(self._updated_ns)
        stamps = [measurement.stamp_ns for measurement in self._measurements[first : first + 1]]
        self._m.pause.at_ns = min([self._updated_ns + _CHECKPOINT_INTERVAL_NS, *stamps])

    def _first_after(self, stamp_ns: int) -> int:
        return bisect_right(self._measurements, stamp_ns, key=lambda m: m.stamp_ns)

    def _save_checkpoint(self) -> None:
        snapshot = self._checkpointer.save()
        self._checkpoints.append(_Checkpoint(self._updated_ns, self._row, snapshot))

    def _discard_before(self, stamp_ns: int) -> None:
        """Drop the checkpoints and measurements that no rewind to this timestamp needs."""
        checkpoints = self._checkpoints
        while len(checkpoints) > 1 and checkpoints[1].updated_ns < stamp_ns:
            del checkpoints[0]
        del self._measurements[: self._first_after(checkpoints[0].updated_ns)]

    def _restart(self) -> None:
        self._segment, self._updated_ns = int(self._m.segment.index), NEVER
        self._checkpoints, self._measurements = [], []
        self.updater.restart()
        self.waits_for_camera = self.updater.has_only_camera
        self._schedule_pause()

    def _extend_history(self, rows: np.ndarray) -> None:
        if self._end + len(rows) > len(self._history):
            self._compact_history()
        self._history[self._end : self._end + len(rows)] = rows
        self._end += len(rows)

    def _compact_history(self) -> None:
        """Drop the rows from before the oldest checkpoint, and make room for more."""
        had_checkpoints = bool(self._checkpoints)
        self._checkpoints = [c for c in self._checkpoints if self._end - c.row < _MAX_HISTORY_ROWS]
        if had_checkpoints and not self._checkpoints:
            self._updated_ns = int(self._m.segment.filter_ns)
            self._save_checkpoint()
        first = self._checkpoints[0].row if self._checkpoints else self._end
        kept = self._history[first : self._end]
        self._history = np.pad(kept, ((0, len(kept) + _HISTORY_HEADROOM), (0, 0)))
        self._checkpoints = [c._replace(row=c.row - first) for c in self._checkpoints]
        self._end = self._row = len(kept)
