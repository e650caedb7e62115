"""The estimator as Python sees it. It writes each sample on a tape, which pipeline.py plays."""

import math
import struct
from collections.abc import Sequence
from typing import Any

import numpy as np

from inekf_ros.config import TEXTBOOK, Config, Mechanisms
from inekf_ros.core.belief import Belief, belief
from inekf_ros.core.state import FIRST_SLOT
from inekf_ros.core.world import covariance_in_odom
from inekf_ros.errors import Finding, InekfError
from inekf_ros.estimator import memory, pipeline
from inekf_ros.estimator.estimate import Estimate, Estimates
from inekf_ros.estimator.health import Health
from inekf_ros.estimator.memory import CONTACTS, IMU, JOINTS, RESET
from inekf_ros.estimator.tape import Columns, packer
from inekf_ros.files import read_urdf
from inekf_ros.kernels.jit import bind
from inekf_ros.legs.build import build_legs
from inekf_ros.legs.urdf import parse_urdf

Values = Sequence[float] | np.ndarray


class Estimator:
    """The contact-aided invariant EKF. It reads no clock, prints nothing and needs no ROS.

    Give it samples as they come, all stamped in integer nanoseconds on one clock. ``urdf`` is the
    robot's XML; without it, the file that the config names is read. The constructor compiles, so
    no later call stalls. Use one estimator from one thread at a time.
    """

    _mechanisms = Mechanisms()

    def __init__(self, config: Config, urdf: str | None = None) -> None:
        mechanisms = TEXTBOOK if config.filter.textbook else self._mechanisms
        path = config.robot.urdf or config.robot.fallback_urdf
        if urdf is None and path is not None:
            urdf = read_urdf(path)
        self._model = None if urdf is None else parse_urdf(urdf)
        legs, self._joint_names = build_legs(config, self._model, mechanisms)
        self._feet = config.robot.feet
        m = self._memory = memory.new_memory(config, legs, mechanisms)
        self._joint_columns, self._foot_columns = Columns(self._joint_names), Columns(self._feet)
        self._health = Health(config, m, self._joint_names, self._joint_columns)

        self._with_rates, self._with_efforts = (
            bool(m.settings.with_rates),
            bool(m.settings.with_efforts),
        )
        self._with_contacts = len(m.contacts.used_ns) > 0
        self._pack_imu, self._pack_reset = packer(6), packer(0)
        self._pack_joints = packer(m.joints.queue.rows.shape[1])
        self._pack_contacts = packer(len(self._feet))
        self._tape, self._out = m.tape.data, m.out
        self._offset, self._stride, self._end = 0, m.tape.strides[0], m.tape.nbytes
        self._run = bind(pipeline.run, m)
        self.reset()

    def add_joints(
        self,
        stamp_ns: int,
        names: Sequence[str],
        positions: Values,
        velocities: Values = (),
        efforts: Values = (),
    ) -> None:
        """Any joints in any order. Velocities serve a waist, efforts `contacts.source: effort`."""
        if len(positions) != len(names):
            self._health.count_mismatch("joint-count", len(names), len(positions))
            return
        pick = self._joint_columns.picker(tuple(names))
        values: Any = positions.tolist() if type(positions) is np.ndarray else positions
        if pick:
            values = pick(values)
        if self._with_rates or self._with_efforts:
            values = list(values)
            for extra in [velocities] * self._with_rates + [efforts] * self._with_efforts:
                whole = list(extra) if len(extra) == len(names) else [math.nan] * len(names)
                values += pick(whole) if pick else whole
        try:
            self._pack_joints(self._tape, self._offset, JOINTS, stamp_ns, *values)
        except struct.error:
            raise _unfit("add_joints") from None
        self._wind()

    def add_contacts(
        self, stamp_ns: int, values: Values, feet: Sequence[str] | None = None
    ) -> None:
        """Flags or forces of ``feet``, by default all in the order of `robot.feet`."""
        if not self._with_contacts:
            return
        if len(values) != len(self._feet if feet is None else feet):
            count = len(self._feet if feet is None else feet)
            self._health.count_mismatch("contact-count", count, len(values))
            return
        signals: Any = values.tolist() if type(values) is np.ndarray else values
        if feet is not None and (pick := self._foot_columns.picker(tuple(feet))):
            signals = pick(signals)
        try:
            self._pack_contacts(self._tape, self._offset, CONTACTS, stamp_ns, *signals)
        except struct.error:
            raise _unfit("add_contacts") from None
        self._wind()

    def add_imu(self, stamp_ns: int, gyroscope: Values, accelerometer: Values) -> Estimate | None:
        """The estimate at this sample, which covers the interval that ends at its stamp.

        None in the first 0.3 s, and for a stamp that repeats, goes back or jumps.
        """
        self._write_imu(stamp_ns, gyroscope, accelerometer)
        rows = self._run(self._offset // self._stride + 1)
        self._offset = 0
        return Estimate(self._out[rows - 1].copy()) if rows else None

    def reset(self) -> None:
        """Forget the state, and start a new odom from the next samples."""
        self._pack_reset(self._tape, self._offset, RESET, 0)
        self._wind()

    def belief(self) -> Belief | None:
        """The filter's own state and covariance, with the planted feet. None before an estimate.

        It is as new as the joints and contacts are, which may be behind the last estimate.
        """
        if self._memory.progress.phase != memory.PUBLISHING:
            return None
        return belief(self._memory.state, dict(enumerate(self._feet, FIRST_SLOT)))

    @property
    def findings(self) -> list[Finding]:
        """What has been wrong with the robot's data so far, each kind once. It only grows."""
        return self._health.findings()

    def _write_imu(self, stamp_ns: int, gyroscope: Values, accelerometer: Values) -> None:
        omega = gyroscope.tolist() if type(gyroscope) is np.ndarray else gyroscope
        force = accelerometer.tolist() if type(accelerometer) is np.ndarray else accelerometer
        try:
            x, y, z = omega
            self._pack_imu(self._tape, self._offset, IMU, stamp_ns, x, y, z, *force)
        except (struct.error, ValueError):
            raise _unfit("add_imu") from None

    def _wind(self) -> None:
        self._offset += self._stride
        if self._offset == self._end:
            self._play()

    def _play(self) -> None:
        self._run(self._offset // self._stride)
        self._offset = 0


class BatchEstimator(Estimator):
    """For the node and replay: takes many samples before it answers, and shows its insides."""

    def __init__(self, config: Config, urdf: str | None = None) -> None:
        self._done: list[np.ndarray] = []
        super().__init__(config, urdf)
        self._health.names_silence = False
        self.model, self.joint_names = self._model, tuple(self._joint_names)
        self.needs_joints, self.needs_contacts = bool(self._joint_names), self._with_contacts
        self.needs_velocities, self.needs_efforts = self._with_rates, self._with_efforts
        self.covariance_labels = [
            *("attitude", "velocity", "position", "gyroscope_bias", "accelerometer_bias"),
            *self._feet,
            *(f"{foot}_attitude" for foot in self._feet),
        ][: len(self._memory.state.kinds)]

    def queue_imu(self, stamp_ns: int, gyroscope: Values, accelerometer: Values) -> None:
        self._write_imu(stamp_ns, gyroscope, accelerometer)
        self._wind()

    def run(self) -> Estimates:
        """The estimates of the IMU samples queued since the last call."""
        self._play()
        done, self._done = self._done, []
        return Estimates(done[0] if len(done) == 1 else np.concatenate(done or [self._out[:0]]))

    def finish(self) -> None:
        """No more data will come, so findings wait for no more evidence."""
        self._health.finished = True

    def health(self) -> dict[str, float]:
        return self._health.figures()

    def footholds(self) -> np.ndarray:
        """Where each foot is planted in odom, or NaN."""
        state, feet = self._memory.state, self._memory.legs.feet
        points = state.vectors[FIRST_SLOT : FIRST_SLOT + len(feet)] + state.origin
        points[[not foot.planted or foot.lifted for foot in feet]] = np.nan
        return points

    def covariance(self) -> np.ndarray:
        """Of the right-invariant error about odom's origin, in the order of the labels."""
        return covariance_in_odom(self._memory.state)

    def _play(self) -> None:
        rows = self._run(self._offset // self._stride)
        self._offset = 0
        if rows:
            self._done.append(self._out[:rows].copy())


def _unfit(call: str) -> InekfError:
    return InekfError(
        f"{call} needs a stamp in integer nanoseconds and plain numbers, three to a vector."
    )
