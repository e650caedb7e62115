"""sqlite3, the default storage of ROS 2 up to Humble."""

import sqlite3
from bisect import bisect_left
from collections import deque
from collections.abc import Container
from contextlib import suppress
from functools import partial
from itertools import accumulate
from pathlib import Path

from inekf_ros.offline.bag.base import Message, MessageBlock, Storage

_BLOCK_ROWS = 2000  # messages in a block, at most
_BLOCK_BYTES = 8 << 20  # a block of large messages ends at this size
_LAST_ROW = 1 << 40  # the row id at which the scan past damage gives up
_DAMAGE_ERRORS = (sqlite3.DatabaseError, UnicodeDecodeError, MemoryError)


class SqliteFile(Storage):
    MAGIC = b"SQLite format 3\x00"

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        with path.open("rb") as file:
            header = file.read(100)
        page_size, pages = (int.from_bytes(part, "big") for part in (header[16:18], header[28:32]))
        self._page_size, self._end_row = 65536 if page_size == 1 else page_size, _LAST_ROW
        self.truncated = path.stat().st_size < max(self._page_size * pages, 100)
        # `immutable` writes no files next to the bag, but it would ignore a write-ahead log.
        mode = "mode=rw" if write_ahead_log(path) else "immutable=1"
        self._database = sqlite3.connect(f"{path.resolve().as_uri()}?{mode}", uri=True)
        self._database.text_factory = partial(bytes.decode, errors="replace")
        # Without this, SQLite refuses a file that is shorter than its header says.
        self._rows(0, "PRAGMA writable_schema = ON")
        self._read_topics()
        if self.topics:
            self._scan()

    def close(self) -> None:
        self._database.close()

    def _rows(self, place: int, query: str, *values: int) -> list[tuple]:
        """As many rows of the query's result as can be read."""
        rows: list[tuple] = []
        try:
            rows.extend(self._database.execute(query, values))
        except _DAMAGE_ERRORS:
            if not self.truncated:
                self.damaged.add(place)
        return rows

    def _read_topics(self) -> None:
        definitions: dict[str, str] = {}
        with suppress(*_DAMAGE_ERRORS):  # the table exists only since Iron
            query = "SELECT topic_type, encoded_message_definition FROM message_definitions"
            definitions.update(self._database.execute(query))
        query = "SELECT rowid, name, type, serialization_format FROM topics"
        for id_, name, type_name, encoding in self._rows(0, query):
            text = str(definitions.get(type_name) or "")
            self._add_topic(id_, str(name), str(type_name), str(encoding), text)

    def _scan(self) -> None:
        """Scan by row id, which needs no index. Skip damaged rows in steps that double in size."""
        query = "SELECT id, topic_id, timestamp, length(data) FROM messages WHERE id >= ? LIMIT ?"
        first, step = 0, 1
        recent: deque[tuple[int, int]] = deque(maxlen=_BLOCK_ROWS)
        while first < _LAST_ROW:
            rows = [
                (id_, self._topic_of_id[topic], time, size or 0)
                for id_, topic, time, size in self._rows(
                    len(self.blocks), query, first, _BLOCK_ROWS
                )
                if id_ >= first and topic in self._topic_of_id and isinstance(time, int)
            ]
            if not rows:
                first, step = first + step, 2 * step
                continue
            while rows:  # images and scans fill a block sooner
                count = bisect_left(list(accumulate(row[3] for row in rows)), _BLOCK_BYTES) + 1
                ids, topics, arrivals, sizes = zip(*rows[:count], strict=True)
                read = partial(self._read, first, max(ids))
                self.blocks.append(
                    MessageBlock(min(arrivals), max(arrivals), frozenset(topics), read)
                )
                recent.extend(zip(ids, sizes, strict=True))
                first, step, rows = max(first, max(ids) + 1), 1, rows[count:]
        # SQLite pads a truncated page with zeros, which would look like real readings.
        suspect_bytes = self._page_size if self.truncated else 0
        while recent and suspect_bytes > 0:
            self._end_row, size = recent.pop()
            suspect_bytes -= size

    def _read(self, first: int, last: int, wanted: Container[str]) -> list[Message]:
        last = min(last, self._end_row - 1)
        ids = ",".join(str(id_) for id_, name in self._topic_of_id.items() if name in wanted)
        query = (
            "SELECT topic_id, timestamp, data FROM messages "
            f"WHERE id BETWEEN ? AND ? AND topic_id IN ({ids})"
        )
        return [
            (self._topic_of_id[topic_id], arrival_ns, data)
            for topic_id, arrival_ns, data in self._rows(first, query, first, last)
            if isinstance(arrival_ns, int) and isinstance(data, bytes)
        ]


def write_ahead_log(path: Path) -> Path | None:
    """The write-ahead log that a killed recorder left its last messages in, if there is one."""
    log = path.with_name(f"{path.name}-wal")
    return log if log.is_file() and log.stat().st_size else None
