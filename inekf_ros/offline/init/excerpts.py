"""Read the most informative excerpts of a bag into arrays, in bounded memory."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from inekf_ros.messages.clocks import SECOND, TickClock
from inekf_ros.messages.layout import DamagedMessage, Layouts, MessageLayout, Unpack
from inekf_ros.messages.nested import time_reader
from inekf_ros.messages.vendors import conventions_of
from inekf_ros.offline.bag.reader import Bag
from inekf_ros.offline.init.candidates import Candidate
from inekf_ros.offline.progress import progress

_LENGTH = 10 * SECOND  # of an excerpt
_MAX_MESSAGES = 200_000  # in one excerpt
_MAX_MESSAGE_BYTES = 16_000  # larger messages are images or clouds
_MAX_VALUES = 100  # in one field; no robot has more joints or contacts
_ACTIVE_EXCERPTS = 4  # kept in addition to the first and the stillest
_ACTIVE_RATE = 0.1  # rad/s; faster rotation is no more informative, and may be a fall
_MAX_CLOCK_LAG = 0.1  # s; as in the filter, stamps further from the IMU's are on another clock
_FRAME = "header.frame_id"

Raw = dict[str, list[tuple[int, bytes]]]  # (arrival time, serialised message) by topic
Label = str | int  # identifies a value in a message: its name, or else its index


class Column(NamedTuple):
    rows: np.ndarray  # the indices of the messages that hold a finite value
    values: np.ndarray


class Naming(NamedTuple):
    """The names in a joint message, and its number of positions."""

    names: tuple[str, ...]
    size: int


@dataclass(frozen=True)
class Series:
    """One topic in one excerpt."""

    stamp_ns: np.ndarray  # 0 where there is none
    arrival_ns: np.ndarray
    fields: dict[str, dict[Label, Column]]
    frame: str
    namings: frozenset[Naming]  # of the joint messages

    def times(self, imu: "Series") -> np.ndarray:
        """The messages' times in seconds on the clock of ``imu``, much as the filter sees them."""
        imu_ns = imu.stamp_ns if np.median(imu.stamp_ns) else imu.arrival_ns
        origin, first = np.sort(imu_ns)[len(imu_ns) // 2], imu.arrival_ns[0]
        now = np.interp(self.arrival_ns - first, imu.arrival_ns - first, imu_ns - origin) / SECOND
        if not np.median(self.stamp_ns):
            return now
        stamps = (self.stamp_ns - origin) / SECOND
        lag = np.median(now - stamps)
        return stamps + lag * (abs(lag) > _MAX_CLOCK_LAG)


Excerpt = dict[str, Series]


@dataclass(frozen=True)
class BagExcerpts:
    candidates: dict[str, Candidate]  # only those that have messages
    excerpts: list[Excerpt]

    def series(self, topic: str) -> list[Series]:
        return [excerpt[topic] for excerpt in self.excerpts if topic in excerpt]

    def labels(self, topic: str, path: str) -> list[Label]:
        return list(dict.fromkeys(k for one in self.series(topic) for k in one.fields[path]))

    def namings(self, topic: str) -> list[Naming]:
        return sorted({naming for one in self.series(topic) for naming in one.namings})

    def values(self, topic: str, path: str, labels: Sequence[Label]) -> np.ndarray:
        """The values of these labels from all excerpts, as one flat array."""
        fields = [one.fields[path] for one in self.series(topic)]
        return np.concatenate([[], *(f[k].values for f in fields for k in labels if k in f)])

    def scaled(self, topic: str, path: str, factors: Sequence[float]) -> "BagExcerpts":
        """A copy in which each component of that vector field is multiplied by its factor."""
        excerpts = [dict(excerpt) for excerpt in self.excerpts]
        for excerpt in excerpts:
            if series := excerpt.get(topic):
                columns: dict[Label, Column] = {
                    axis: Column(column.rows, factor * column.values)
                    for axis, factor in enumerate(factors)
                    if (column := series.fields[path].get(axis))
                }
                excerpt[topic] = replace(series, fields=series.fields | {path: columns})
        return replace(self, excerpts=excerpts)

    def frame(self, topic: str) -> str:
        return self.series(topic)[0].frame.lstrip("/")

    def rate(self, topic: str) -> float:
        """The topic's message rate in Hz."""
        times = [one.times(one) for one in self.series(topic)]
        return sum(len(t) - 1 for t in times) / (sum(np.ptp(t) for t in times) or np.inf)


def read_excerpts(bag: Bag, candidates: dict[str, Candidate]) -> BagExcerpts:
    """Keep the first excerpt, the stillest one, and a few active ones spread over the bag."""
    readers = {name: _ExcerptReader(candidate) for name, candidate in candidates.items()}
    topic_of = {name: candidate.topic for name, candidate in candidates.items()}
    imus = {topic_of[name]: readers[name] for name in reversed(readers) if candidates[name].imu}
    ranks: dict[int, tuple[float, float]] = {}
    kept: dict[int, Excerpt] = {}
    for index, raw in enumerate(_raw_excerpts(bag, {*topic_of.values()}, imus)):
        mean_rate = max(imus[topic].mean_rate(raw[topic]) for topic in imus if topic in raw)
        ranks[index] = min(mean_rate, _ACTIVE_RATE), index * 0.618 % 1
        order = sorted(ranks, key=ranks.__getitem__)
        ranks = {i: ranks[i] for i in (0, order[0], *order[-_ACTIVE_EXCERPTS:])}
        if index in ranks:
            series = {
                n: readers[n].series(raw[topic]) for n, topic in topic_of.items() if topic in raw
            }
            kept[index] = {topic: one for topic, one in series.items() if len(one.stamp_ns)}
            kept = {i: kept[i] for i in sorted(ranks)}
    present = {
        t: c for t, c in candidates.items() if any(t in excerpt for excerpt in kept.values())
    }
    return BagExcerpts(present, list(kept.values()))


def _raw_excerpts(bag: Bag, topics: set[str], imus: dict[str, "_ExcerptReader"]) -> Iterator[Raw]:
    """Split the bag by an IMU's timestamps, because simulated time may run slower than arrivals."""
    raw: Raw = defaultdict(list)
    clock, start, count = "", 0, 0
    with progress("reading", bag.count_blocks(topics)) as step:
        for batch in bag.batches(topics):
            for topic, arrival_ns, data in batch:
                if topic == clock or (not clock and topic in imus):
                    now = imus[topic].stamp(data) or arrival_ns
                    clock, start = topic, start if clock else now
                    count += 1
                    if abs(now - start) > _LENGTH or count > _MAX_MESSAGES:
                        yield raw
                        raw, start, count = defaultdict(list), now, 0
                if clock and len(data) < _MAX_MESSAGE_BYTES and count <= _MAX_MESSAGES:
                    raw[topic].append((arrival_ns, data))
                    count += topic != clock
            step()
    if clock in raw:
        yield raw


class _BoundLayout(NamedTuple):
    """How to read the messages of one layout."""

    time: Unpack
    fields: tuple[tuple[str, tuple[Label, ...], Unpack], ...]
    naming: Naming


class _ExcerptReader:
    def __init__(self, candidate: Candidate) -> None:
        self._candidate, schema = candidate, candidate.schema
        paths = (*candidate.imu, *candidate.joints, *candidate.contacts)
        self._names = {path: candidate.names_path(path) for path in paths}
        self._has_tick = bool(conventions_of(schema).tick)
        self._frame_paths = candidate.part.path(_FRAME), _FRAME
        wanted = {*paths, *self._names.values(), *candidate.time, *self._frame_paths}
        self._frame = ""
        self._find = Layouts(schema, filter(schema.has, wanted), self._bind).find

    def stamp(self, data: bytes) -> int:
        """The header's timestamp in ns, or 0 if there is none."""
        try:
            time = self._find(data).time(data)
        except DamagedMessage:
            return 0
        return time[0] * SECOND + time[1] if time[1:] else 0

    def mean_rate(self, messages: list[tuple[int, bytes]]) -> float:
        """An IMU's mean angular rate in rad/s, from a sample of its messages."""
        few = self.series(messages[:: len(messages) // 100 + 1]).fields[self._candidate.imu[0]]
        return sum(float(np.abs(c.values - np.median(c.values)).mean()) for c in few.values())

    def series(self, messages: list[tuple[int, bytes]]) -> Series:
        ticks = TickClock(lambda: None)
        times: list[tuple[int, int]] = []
        namings: set[Naming] = set()
        tables: dict[tuple[str, tuple], list[tuple]] = defaultdict(list)
        for arrival_ns, data in messages:
            try:
                bound = self._find(data)
            except DamagedMessage:
                continue
            time = bound.time(data)
            stamp = ticks.stamp(time[0], arrival_ns) if self._has_tick else self.stamp(data)
            if stamp is not None:
                for path, labels, numbers in bound.fields:
                    tables[path, labels].append((len(times), *numbers(data)))
                namings.add(bound.naming)
                times.append((stamp, arrival_ns))
        parts: dict[str, dict[Label, list]] = {path: defaultdict(list) for path in self._names}
        for (path, labels), rows in tables.items():
            table = np.array(rows, float)
            for index, label in enumerate(labels, 1):
                parts[path][label].append(table[np.abs(table[:, index]) < 1e9][:, [0, index]])
        fields = {path: _columns(by_label) for path, by_label in parts.items()}
        stamp_ns, arrivals = np.array(times, np.int64).reshape(-1, 2).T
        return Series(
            stamp_ns, arrivals, fields, self._frame, frozenset(n for n in namings if n.size)
        )

    def _bind(self, layout: MessageLayout) -> _BoundLayout:
        inner, outer = ("".join(layout.texts(path)) for path in self._frame_paths)
        self._frame = inner or outer
        fields, naming = [], Naming((), 0)
        for path, names_path in self._names.items():
            count, names = layout.count(path), layout.texts(names_path)
            if path in self._candidate.joints[:1]:
                naming = Naming(names, count)
            if 0 < count <= _MAX_VALUES:
                labels: Sequence[Label] = (
                    names if len({*names}) == len(names) == count else range(count)
                )
                fields.append((path, tuple(labels), layout.numbers(path)))
        return _BoundLayout(time_reader(layout, self._candidate.time), tuple(fields), naming)


def _columns(parts: dict[Label, list[np.ndarray]]) -> dict[Label, Column]:
    tables = {label: np.concatenate(pieces) for label, pieces in parts.items()}
    return {k: Column(t[:, 0].astype(int), t[:, 1].copy()) for k, t in tables.items() if len(t)}
