"""One MCAP file of ROS 2 messages, compressed and indexed, with their definitions."""

import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from rosbags import interfaces
from rosbags.rosbag2 import CompressionFormat, CompressionMode, StoragePlugin, Writer
from rosbags.typesys import Stores, get_typestore

STORE = get_typestore(Stores.ROS2_HUMBLE)
Channel = tuple[str, str]  # a topic and its type
Write = Callable[[Channel, int, bytes], None]  # (channel, log time in ns, serialised message)

_LATCHED_TOPICS = "/tf_static", "/robot_description"
_NO_LIMIT = interfaces.QosTime(0, 0)
# With this profile, `ros2 bag play` also gives the message to an RViz that starts later.
_LATCHED = interfaces.Qos(
    interfaces.QosHistory.KEEP_LAST,
    1,
    interfaces.QosReliability.RELIABLE,
    interfaces.QosDurability.TRANSIENT_LOCAL,
    _NO_LIMIT,
    _NO_LIMIT,
    interfaces.QosLiveliness.AUTOMATIC,
    _NO_LIMIT,
    False,
)


@contextmanager
def mcap_file(path: Path) -> Iterator[Write]:
    """Yields the function that writes a message. A channel is added with its first message."""
    folder = path.with_suffix("")  # rosbags writes a bag's folder, and the file needs none
    # Use bag version 8, because Humble cannot read the QoS profiles of version 9.
    bag = Writer(folder, version=8, storage_plugin=StoragePlugin.MCAP)
    bag.set_compression(CompressionMode.STORAGE, CompressionFormat.ZSTD)
    connections: dict[Channel, Any] = {}

    def write(channel: Channel, time_ns: int, data: bytes) -> None:
        if channel not in connections:
            qos = [_LATCHED] if channel[0] in _LATCHED_TOPICS else []
            connections[channel] = bag.add_connection(
                *channel, typestore=STORE, offered_qos_profiles=qos
            )
        bag.write(connections[channel], time_ns, data)

    with bag:
        yield write
    (folder / path.name).rename(path)
    shutil.rmtree(folder)
