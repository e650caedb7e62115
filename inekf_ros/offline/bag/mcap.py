"""MCAP, the default storage of ROS 2 since Iron (https://mcap.dev/spec)."""

import struct
import zlib
from collections import defaultdict
from collections.abc import Container
from pathlib import Path

from inekf_ros.offline.bag.base import DamageError, Message
from inekf_ros.offline.bag.compression import decompress
from inekf_ros.offline.bag.records import RecordFile

_FOOTER, _SCHEMA, _CHANNEL, _MESSAGE, _CHUNK, _CHUNK_INDEX = 2, 3, 4, 5, 6, 8
_RECORD = struct.Struct("<BQ")  # opcode, length
_MESSAGE_RECORD = struct.Struct("<BQH4xq8x")  # opcode, length, channel, log time
_FOOTER_RECORD = struct.Struct("<BQQ8xI8s")  # opcode, length, summary start, CRC, magic


class McapFile(RecordFile):
    MAGIC = b"\x89MCAP0\r\n"

    def __init__(self, path: Path) -> None:
        self._schemas: dict[int, tuple[str, str]] = {}
        self._channels_without_schema: dict[int, set[bytes]] = defaultdict(set)  # by schema id
        self._chunk_indexes: list[bytes] = []
        super().__init__(path)

    def _read_index(self) -> bool:
        footer_at = self._size - _FOOTER_RECORD.size
        footer = self._bytes(max(footer_at, 0), _FOOTER_RECORD.size)
        self.truncated = footer_at < 0 or not footer.endswith(self.MAGIC)
        if self.truncated:
            return False
        _, _, summary_at, crc, _ = _FOOTER_RECORD.unpack(footer)
        if not summary_at:
            return False
        summary = self._bytes(summary_at, self._size)
        if crc and crc != zlib.crc32(summary[:-12]):
            raise DamageError("the summary's checksum")
        self._parse(summary, (), [], top=False)
        if self._channels_without_schema:
            return False  # schemas are optional in the summary
        for index in self._chunk_indexes:
            start, end, offset, size = struct.unpack_from("<qqQQ", index)
            channels = {id_ for id_, _ in struct.iter_unpack("<HQ", _prefixed(index, 32)[0])}
            if not channels or not channels <= self._topic_of_id.keys():
                return False  # both are optional in the summary
            self._add_block(offset, size, start, end, channels)
        return bool(self.blocks)

    def _record_size(self, offset: int) -> int:
        opcode, length = _RECORD.unpack(self._bytes(offset, _RECORD.size))
        if not opcode:
            raise DamageError("no record")
        return _RECORD.size + length

    def _parse(self, data: bytes, wanted: Container[str], out: list[Message], top: bool) -> None:
        unpack, topic_of_id, append = _MESSAGE_RECORD.unpack_from, self._topic_of_id, out.append
        at, size = 0, len(data)
        while at < size:
            if data[at] == _MESSAGE:
                _, length, channel, arrival_ns = unpack(data, at)
                end = at + 9 + length
                if end > size or length < 22:
                    raise DamageError("a message's length")
                if (topic := topic_of_id[channel]) in wanted:
                    append((topic, arrival_ns, data[at + 31 : end]))
            else:
                opcode, length = _RECORD.unpack_from(data, at)
                end = at + 9 + length
                if opcode == _CHUNK and top:
                    self._parse(_unpack_chunk(data[at + 9 : end]), wanted, out, top=False)
                if end > size or not opcode:
                    raise DamageError("a record's length")
                if opcode == _FOOTER and end + len(self.MAGIC) == size:
                    return
                if opcode in (_SCHEMA, _CHANNEL, _CHUNK_INDEX):
                    self._add_metadata(opcode, data[at + 9 : end])
            at = end

    def _add_metadata(self, opcode: int, record: bytes) -> None:
        if opcode == _SCHEMA:
            name, at = _prefixed(record, 2)
            definition, _ = _prefixed(record, _prefixed(record, at)[1])
            (id_,) = struct.unpack_from("<H", record)
            self._schemas[id_] = name.decode(), definition.decode(errors="replace")
            for channel in sorted(self._channels_without_schema.pop(id_, ())):
                self._add_metadata(_CHANNEL, channel)
        elif opcode == _CHANNEL:
            id_, schema_id = struct.unpack_from("<HH", record)
            topic, at = _prefixed(record, 4)
            encoding, _ = _prefixed(record, at)
            if schema_id and schema_id not in self._schemas:
                self._channels_without_schema[schema_id].add(record)
            type_name, text = self._schemas.get(schema_id, ("", ""))
            self._add_topic(id_, topic.decode(), type_name, encoding.decode(), text)
        else:
            self._chunk_indexes.append(record)


def _unpack_chunk(record: bytes) -> bytes:
    size, crc = struct.unpack_from("<QI", record, 16)
    method, at = _prefixed(record, 28)
    (packed_size,) = struct.unpack_from("<Q", record, at)
    packed = record[at + 8 : at + 8 + packed_size]
    records = decompress(method.decode(), packed, size + 1)
    is_whole = len(packed) == packed_size
    if is_whole and (len(records) != size or (crc and crc != zlib.crc32(records))):
        raise DamageError("a chunk's checksum")
    return records


def _prefixed(record: bytes, at: int) -> tuple[bytes, int]:
    """A length-prefixed byte string, and the offset of its end."""
    end = at + 4 + struct.unpack_from("<I", record, at)[0]
    if end > len(record):
        raise DamageError("a string's length")
    return record[at + 4 : end], end
