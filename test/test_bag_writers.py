"""The bag readers against the `mcap` package and rosbags, over their writers' options."""

import random
import struct

import pytest
from bag_writing import FORMATS, write_bag
from mcap.reader import NonSeekingReader
from mcap.writer import CompressionType, IndexType, Writer
from rosbags.highlevel import AnyReader

from inekf_ros.offline.bag.definitions import schema_of
from inekf_ros.offline.bag.reader import Bag

SWITCHES = ["repeat_channels", "repeat_schemas", "use_chunking", "use_statistics"]
SWITCHES += ["use_summary_offsets", "enable_crcs", "enable_data_crcs"]
TYPES = {"/imu": "sensor_msgs/msg/Imu", "/a/joints": "sensor_msgs/msg/JointState"}
TYPES |= {"/flag": "std_msgs/msg/Bool", "/unused": "std_msgs/msg/Float64"}


def random_messages(rng):
    """Slightly out of order, with equal arrival times, and of very different sizes."""
    return [
        (
            rng.choice([*TYPES][:3]),
            10**18 + 1000 * (i + rng.randrange(4)),
            b"\0\1\0\0" + rng.randbytes(rng.choice([0, 1, 50, 3000])),
        )
        for i in range(rng.choice([1, 20, 200]))
    ]


def assert_reads(path, expected, why):
    with Bag(path) as bag:
        messages = list(bag.messages(TYPES))
        assert not bag.findings, why
        assert sorted(messages) == sorted(expected), why
        assert [m[1] for m in messages] == sorted(m[1] for m in expected), why
        assert list(bag.messages(["/flag"])) == [m for m in messages if m[0] == "/flag"], why
        for topic in {topic for topic, _, _ in expected}:
            assert schema_of(bag.topic(topic)).name == TYPES[topic], why
        return bag.topics


def write_mcap(path, rng, **options):
    with path.open("wb") as file:
        writer, channels = Writer(file, **options), {}
        writer.start("ros2")
        for topic, arrival, data in random_messages(rng):
            if topic not in channels:  # so they are declared in different chunks
                schema = writer.register_schema(
                    TYPES[topic], "ros2msg", f"int8 {topic[-3:]}".encode()
                )
                channels[topic] = [writer.register_channel(topic, "cdr", schema) for _ in range(2)]
            writer.add_message(rng.choice(channels[topic]), arrival, data, 0)
            if rng.random() < 0.02:
                writer.add_attachment(0, 0, "robot.urdf", "text/xml", rng.randbytes(100))
                writer.add_metadata("rosbag2", {"a": "b"})
        writer.finish()
    with path.open("rb") as file:
        return [(c.topic, m.log_time, m.data) for _, c, m in NonSeekingReader(file).iter_messages()]


def test_what_the_mcap_package_writes(tmp_path):
    rng, path = random.Random(0), tmp_path / "a.mcap"
    for _ in range(200):
        options = {name: rng.random() < 0.7 for name in SWITCHES}
        options["chunk_size"] = rng.choice([1, 5000, 1 << 20])
        options["compression"] = rng.choice([*CompressionType])
        indexes = [IndexType.ALL] * 3 + [IndexType.NONE, IndexType.CHUNK, IndexType.MESSAGE]
        options["index_types"] = rng.choice(indexes)
        topics = assert_reads(path, write_mcap(path, rng, **options), options)
        assert all(topic.definition == f"int8 {name[-3:]}" for name, topic in topics.items())


def test_a_summary_may_list_the_channels_before_their_schemas(tmp_path):
    path = tmp_path / "a.mcap"
    expected = write_mcap(path, random.Random(5), enable_crcs=False, use_summary_offsets=False)
    content, records = path.read_bytes(), []
    start = at = struct.unpack_from("<Q", content, len(content) - 28)[0]
    while content[at] != 2:  # the footer
        records.append(content[at : (at := at + 9 + struct.unpack_from("<Q", content, at + 1)[0])])
    records.sort(key=lambda record: -record[0])
    path.write_bytes(content[:start] + b"".join(records) + content[at:])
    assert_reads(path, expected, "reversed")


@pytest.mark.parametrize("name", ["pkg/Feet", "pkg::msg::Feet"])
def test_type_names_of_converted_bags(tmp_path, name):
    with (path := tmp_path / "a.mcap").open("wb") as file:
        writer = Writer(file)
        writer.start("ros1")
        schema = writer.register_schema(name, "ros1msg", b"time stamp\nbool[4] down")
        writer.add_message(writer.register_channel("feet", "ros1", schema), 1, bytes(12), 1)
        writer.finish()
    with Bag(path) as bag:
        schema = schema_of(bag.topic("feet"))
    assert (schema.name, schema.ros1, schema.has("stamp.sec")) == ("pkg/msg/Feet", True, True)


@pytest.mark.parametrize("form", FORMATS)
def test_what_rosbags_writes(tmp_path, form):
    rng = random.Random(form)
    for index in range(3):
        size = rng.choice([1, 5000, 1 << 20])
        file = write_bag(tmp_path / str(index), form, TYPES, random_messages(rng), size)
        path = file if form.startswith("ros1") else file.parent
        with AnyReader([path]) as reader:
            expected = [(c.topic, arrival, bytes(data)) for c, arrival, data in reader.messages()]
        assert assert_reads(path, expected, size).keys() == TYPES.keys()
