"""Empties the filter's buffers of samples and keyframes into temporary files."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from inekf_ros.estimator import estimate as column
from inekf_ros.estimator.memory import Memory
from inekf_ros.estimator.recording_buffers import Keyframes, Samples
from inekf_ros.smoother import tables
from inekf_ros.smoother.backward import CondensedBatch, condense
from inekf_ros.smoother.keyframes import (
    FilteredKeyframes,
    MapPlacement,
    filtered_keyframes,
    map_placement,
    selection_matrix,
)
from inekf_ros.smoother.spill import SpilledList
from inekf_ros.sync.queue import NEVER

if TYPE_CHECKING:
    from inekf_ros.estimator.aided.timeline import Timeline

_KEYFRAME_INTERVAL_NS = 39_000_000  # half of this changes the errors by under 1%, or 2% at 50 Hz
_LARGE_STATE = 90  # rows; beyond this, the interval grows with the size of P, to bound the time
_LONGEST_INTERVAL_NS = 200_000_000  # over which the IMU alone still interpolates to a millimetre
_BATCH_BYTES = 4 << 20  # of keyframes that are condensed at once
_SMALLEST_BATCH = 16  # keyframes; each batch stores two full matrices
_SAMPLES_PER_CHUNK = 4096  # amortises NumPy's overhead


class SampleChunk(NamedTuple):
    """The `Samples`, and what the smoother keeps of the estimates, mostly in single precision."""

    stamp_and_segment: np.ndarray
    sampled_ns: np.ndarray
    imu: np.ndarray
    R_imu_base: np.ndarray
    t_imu_base: np.ndarray
    linear_velocity: np.ndarray
    angular_velocity: np.ndarray
    last_columns: np.ndarray  # from `column.INNOVATIONS` on


class Batch(NamedTuple):
    keyframes: FilteredKeyframes
    condensed: CondensedBatch


class _Collected(NamedTuple):
    total: int  # of the keyframes so far, with these
    keyframes: Keyframes
    placement: MapPlacement


class Recorder:
    def __init__(self, memory: Memory, timeline: "Timeline | None", folder: Path | None) -> None:
        self._m, self._timeline = memory, timeline
        self.chunks, self.batches = SpilledList[SampleChunk](folder), SpilledList[Batch](folder)
        self._frame = timeline.updater.sensors.map_frame if timeline else None
        self._selection = selection_matrix(memory, self._frame)
        self._samples: list[tuple[Samples, np.ndarray]] = []
        self._sample_count = 0
        self._collected: list[_Collected] = []
        keyframe_bytes = memory.recording.keyframes.P[0].nbytes
        self._batch_size = max(_BATCH_BYTES // keyframe_bytes, _SMALLEST_BATCH)

        status = memory.recording.status
        status.map_rotation_block = self._frame.heading_block if self._frame else 0
        growth = max(status.block / _LARGE_STATE, 1.0) ** 2
        status.interval_ns = min(round(growth * _KEYFRAME_INTERVAL_NS), _LONGEST_INTERVAL_NS)

    def following(self, process: Callable[[int], int]) -> Callable[[int], int]:
        """``process``, followed by collecting what it has recorded."""

        def process_and_collect(samples: int) -> int:
            status, timeline = self._m.recording.status, self._timeline
            while self._collected and self._collected[-1].total > status.total:  # after a rewind
                self._collected.pop()
            rows = process(samples)
            if timeline and timeline.waits_for_camera:  # nothing is published, and odom will move
                status.waiting, status.due_ns = 0, NEVER
                return rows
            if status.waiting:
                self._collect_keyframes()
            if rows and not (timeline and timeline.is_rewinding):
                self._collect_samples(rows)
            return rows

        return process_and_collect

    def flush(self) -> None:
        """Write all that is collected. No more data may follow."""
        self._write_samples()
        self._write_keyframes(len(self._collected))

    def close(self) -> None:
        self.chunks.close()
        self.batches.close()

    def _collect_samples(self, rows: int) -> None:
        samples = tables.copy_first(self._m.recording.samples, rows)
        self._samples.append((samples, self._m.output.rows[:rows].copy()))
        self._sample_count += rows
        if self._sample_count >= _SAMPLES_PER_CHUNK:
            self._write_samples()

    def _write_samples(self) -> None:
        if not self._samples:
            return
        samples = tables.concatenate([samples for samples, _ in self._samples])
        rows = np.concatenate([rows for _, rows in self._samples])
        self._samples, self._sample_count = [], 0
        with np.errstate(over="ignore"):  # the running sum of the NIS has no bound
            single = [x.astype(np.float32) for x in (*samples[1:], rows[:, column.INNOVATIONS :])]
        stamp_and_segment = rows.view(np.int64)[:, : column.POSITION].copy()
        self.chunks.append(SampleChunk(stamp_and_segment, samples.sampled_ns, *single))

    def _collect_keyframes(self) -> None:
        m, status, collected = self._m, self._m.recording.status, self._collected
        keyframes = tables.copy_first(m.recording.keyframes, status.waiting)
        updater = self._timeline.updater if self._timeline else None
        collected.append(_Collected(int(status.total), keyframes, map_placement(m.state, updater)))
        status.waiting = 0
        enough = collected[0].total - len(collected[0].keyframes.segment) + self._batch_size
        if status.total >= enough:
            count = next(k for k, part in enumerate(collected, 1) if part.total >= enough)
            if self._is_final(collected[count - 1].keyframes):
                self._write_keyframes(count)

    def _is_final(self, keyframes: Keyframes) -> bool:
        """Whether no rewind can replace them."""
        if self._timeline is None or keyframes.segment[-1] != self._m.segment.index:
            return True
        return bool(keyframes.filter_ns[-1] <= self._timeline.final_ns)

    def _write_keyframes(self, count: int) -> None:
        if not count:
            return
        parts, self._collected = self._collected[:count], self._collected[count:]
        keyframes = tables.concatenate([part.keyframes for part in parts])
        lengths = [len(part.keyframes.segment) for part in parts]
        placements = zip(*(part.placement for part in parts), strict=True)
        placement = MapPlacement(*(np.repeat(values, lengths, axis=0) for values in placements))
        filtered = filtered_keyframes(keyframes, placement, self._selection)
        self.batches.append(
            Batch(filtered, condense(keyframes.P, keyframes.values, self._selection))
        )
