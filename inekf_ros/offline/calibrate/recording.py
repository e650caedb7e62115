"""The samples of a bag as arrays, read through the same intake as the filter's."""

import math
from array import array
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from inekf_ros.config.schema import Config
from inekf_ros.errors import Finding
from inekf_ros.kinematics.urdf import Model
from inekf_ros.messages.intake import Intake
from inekf_ros.offline.bag.base import absolute
from inekf_ros.offline.bag.definitions import schema_of
from inekf_ros.offline.bag.reader import Bag
from inekf_ros.offline.progress import progress

_LONGEST_NS = 60 * 10**9  # of one recording, which bounds the memory that the fit needs at once
_RESTART_NS = 10**9  # the IMU's stamps going back by this much begin a new recording


class Samples(NamedTuple):
    stamp_ns: np.ndarray
    values: np.ndarray  # [sample, column]; NaN where a message lacks a value


class Recording(NamedTuple):
    """A part of a bag, as the drivers sent it: no scale or time offset has been applied."""

    imu: Samples  # the gyroscope's three columns, then the accelerometer's
    positions: Samples  # in the order of the kinematic model's joints
    efforts: Samples
    contacts: Samples  # in the order of `robot.feet`; no rows without a contact sensor


def read_recordings(
    bag: Bag, config: Config, model: Model, joint_names: Sequence[str], findings: list[Finding]
) -> Iterator[Recording]:
    """The bag, a minute at a time. What is wrong with its messages is added to ``findings``."""
    config = Config(config.robot, config.frames, config.imu, config.joints, config.contacts)
    recorder: Any = _Recorder(config, model, joint_names)
    intake = Intake(config.with_topics(absolute), recorder)
    readers = {name: intake.reader(name, schema_of(bag.topic(name))) for name in intake.topics}
    with progress(f"reading {bag.path.name}", bag.count_blocks(readers)) as step:
        for batch in bag.batches(readers):
            for topic, arrival_ns, data in batch:
                readers[topic](data, arrival_ns)
            while recorder.finished:
                yield recorder.finished.pop(0)
            step()
    recorder.reset()
    findings += [*bag.findings, *intake.findings]
    yield from recorder.finished


class _Stream:
    """Collects named values in the order of ``columns``."""

    def __init__(self, columns: Sequence[Any]) -> None:
        self._columns = tuple(columns)
        self._places: dict[tuple, list[int]] = {}
        self._stamps, self._values = array("q"), array("d")

    def add(self, stamp_ns: int, names: Sequence[Any], values: Sequence[float]) -> None:
        names = tuple(names)
        if len(values) != len(names) or abs(stamp_ns) >= 2**62:
            return
        if names not in self._places:
            self._places[names] = [names.index(c) if c in names else -1 for c in self._columns]
        padded = (*values, math.nan)
        self._stamps.append(stamp_ns)
        self._values.extend([padded[k] for k in self._places[names]])

    def take(self) -> Samples:
        stamps, values = np.array(self._stamps, np.int64), np.array(self._values, float)
        del self._stamps[:], self._values[:]
        return Samples(stamps, values.reshape(-1, len(self._columns)))


class _Recorder:
    """Takes the estimator's place behind an `Intake`."""

    needs_joints, needs_efforts, needs_velocities = True, True, False

    def __init__(self, config: Config, model: Model, joint_names: Sequence[str]) -> None:
        self.model, self.joint_names, self._feet = model, tuple(joint_names), config.robot.feet
        self.needs_contacts = config.contacts.source in ("flag", "force")
        self.finished: list[Recording] = []
        self._imu, self._contacts = _Stream(range(6)), _Stream(self._feet)
        self._positions, self._efforts = _Stream(joint_names), _Stream(joint_names)
        self._span_ns: tuple[int, int] | None = None

    def queue_imu(
        self, stamp_ns: int, gyroscope: Sequence[float], accelerometer: Sequence[float]
    ) -> None:
        first, last = self._span_ns or (stamp_ns, stamp_ns)
        if not last - _RESTART_NS < stamp_ns < first + _LONGEST_NS:
            self.reset()
            first = stamp_ns
        self._span_ns = first, stamp_ns
        self._imu.add(stamp_ns, range(6), (*gyroscope, *accelerometer))

    def add_joints(
        self,
        stamp_ns: int,
        names: Sequence[str],
        positions: Sequence[float],
        velocities: Sequence[float] = (),
        efforts: Sequence[float] = (),
    ) -> None:
        self._positions.add(stamp_ns, names, positions)
        self._efforts.add(stamp_ns, names, efforts)

    def add_contacts(
        self, stamp_ns: int, values: Sequence[float], feet: Sequence[str] | None = None
    ) -> None:
        self._contacts.add(stamp_ns, self._feet if feet is None else feet, values)

    def reset(self) -> None:
        streams = self._imu, self._positions, self._efforts, self._contacts
        self.finished.append(Recording(*(stream.take() for stream in streams)))
        self._span_ns = None
