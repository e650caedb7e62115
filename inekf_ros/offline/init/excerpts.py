"""The few stretches of a bag that tell most, as arrays. Memory does not grow with the bag."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from inekf_ros.messages.clocks import SECOND, TickClock
from inekf_ros.messages.layout import DamagedMessage, Layout, Layouts, Unpack
from inekf_ros.messages.vendors import facts_of, time_path
from inekf_ros.offline.bag.reader import Bag
from inekf_ros.offline.init.survey import Candidate
from inekf_ros.offline.progress import progress

_LENGTH = 10 * SECOND
_MOST_MESSAGES, _LARGEST_MESSAGE = 200_000, 16_000  # in one excerpt; bytes
_MOST_VALUES = 100  # in one field
_LIVELY_EXCERPTS = 4
_LIVELY = 0.1  # rad/s; beyond this, more turning is no better, and may be a fall
_OTHER_CLOCK = 0.1  # s from the IMU's stamps, as for the filter
_FRAME = "header.frame_id"

Raw = dict[str, list[tuple[int, bytes]]]  # by topic: arrival, message
Label = str | int  # of a value in a message: its name, or else its place


class Column(NamedTuple):
    rows: np.ndarray  # of the messages that hold a finite value
    values: np.ndarray


@dataclass(frozen=True)
class Series:
    """One topic in one excerpt."""

    stamp_ns: np.ndarray  # 0 where there is none
    arrival_ns: np.ndarray
    fields: dict[str, dict[Label, Column]]
    frame: str

    def times(self, imu: "Series") -> np.ndarray:
        """In seconds on that IMU's clock, much as the filter would place the messages."""
        imu_ns = imu.stamp_ns if np.median(imu.stamp_ns) else imu.arrival_ns
        origin, first = np.sort(imu_ns)[len(imu_ns) // 2], imu.arrival_ns[0]
        now = np.interp(self.arrival_ns - first, imu.arrival_ns - first, imu_ns - origin) / SECOND
        if not np.median(self.stamp_ns):
            return now
        stamps = (self.stamp_ns - origin) / SECOND
        lag = np.median(now - stamps)
        return stamps + lag * (abs(lag) > _OTHER_CLOCK)


Excerpt = dict[str, Series]


@dataclass(frozen=True)
class Recording:
    candidates: dict[str, Candidate]  # those that were heard
    excerpts: list[Excerpt]

    def series(self, topic: str) -> list[Series]:
        return [excerpt[topic] for excerpt in self.excerpts if topic in excerpt]

    def labels(self, topic: str, path: str) -> list[Label]:
        return list(dict.fromkeys(k for one in self.series(topic) for k in one.fields[path]))

    def values(self, topic: str, path: str, labels: Sequence[Label]) -> np.ndarray:
        """All in one row."""
        fields = [one.fields[path] for one in self.series(topic)]
        return np.concatenate([[], *(f[k].values for f in fields for k in labels if k in f)])

    def frame(self, topic: str) -> str:
        return self.series(topic)[0].frame.lstrip("/")

    def rate(self, topic: str) -> float:
        """In Hz."""
        times = [one.times(one) for one in self.series(topic)]
        return sum(len(t) - 1 for t in times) / (sum(np.ptp(t) for t in times) or np.inf)


def read_excerpts(bag: Bag, candidates: dict[str, Candidate]) -> Recording:
    """The first, the calmest, and some lively ones from all over the bag."""
    readers = {topic: _Reader(candidate) for topic, candidate in candidates.items()}
    imus = [topic for topic, candidate in candidates.items() if candidate.imu]
    ranks: dict[int, tuple[float, float]] = {}
    kept: dict[int, Excerpt] = {}
    for index, raw in enumerate(_stretches(bag, readers, imus)):
        turning = max(readers[topic].turning(raw[topic]) for topic in imus if topic in raw)
        ranks[index] = min(turning, _LIVELY), index * 0.618 % 1
        order = sorted(ranks, key=ranks.__getitem__)
        ranks = {i: ranks[i] for i in (0, order[0], *order[-_LIVELY_EXCERPTS:])}
        if index in ranks:
            series = {topic: readers[topic].series(messages) for topic, messages in raw.items()}
            kept[index] = {topic: one for topic, one in series.items() if len(one.stamp_ns)}
            kept = {i: kept[i] for i in sorted(ranks)}
    heard = {t: c for t, c in candidates.items() if any(t in excerpt for excerpt in kept.values())}
    return Recording(heard, list(kept.values()))


def _stretches(bag: Bag, readers: dict[str, "_Reader"], imus: list[str]) -> Iterator[Raw]:
    """Cut by an IMU's own stamps, since a simulator's may pass slower than the arrivals."""
    raw: Raw = defaultdict(list)
    clock, start, count = "", 0, 0
    with progress("reading", bag.count_blocks(readers)) as step:
        for batch in bag.batches(readers):
            for topic, arrival_ns, data in batch:
                if topic == clock or (not clock and topic in imus):
                    now = readers[topic].stamp(data) or arrival_ns
                    clock, start = topic, start if clock else now
                    count += 1
                    if abs(now - start) > _LENGTH or count > _MOST_MESSAGES:
                        yield raw
                        raw, start, count = defaultdict(list), now, 0
                if clock and len(data) < _LARGEST_MESSAGE and count <= _MOST_MESSAGES:
                    raw[topic].append((arrival_ns, data))
                    count += topic != clock
            step()
    if clock in raw:
        yield raw


class _Form(NamedTuple):
    """How to read the messages of one layout."""

    time: Unpack
    fields: tuple[tuple[str, tuple[Label, ...], Unpack], ...]


class _Reader:
    def __init__(self, candidate: Candidate) -> None:
        self._candidate, schema = candidate, candidate.schema
        paths = (*candidate.imu, *candidate.joints, *candidate.contacts)
        self._names = {path: candidate.names_path(path) for path in paths}
        self._has_tick, self._time = bool(facts_of(schema).tick), time_path(schema)
        wanted = {*paths, *self._names.values(), self._time, _FRAME}
        self._frame = ""
        self._find = Layouts(schema, filter(schema.has, wanted), self._bind).find

    def stamp(self, data: bytes) -> int:
        """Of the header, or 0."""
        try:
            time = self._find(data).time(data)
        except DamagedMessage:
            return 0
        return time[0] * SECOND + time[1] if time[1:] else 0

    def turning(self, messages: list[tuple[int, bytes]]) -> float:
        """An IMU's mean rate in rad/s, from a few of its messages."""
        few = self.series(messages[:: len(messages) // 100 + 1]).fields[self._candidate.imu[0]]
        return sum(float(np.abs(c.values - np.median(c.values)).mean()) for c in few.values())

    def series(self, messages: list[tuple[int, bytes]]) -> Series:
        ticks = TickClock(lambda: None)
        times: list[tuple[int, int]] = []
        tables: dict[tuple[str, tuple], list[tuple]] = defaultdict(list)
        for arrival_ns, data in messages:
            try:
                form = self._find(data)
            except DamagedMessage:
                continue
            time = form.time(data)
            stamp = ticks.stamp(time[0], arrival_ns) if self._has_tick else self.stamp(data)
            if stamp is not None:
                for path, labels, numbers in form.fields:
                    tables[path, labels].append((len(times), *numbers(data)))
                times.append((stamp, arrival_ns))
        parts: dict[str, dict[Label, list]] = {path: defaultdict(list) for path in self._names}
        for (path, labels), rows in tables.items():
            table = np.array(rows, float)
            for place, label in enumerate(labels, 1):
                parts[path][label].append(table[np.abs(table[:, place]) < 1e9][:, [0, place]])
        fields = {path: _columns(by_label) for path, by_label in parts.items()}
        stamp_ns, arrivals = np.array(times, np.int64).reshape(-1, 2).T
        return Series(stamp_ns, arrivals, fields, self._frame)

    def _bind(self, layout: Layout) -> _Form:
        self._frame = "".join(layout.texts(_FRAME))
        fields = []
        for path, names_path in self._names.items():
            count, names = layout.count(path), layout.texts(names_path)
            if 0 < count <= _MOST_VALUES and len(names) in (0, count):
                labels: Sequence[Label] = names if names else range(count)
                fields.append((path, tuple(labels), layout.numbers(path)))
        return _Form(layout.numbers(self._time), tuple(fields))


def _columns(parts: dict[Label, list[np.ndarray]]) -> dict[Label, Column]:
    tables = {label: np.concatenate(pieces) for label, pieces in parts.items()}
    return {k: Column(t[:, 0].astype(int), t[:, 1].copy()) for k, t in tables.items() if len(t)}
