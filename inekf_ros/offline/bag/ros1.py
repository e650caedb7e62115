"""ROS 1 bags, format 2.0 (http://wiki.ros.org/Bags/Format/2.0)."""

import struct
from collections.abc import Container
from itertools import pairwise
from pathlib import Path

from inekf_ros.offline.bag.base import DamageError, Message
from inekf_ros.offline.bag.compression import decompress
from inekf_ros.offline.bag.records import RecordFile

_MESSAGE, _CHUNK, _CHUNK_INFO, _CONNECTION = b"\x02", b"\x05", b"\x06", b"\x07"
_LENGTH = struct.Struct("<I").unpack_from
_TIME = struct.Struct("<II").unpack

Fields = dict[bytes, bytes]


class Ros1File(RecordFile):
    MAGIC = b"#ROSBAG V2.0\n"

    def __init__(self, path: Path) -> None:
        self._chunk_infos: list[tuple[Fields, bytes]] = []
        super().__init__(path)

    def _read_index(self) -> bool:
        try:
            start = self._bytes(len(self.MAGIC), 4096)
            header = _fields(start[4 : 4 + _LENGTH(start)[0]])
            index_at = _integer(header[b"index_pos"])
            if not index_at:
                raise DamageError("the recorder did not close it")
            self._parse(self._bytes(index_at, self._size), (), [], top=False)
        except (DamageError, struct.error):
            self.truncated = True  # truncation and damage cannot be distinguished here
            return False
        self.truncated = len(self._chunk_infos) < _integer(header[b"chunk_count"])
        offsets = [_integer(info[b"chunk_pos"]) for info, _ in self._chunk_infos]
        end_of = dict(pairwise(sorted({*offsets, index_at})))
        for offset, (info, counts) in zip(offsets, self._chunk_infos, strict=True):
            span = _nanoseconds(info[b"start_time"]), _nanoseconds(info[b"end_time"])
            connections = (id_ for id_, _ in struct.iter_unpack("<II", counts))
            self._add_block(offset, end_of[offset] - offset, *span, connections)
        return not self.truncated

    def _record_size(self, offset: int) -> int:
        (header_size,) = _LENGTH(self._bytes(offset, 4))
        if not header_size:
            raise DamageError("no record")
        return 8 + header_size + _LENGTH(self._bytes(offset + 4 + header_size, 4))[0]

    def _parse(self, data: bytes, wanted: Container[str], out: list[Message], top: bool) -> None:
        at = 0
        while at < len(data):
            body_at = at + 8 + _LENGTH(data, at)[0]
            end = body_at + _LENGTH(data, body_at - 4)[0]
            header, body = _fields(data[at + 4 : body_at - 4]), data[body_at:end]
            kind = header[b"op"]
            if kind == _CHUNK and top:
                records = decompress(
                    header[b"compression"].decode(), body, _integer(header[b"size"])
                )
                self._parse(records, wanted, out, top=False)
            if end > len(data):
                raise DamageError("a record's length")
            if kind == _MESSAGE:
                if (topic := self._topic_of_id[_integer(header[b"conn"])]) in wanted:
                    out.append((topic, _nanoseconds(header[b"time"]), body))
            elif kind == _CONNECTION:
                self._add_connection(header, _fields(body))
            elif kind == _CHUNK_INFO:
                self._chunk_infos.append((header, body))
            at = end

    def _add_connection(self, header: Fields, details: Fields) -> None:
        definition = details[b"message_definition"].decode(errors="replace")
        id_, topic = _integer(header[b"conn"]), header[b"topic"].decode()
        self._add_topic(id_, topic, details[b"type"].decode(), "ros1", definition)


def _fields(header: bytes) -> Fields:
    fields, at = {}, 0
    while at < len(header):
        end = at + 4 + _LENGTH(header, at)[0]
        name, equals, fields[name] = header[at + 4 : end].partition(b"=")
        if not equals or end > len(header):
            raise DamageError("a header's field")
        at = end
    return fields


def _integer(field: bytes) -> int:
    return int.from_bytes(field[:8], "little")


def _nanoseconds(field: bytes) -> int:
    seconds, nanoseconds = _TIME(field)
    return seconds * 1_000_000_000 + nanoseconds
