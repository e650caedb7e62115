"""The structure that MCAP and ROS 1 files share: records, chunks, and an index at the end."""

import struct
from abc import abstractmethod
from collections.abc import Container, Iterable, Iterator
from functools import partial
from pathlib import Path

from inekf_ros.offline.bag.base import DamageError, Message, MessageBlock, Storage
from inekf_ros.offline.bag.compression import MAX_CHUNK_BYTES

_BLOCK_SIZE = 1 << 18  # bytes in a block, for a file without an index
_DAMAGE_ERRORS = (ValueError, KeyError, struct.error)


class RecordFile(Storage):
    MAGIC: bytes

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self._size = path.stat().st_size
        try:
            indexed = self._read_index()
        except _DAMAGE_ERRORS:
            indexed = False
            self.damaged.add(self._size)
        if not indexed:
            self.blocks.clear()
            self._scan()

    def close(self) -> None:
        """Nothing stays open, since a bag may be split into thousands of files."""

    @abstractmethod
    def _read_index(self) -> bool:
        """Find the topics and blocks, and set `truncated`. Returns False if there is no index."""

    @abstractmethod
    def _record_size(self, offset: int) -> int: ...

    @abstractmethod
    def _parse(self, data: bytes, wanted: Container[str], out: list[Message], top: bool) -> None:
        """Parse the records in ``data``, appending messages to ``out``.

        Chunks must be at the ``top``.
        """

    def _bytes(self, offset: int, size: int) -> bytes:
        size = min(size, self._size - offset)
        if offset < 0 or not 0 <= size <= MAX_CHUNK_BYTES:
            raise DamageError(f"{size} bytes at {offset}")
        with self.path.open("rb", buffering=0) as file:
            file.seek(offset)
            return file.read(size)

    def _add_block(self, offset: int, size: int, start: int, end: int, ids: Iterable[int]) -> None:
        topics = frozenset(self._topic_of_id[id_] for id_ in ids)
        self.blocks.append(MessageBlock(start, end, topics, partial(self._read, offset, size)))

    def _read(self, offset: int, size: int, wanted: Container[str]) -> list[Message]:
        messages: list[Message] = []
        try:
            self._parse(self._bytes(offset, size), wanted, messages, top=True)
        except _DAMAGE_ERRORS:
            if not (self.truncated and offset + size >= self._size):
                self.damaged.add(offset)
                del messages[-1:]  # the damage may have begun inside it
        return messages

    def _scan(self) -> None:
        for offset, size in self._spans():
            if messages := self._read(offset, size, self.topics):
                topics, arrivals, _ = zip(*messages, strict=True)
                read = partial(self._read, offset, size)
                self.blocks.append(
                    MessageBlock(min(arrivals), max(arrivals), frozenset(topics), read)
                )

    def _spans(self) -> Iterator[tuple[int, int]]:
        """Yields the offset and size of runs of whole records. The last run extends to the end."""
        start = end = len(self.MAGIC)
        while end < self._size:
            try:
                end += self._record_size(end)
            except _DAMAGE_ERRORS:
                break
            if end - start >= _BLOCK_SIZE and end < self._size:
                yield start, end - start
                start = end
        yield start, min(self._size - start, MAX_CHUNK_BYTES)
