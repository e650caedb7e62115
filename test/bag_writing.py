"""Bags written by rosbags, in every format."""

from pathlib import Path

import numpy as np
from rosbags import rosbag1, rosbag2
from rosbags.interfaces import Nodetype
from rosbags.typesys import Stores, get_typestore

ROS2, ROS1 = get_typestore(Stores.ROS2_JAZZY), get_typestore(Stores.ROS1_NOETIC)
FORMATS = [
    "mcap",
    "mcap storage",
    "mcap file",
    "mcap message",
    "sqlite3",
    "sqlite3 file",
    "sqlite3 message",
    "ros1",
    "ros1 bz2",
    "ros1 lz4",
]


def write_bag(path, form, types, messages, chunk_size=1 << 20):
    """Write (topic, arrival, bytes) in the given order, and return the file that holds them."""
    storage, _, compression = form.upper().partition(" ")
    if storage == "ROS1":
        path.mkdir(parents=True)
        writer = rosbag1.Writer(path / "walk.bag")
        writer.chunk_threshold = chunk_size
        if compression:
            writer.set_compression(writer.CompressionFormat[compression])
    else:
        writer = rosbag2.Writer(path, version=9, storage_plugin=rosbag2.StoragePlugin[storage])
        if compression:
            mode = rosbag2.CompressionMode[compression]
            writer.set_compression(mode, rosbag2.CompressionFormat.ZSTD)
    with writer:
        store = ROS1 if storage == "ROS1" else ROS2
        connections = {t: writer.add_connection(t, types[t], typestore=store) for t in types}
        for topic, arrival_ns, data in messages:
            writer.write(connections[topic], arrival_ns, data)
            if storage == "MCAP" and writer.storage.chunk.bio.tell() > chunk_size:
                writer.storage.close_chunk()
    return next(file for file in Path(path).iterdir() if file.suffix != ".yaml")


def read_bag(path):
    """The types and messages of a ROS 2 bag, on the topics of standard types."""
    with rosbag2.Reader(path) as reader:
        known = [c for c in reader.connections if c.msgtype in ROS2.fielddefs]
        messages = [(c.topic, arrival, bytes(data)) for c, arrival, data in reader.messages(known)]
        return {c.topic: c.msgtype for c in known}, messages


def message(type_name, **values):
    """A ROS 2 message of zeros, but for values given by paths such as `pose__position__x`."""
    built = _zero(Nodetype.NAME, type_name)
    for path, value in values.items():
        *holders, last = path.split("__")
        holder = built
        for name in holders:
            holder = getattr(holder, name)
        setattr(holder, last, value)
    return built


def _zero(kind, detail):
    if kind == Nodetype.NAME:
        return ROS2.types[detail](*(_zero(*field) for _, field in ROS2.fielddefs[detail][1]))
    if kind == Nodetype.BASE:
        return "" if detail[0] == "string" else 0
    (_, element), length = detail
    if isinstance(element, str) or element[0] == "string":
        return []
    return np.zeros(length if kind == Nodetype.ARRAY else 0, element[0])


def cdr(type_name, **values):
    return bytes(ROS2.serialize_cdr(message(type_name, **values), type_name))
