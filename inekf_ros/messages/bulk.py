"""Decode a long run of regular messages at once with NumPy, which is five times as fast in replay.

A run is regular if each topic keeps one layout, and the intake would pass every stamp through
unchanged. The usual readers decode it, with a column of values in place of each number. All other
messages are read one by one, and the estimator gets the same samples either way.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import compress
from operator import itemgetter
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from inekf_ros.config.schema import Config
from inekf_ros.messages.clocks import NORMAL_LATENCY, SECOND
from inekf_ros.messages.intake import Intake, Reader
from inekf_ros.messages.layout import DamagedMessage, Layouts, MessageLayout, Unpack
from inekf_ros.messages.nested import time_paths
from inekf_ros.messages.schema import Schema
from inekf_ros.messages.sensors import SampleReader
from inekf_ros.messages.vendors import conventions_of
from inekf_ros.sync import buffer

if TYPE_CHECKING:
    from inekf_ros.estimator.buffered import BufferedEstimator

Message = tuple[str, int, bytes]  # topic, arrival in ns, serialised content
_Samples = tuple[int, np.ndarray, Sequence[Any]]  # their kind, stamps, and a column for each value
_MIN_MESSAGES = 300  # fewer are faster one by one
_MAX_PAUSE = SECOND // 4  # between a topic's messages; the intake checks for silence this often


class BulkIntake(Intake):
    def __init__(self, config: Config, estimator: "BufferedEstimator") -> None:
        super().__init__(config, estimator)
        self._samples = _SampleColumns(config, estimator)
        self._twin = Intake(config, cast(Any, self._samples))  # for its readers
        self._decoders: dict[str, Callable[[Sequence[bytes]], _Samples]] = {}
        self._offsets = dict.fromkeys(self._feet_on, config.contacts.time_offset)
        self._offsets[config.joints.topic] = config.joints.time_offset

    def reader(self, topic: str, schema: Schema, others: Sequence[SampleReader] = ()) -> Reader:
        read = super().reader(topic, schema, others)
        if not (others or self._config.aiding or self._timeouts or conventions_of(schema).tick):
            first, *more = self._twin._sample_readers(topic, schema)
            stamp_paths = time_paths(schema, getattr(first, "part", None))
            if len(stamp_paths) == 1 and not more:
                self._decoders[topic] = self._decoder(schema, first, stamp_paths[0])
        return read

    def remaining(self, messages: Sequence[Message]) -> Iterator[Message]:
        """Yields those that the caller has to give to their readers, each before the next is taken.

        Both ends of a regular run are among them. That leaves each topic's clock as it would be
        if it had seen every message.
        """
        first = end = 0
        if len(messages) >= _MIN_MESSAGES and len(self._decoders) == len(self.topics):
            first, end = _middle(messages, self.topics)
        yield from messages[:first]
        if first < end and not (self.findings or self._waiting):
            rows = None
            # A reader that branches on a value that varies raises ValueError too.
            with suppress(ValueError, KeyError, DamagedMessage), np.errstate(all="ignore"):
                rows, topics, arrivals = self._rows(messages[first - 1 : end + 1])
            if rows is not None:
                self._take_rows(rows[1:-1], topics[1:-1], arrivals[1:-1])
                first = end
        yield from messages[first:]

    def _take_rows(self, rows: np.ndarray, topics: np.ndarray, arrivals: np.ndarray) -> None:
        self._estimator.queue_rows(rows)
        for index, state in enumerate(self._topics.values()):
            state.messages += int((topics == index).sum())
        imu_stamps = rows.view(np.int64)[topics == 0, buffer.STAMP]
        for stamp, arrival in zip(imu_stamps.tolist(), arrivals[topics == 0].tolist(), strict=True):
            self._base.advance(stamp, arrival)

    def _rows(self, messages: Sequence[Message]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each message's row of the input buffer, index in `topics`, and arrival.

        Raises ValueError or KeyError unless they are regular. Both ends must be the IMU's.
        """
        names, arrivals, contents = (map(itemgetter(part), messages) for part in range(3))
        indices = {topic: index for index, topic in enumerate(self.topics)}
        topics = np.fromiter(map(indices.__getitem__, names), np.int64, len(messages))
        arrival, data = np.fromiter(arrivals, np.int64, len(messages)), list(contents)
        rows, imu = self._estimator.empty_rows(len(messages)), np.flatnonzero(topics == 0)
        integers = rows.view(np.int64)
        for topic, index in indices.items():
            own = np.flatnonzero(topics == index)
            pauses = np.diff(arrival[own], prepend=arrival[0], append=arrival[-1])
            _require(len(own) > 0 and ((pauses >= 0) & (pauses < _MAX_PAUSE)).all())
            kind, stamps, values = self._decoders[topic]([*map(data.__getitem__, own.tolist())])
            _require((stamps > 0).all())
            integers[own, buffer.KIND], integers[own, buffer.STAMP] = kind, stamps
            table = np.empty((len(values), len(own)))
            for column, numbers in zip(table, values, strict=True):
                column[:] = numbers
            rows[own, buffer.VALUES : buffer.VALUES + len(table)] = table.T
            if index == 0:
                intervals = np.diff(stamps)
                _require(((intervals > 0) & (intervals < SECOND)).all())
            else:  # the intake's time of an arrival lies between the IMU's stamps around it
                after = np.searchsorted(imu, own)
                around = integers[imu[np.array([after - 1, after])], buffer.STAMP]
                lags = around - round(self._offsets[topic] * SECOND) - stamps
                _require((abs(lags) < NORMAL_LATENCY).all())
        _require(not self._twin.findings)
        return rows, topics, arrival

    def _decoder(
        self, schema: Schema, reader: SampleReader, stamp_path: str
    ) -> Callable[[Sequence[bytes]], _Samples]:
        paths = [*reader.paths, stamp_path]

        def bind(layout: MessageLayout) -> tuple["_ColumnLayout", Any]:
            columns = _ColumnLayout(layout)
            return columns, reader.bind(columns)

        find = Layouts(schema, paths, bind).find

        def decode(messages: Sequence[bytes]) -> _Samples:
            (layout, feed), joined = find(messages[0]), b"".join(messages)
            _require(len(set(map(len, messages))) == 1 and layout.fits(joined))
            seconds, nanoseconds = np.array(layout.numbers(stamp_path)(joined), np.int64)
            feed(seconds * SECOND + nanoseconds, joined)
            return self._samples.take()

        return decode


class _ColumnLayout(MessageLayout):
    """A layout whose unpackers take many messages, joined, and give a column for each number."""

    def __init__(self, layout: MessageLayout) -> None:
        vars(self).update(vars(layout))
        self._guarded_bytes = [at + k for at, count, _ in self._guards for k in range(count)]

    def fits(self, joined: bytes) -> bool:
        """Whether all messages have the first one's layout."""
        table = self._view(joined, 0, len(self._data), "B")
        varies = np.bitwise_or.reduce(table) != np.bitwise_and.reduce(table)
        return not varies[self._guarded_bytes].any()

    def _unpacker(self, spans: Iterable[tuple[int, int, str]]) -> Unpack:
        def unpack(joined: bytes) -> tuple:
            columns = [c for span in spans for c in self._view(joined, *span).T.astype(float)]
            # As a plain number, a constant such as a flag can decide a reader's branch.
            is_constant = len(columns) == 1 and (columns[0] == columns[0][0]).all()
            return (columns[0][0],) if is_constant else tuple(columns)

        return unpack

    def _view(self, joined: bytes, start: int, count: int, code: str) -> np.ndarray:
        size, kind = len(self._data), np.dtype(self._order + code)
        return np.ndarray((len(joined) // size, count), kind, joined, start, (size, kind.itemsize))


class _SampleColumns:
    """Takes the estimator's place for the readers, and orders the values as its buffer has them."""

    def __init__(self, config: Config, estimator: "BufferedEstimator") -> None:
        self._estimator, self._feet = estimator, config.robot.feet
        self._samples: _Samples | None = None

    def __getattr__(self, name: str) -> Any:
        return getattr(self._estimator, name)

    def take(self) -> _Samples:
        samples, self._samples = self._samples, None
        if samples is None:
            raise ValueError("the reader dropped the messages")
        return samples

    def queue_imu(self, stamps: np.ndarray, gyroscope: tuple, accelerometer: tuple) -> None:
        _require(len(gyroscope) == len(accelerometer) == 3)
        self._samples = buffer.IMU, stamps, gyroscope + accelerometer

    def add_joints(self, stamps: np.ndarray, names: Sequence[str], *arrays: tuple) -> None:
        _require(len(arrays[0]) == len(names))
        estimator = self._estimator
        needed = compress(arrays, (True, estimator.needs_velocities, estimator.needs_efforts))
        ordered = (_ordered(names, array, estimator.joint_names) for array in needed)
        self._samples = buffer.JOINTS, stamps, [column for array in ordered for column in array]

    def add_contacts(self, stamps: np.ndarray, values: tuple, feet: Sequence[str]) -> None:
        _require(len(values) == len(feet))
        self._samples = buffer.CONTACTS, stamps, _ordered(feet, values, self._feet)


def _ordered(names: Sequence[str], values: Sequence[Any], wanted: Sequence[str]) -> list[Any]:
    by_name = dict(zip(names, values, strict=True)) if len(values) == len(names) else {}
    return [by_name.get(name, math.nan) for name in wanted]


def _middle(messages: Sequence[Message], topics: Sequence[str]) -> tuple[int, int]:
    """The range between two IMU messages that leaves a message of each topic after it."""
    imu, unseen = topics[0], set(topics)
    for end in reversed(range(len(messages))):
        if not unseen and messages[end][0] == imu:
            return 1 + next(k for k, message in enumerate(messages) if message[0] == imu), end
        unseen.discard(messages[end][0])
    return 0, 0


def _require(is_regular: bool | np.bool_) -> None:
    if not is_regular:
        raise ValueError("the messages are not regular")
