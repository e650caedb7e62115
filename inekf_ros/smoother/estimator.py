"""The estimator for `inekf replay --smooth`."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from inekf_ros.config.schema import Config
from inekf_ros.estimator.buffered import BufferedEstimator
from inekf_ros.estimator.estimate import Estimates
from inekf_ros.smoother import interpolation, tables
from inekf_ros.smoother.backward import AdjointVariables, solve
from inekf_ros.smoother.keyframes import SmoothedKeyframes, smoothed_keyframes
from inekf_ros.smoother.placement import PlacedKeyframes, place
from inekf_ros.smoother.recorder import Recorder


class SmoothingEstimator(BufferedEstimator):
    """It filters as its base class does, and afterwards gives the estimates given all the data.

    Its temporary files are in ``folder``, until `close`. Raises `InekfError` if they cannot be
    written.
    """

    _is_recorded = True

    def __init__(self, config: Config, urdf: str | None = None, folder: Path | None = None) -> None:
        super().__init__(config, urdf)
        timeline = self._aiding.timeline if self._aiding else None
        self._recorder = Recorder(self._memory, timeline, folder)
        if timeline:
            timeline.run_filter = self._recorder.following(timeline.run_filter)
        else:
            self._process = self._recorder.following(self._process)
        self._segments: dict[int, PlacedKeyframes] | None = None
        self.mapped_segments: set[int] = set()  # those whose smoothed poses are in the map

    def smoothed(self) -> Iterator[Estimates]:
        """One row for each of the filter's estimates, in chunks that lie within one segment.

        The pose and its covariance are in the map if the segment has one, and else in odom. Call it
        after the last data, as often as needed.
        """
        if self._segments is None:
            self._flush()
            self._recorder.flush()
            self._segments = self._smooth_keyframes()
        gravity = float(self._memory.settings.gravity)
        return interpolation.estimates(self._recorder.chunks, self._segments, gravity)

    def close(self) -> None:
        self._recorder.close()

    def _smooth_keyframes(self) -> dict[int, PlacedKeyframes]:
        if not len(self._recorder.batches):
            return {}
        keyframes, segments = self._backward_pass(), {}
        keyframes.parameters[:, -2] += self._memory.sync.joints.status.offset_ns * 1e-9
        for rows in tables.runs(keyframes.segment):
            index = int(keyframes.segment[rows.start])
            segments[index] = place(tables.select(keyframes, rows))
            if keyframes.has_map[rows].any():
                self.mapped_segments.add(index)
        return segments

    def _backward_pass(self) -> SmoothedKeyframes:
        """A restart sets Ψ to zero, so nothing passes from one segment to another."""
        batches, size, parts = self._recorder.batches, self._memory.recording.status.block, []
        adjoint = AdjointVariables(np.zeros(size), np.zeros((size, size)))
        for index in reversed(range(len(batches))):
            filtered, condensed = batches[index]
            xi, P, adjoint = solve(condensed, adjoint)
            parts.append(smoothed_keyframes(filtered, xi, P))
        return tables.concatenate(parts[::-1])
