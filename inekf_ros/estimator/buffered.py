"""The estimator for the node and replay, which gives the estimates of many samples at once."""

from itertools import pairwise

import numpy as np

from inekf_ros.config.schema import Config
from inekf_ros.core.state import vectors
from inekf_ros.core.world import covariance_in_odom
from inekf_ros.estimator.estimate import Estimates
from inekf_ros.estimator.estimator import REVIEW_BITS, Estimator, Values
from inekf_ros.sync import buffer


class BufferedEstimator(Estimator):
    """It also gives access to the internal state. None of this is public."""

    _keeps_joint_messages = False

    def __init__(self, config: Config, urdf: str | None = None) -> None:
        self._done: list[np.ndarray] = []
        self._placed: list[np.ndarray] = []
        super().__init__(config, urdf)
        self._health.reports_silence = False
        self.model, self.joint_names = self._model, tuple(self._joint_names)
        self.needs_joints, self.needs_contacts = bool(self._joint_names), self._with_contacts
        self.needs_velocities, self.needs_efforts = self._with_rates, self._with_efforts
        self.covariance_labels, self._labelled_rows = self._layout.triples()

    def queue_imu(self, stamp_ns: int, gyroscope: Values, accelerometer: Values) -> None:
        self._write_imu(stamp_ns, gyroscope, accelerometer)
        self._next_row()
        if stamp_ns >> REVIEW_BITS != self._reviewed:
            self._flush()
            self._review(stamp_ns)

    def empty_rows(self, count: int) -> np.ndarray:
        return np.zeros((count, self._memory.buffer.rows.shape[1]))

    def queue_rows(self, rows: np.ndarray) -> None:
        """Queue samples that are laid out as in the input buffer, as if they came one by one."""
        kinds, stamps = rows.view(np.int64)[:, [buffer.KIND, buffer.STAMP]].T
        imu = np.flatnonzero(kinds == buffer.IMU)
        reviews = imu[np.diff(stamps[imu] >> REVIEW_BITS, prepend=self._reviewed) != 0] + 1
        self._flush()
        for first, end in pairwise(
            sorted({*range(0, len(rows), buffer.LENGTH), *reviews, len(rows)})
        ):
            self._memory.buffer.rows[: end - first] = rows[first:end]
            self._offset = int(end - first) * self._stride
            self._flush()
            if end in reviews:
                self._review(int(stamps[end - 1]))

    def run(self) -> Estimates:
        """The estimates of the IMU samples queued since the last call."""
        self._flush()
        done, self._done = self._done, []
        rows = done[0] if len(done) == 1 else np.concatenate(done or [self._out[:0]])
        if not self._placed:
            return Estimates(rows)
        placed, self._placed = self._placed, []
        return Estimates(rows, np.concatenate(placed))

    def finish(self) -> None:
        """No more data will come, so findings wait for no more evidence."""
        self._health.finished = True
        self._health.review()

    def health(self) -> dict[str, float]:
        return self._health.figures()

    def footholds(self) -> np.ndarray:
        """Where each foot is planted in odom, or NaN."""
        state, feet = self._memory.state, self._memory.legs.feet
        points = vectors(state, [foot.point_block for foot in feet]) + state.origin
        points[[not foot.planted or foot.lifted for foot in feet]] = np.nan
        return points

    def landmarks_in_odom(self) -> tuple[list[int], np.ndarray]:
        """Ids and points, far quicker than `landmarks`."""
        return self._aiding.landmarks_in_odom() if self._aiding else ([], np.zeros((0, 3)))

    def covariance(self) -> np.ndarray:
        """Of the right-invariant error about odom's origin, with three rows for each label."""
        padded = np.pad(covariance_in_odom(self._memory.state), (0, 1))
        return padded[np.ix_(self._labelled_rows, self._labelled_rows)]

    def _flush(self) -> None:
        rows = self._process(self._offset // self._stride)
        self._offset = 0
        if rows:
            self._done.append(self._out[:rows].copy())
            if self._aiding:
                self._placed.append(self._aiding.timeline.odom_in_map[:rows].copy())
