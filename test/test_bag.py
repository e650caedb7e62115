"""The bag reader, tested against bags that rosbags writes and reads."""

import random
import shutil
import sqlite3
import struct
from contextlib import closing, suppress

import lz4.frame
import pytest
from bag_writing import FORMATS, write_bag
from rosbags.highlevel import AnyReader

from inekf_ros.errors import InekfError
from inekf_ros.offline.bag.base import Topic
from inekf_ros.offline.bag.definitions import schema_of
from inekf_ros.offline.bag.reader import Bag

TYPES = {"/imu": "sensor_msgs/msg/Imu", "/joint_states": "sensor_msgs/msg/JointState"}
START_NS = 1_700_000_000 * 10**9


def stream(count=4000, size=120, step_ns=5_000_000):
    noise = random.Random(0)
    return [
        (topic, START_NS + i * step_ns, b"\0\1\0\0" + noise.randbytes(size))
        for i in range(count // 2)
        for topic in ("/joint_states", "/imu")
    ]


MESSAGES = stream()


def read(path, topics=TYPES):
    with Bag(path) as bag:
        return list(bag.messages(topics)), [finding.code for finding in bag.findings]


def written(tmp_path, form, messages=MESSAGES, chunk_size=30_000):
    return write_bag(tmp_path / "bag", form, TYPES, messages, chunk_size)


@pytest.mark.parametrize("form", FORMATS)
def test_every_format_as_folder_and_as_file(tmp_path, form):
    file = written(tmp_path, form)
    before = sorted(file.parent.iterdir())
    assert read(file.parent) == read(file) == (MESSAGES, [])
    assert read(file, ["/imu"])[0] == MESSAGES[1::2]
    assert sorted(file.parent.iterdir()) == before
    with Bag(file) as bag:
        schema = schema_of(bag.topic("imu"))
    assert schema.has("angular_velocity.z")
    assert schema.ros1 == schema.has("header.seq") == form.startswith("ros1")


def test_large_messages_are_read_a_few_at_a_time(tmp_path):
    images = stream(count=30, size=1 << 20)
    with Bag(written(tmp_path, "sqlite3", images)) as bag:
        assert bag.count_blocks(TYPES) > 3
        assert list(bag.messages(TYPES)) == images


@pytest.mark.parametrize("name", ["aiding/husky/test1.bag", "walks/icub_walk/bag"])
def test_real_bags_read_as_rosbags_reads_them(data, name):
    with AnyReader([data / name]) as reader:
        expected = [("/" + c.topic.lstrip("/"), t, bytes(raw)) for c, t, raw in reader.messages()]
    messages, findings = read(data / name, {topic for topic, _, _ in expected})
    assert (sorted(messages), findings) == (sorted(expected), [])
    assert [arrival for _, arrival, _ in messages] == [arrival for _, arrival, _ in expected]


@pytest.mark.parametrize("form", ["mcap", "sqlite3", "ros1"])
def test_a_bag_written_topic_by_topic_comes_in_time_order(tmp_path, form):
    messages, _ = read(written(tmp_path, form, sorted(MESSAGES)))
    assert [arrival for _, arrival, _ in messages] == [arrival for _, arrival, _ in MESSAGES]
    assert sorted(messages) == sorted(MESSAGES)


@pytest.mark.parametrize("form", ["mcap", "sqlite3", "ros1"])
def test_runs_of_a_restarted_clock_are_not_mixed(tmp_path, form):
    for count in (600, 8000):  # within one block, and over many
        twice = stream(count, 8) * 2
        assert read(written(tmp_path / str(count), form, twice, 100_000))[0] == twice


@pytest.mark.parametrize("form", ["mcap", "sqlite3"])
@pytest.mark.parametrize("at", [3000, 3333, 4100])
def test_a_small_step_of_the_recorders_clock_keeps_the_order_of_writing(tmp_path, form, at):
    messages = stream(8000, 8)
    messages[at:] = [(topic, t - 110_000_000, data) for topic, t, data in messages[at:]]
    assert read(written(tmp_path, form, messages, 100_000))[0] == messages


def test_one_outlier_arrival_time_is_not_a_restart(tmp_path):
    wild = ("/imu", 2 * START_NS, b"wild")
    mixed = sorted(MESSAGES)
    mixed.insert(500, wild)
    assert read(written(tmp_path, "mcap", mixed))[0][-1] == wild


@pytest.mark.parametrize("form", ["mcap", "sqlite3", "ros1"])
def test_a_split_bag(tmp_path, form):
    (tmp_path / "split").mkdir()
    for part in range(20):
        file = written(tmp_path / str(part), form, MESSAGES[200 * part : 200 * (part + 1)])
        file.rename(tmp_path / "split" / f"walk_{part}{file.suffix}")
    assert read(tmp_path / "split") == (MESSAGES, [] if form == "ros1" else ["no-metadata"])


def test_metadata_selects_the_files_and_missing_ones_are_reported(tmp_path):
    file = written(tmp_path, "mcap")
    shutil.copy(file, file.with_name("copy.mcap"))
    metadata = file.with_name("metadata.yaml")
    assert read(metadata) == (MESSAGES, [])
    metadata.write_text(metadata.read_text().replace("- bag.mcap", "- bag.mcap\n  - bag_1.mcap"))
    assert read(file.parent) == (MESSAGES, ["missing-bag-file"])
    file.with_name("bag_1.mcap").touch()
    assert read(file.parent) == (MESSAGES, ["unreadable-bag-file"])


@pytest.mark.parametrize("content", [b"", b"\xff\0{", b"a: [", b"[" * 100_000, b"- 1"])
def test_damaged_metadata(tmp_path, content):
    file = written(tmp_path, "mcap")
    file.with_name("metadata.yaml").write_bytes(content)
    assert read(file.parent) == (MESSAGES, ["no-metadata"])


@pytest.mark.parametrize("form", FORMATS)
@pytest.mark.parametrize("share", [0.6, 0.9999])
def test_a_truncated_bag_is_read_up_to_the_cut(tmp_path, form, share):
    whole = stream(4000, 400)
    file = written(tmp_path, form, whole)
    file.write_bytes(file.read_bytes()[: int(share * file.stat().st_size)])
    messages, findings = read(file.parent)
    assert findings == ["truncated-bag"]
    assert len(messages) > (share - 0.1) * len(whole)
    assert messages == whole[: len(messages)]


@pytest.mark.parametrize("form", ["mcap", "mcap storage", "sqlite3", "ros1", "ros1 lz4"])
def test_reading_continues_after_damage(tmp_path, form):
    file = written(tmp_path, form)
    content = bytearray(file.read_bytes())
    content[200_000:240_000] = bytes(40_000)
    file.write_bytes(content)
    messages, findings = read(file)
    assert findings == ["damaged-bag"]
    assert messages[-1] == MESSAGES[-1]
    assert len(messages) > 0.75 * len(MESSAGES)


@pytest.mark.parametrize("form", FORMATS)
def test_fuzzed_files_give_messages_or_one_clear_error(tmp_path, form):
    file = written(tmp_path, form, stream(40, 8), chunk_size=400)
    clean, noise = file.read_bytes(), random.Random(1)
    for _ in range(300):
        content = bytearray(clean)
        for _ in range(noise.choice([1, 3, 30])):
            at = noise.randrange(len(content))
            patch = noise.choice([noise.randbytes(1), noise.randbytes(8), b"\xff" * 8, bytes(8)])
            content[at : at + len(patch)] = patch
        file.write_bytes(content[: noise.choice([None, noise.randrange(len(content))])])
        with suppress(InekfError):
            for topic, arrival, data in read(file)[0]:
                assert topic in TYPES
                assert abs(arrival) <= 2**63
                assert isinstance(data, bytes)


def record(opcode, *parts):
    return struct.pack("<BQ", opcode, sum(map(len, parts))) + b"".join(parts)


def string(text):
    return struct.pack("<I", len(text)) + text


def bare_mcap(path, pack):
    """An MCAP file without a summary. rosbags can write neither lz4 nor unchunked messages."""
    records = record(3, b"\1\0", string(b"sensor_msgs/msg/Imu"), string(b""), string(b""))
    records += record(4, b"\1\0\1\0", string(b"/imu"), string(b"cdr"), string(b""))
    for _, arrival, data in MESSAGES[1::2]:
        records += record(5, struct.pack("<HIQQ", 1, 0, arrival, 0), data)
    magic = b"\x89MCAP0\r\n"
    path.write_bytes(magic + pack(records) + record(15, bytes(4)) + record(2, bytes(20)) + magic)
    return path


def lz4_chunk(records, size=None, crc=0):
    packed = lz4.frame.compress(records)
    sizes = struct.pack("<16xQI", size or len(records), crc), struct.pack("<Q", len(packed))
    return record(6, sizes[0], string(b"lz4"), sizes[1], packed)


@pytest.mark.parametrize("pack", [bytes, lz4_chunk])
def test_mcap_without_index_or_definitions(tmp_path, pack):
    assert read(bare_mcap(tmp_path / "bare.mcap", pack)) == (MESSAGES[1::2], [])


@pytest.mark.parametrize("fault", [{"crc": 1}, {"size": 1 << 40}, {"size": 100}])
def test_a_chunk_must_match_its_checksum_and_size(tmp_path, fault):
    with pytest.raises(InekfError, match="damaged-bag"):
        Bag(bare_mcap(tmp_path / "bare.mcap", lambda records: lz4_chunk(records, **fault)))


def test_a_write_ahead_log_is_read_and_left_alone(tmp_path):
    file = written(tmp_path, "sqlite3")
    with closing(sqlite3.connect(file)) as recorder:
        recorder.execute("PRAGMA journal_mode = WAL")
        recorder.execute("INSERT INTO messages VALUES (NULL, 1, ?, x'00')", [2 * START_NS])
        recorder.commit()
        killed = shutil.copytree(file.parent, tmp_path / "killed")
    before = {path: path.read_bytes() for path in killed.iterdir()}
    assert read(killed) == ([*MESSAGES, ("/imu", 2 * START_NS, b"\0")], [])
    assert {path: path.read_bytes() for path in killed.iterdir()} == before


def test_a_humble_bag_has_no_definitions(tmp_path):
    file = written(tmp_path, "sqlite3").rename(tmp_path / "odd ?#% name.db3")
    with closing(sqlite3.connect(file)) as database:
        database.execute("DROP TABLE message_definitions")
    with Bag(file) as bag:
        assert schema_of(bag.topic("/joint_states")).has("header.stamp.nanosec")
        assert not bag.findings


def test_the_built_in_low_state_equals_the_recorded_one(data):
    with Bag(data / "walks/go2_lowstate/bag") as bag:
        recorded = bag.topic("lowstate")
    assert schema_of(Topic("/t", recorded.type_name, "cdr", "")).types == schema_of(recorded).types


@pytest.mark.parametrize(
    ("name", "path"),
    [
        ("unitree_hg/msg/LowState", "motor_state[34].tau_est"),
        ("champ_msgs/msg/ContactsStamped", "header.stamp.sec"),
        ("spot_msgs/msg/FootStateArray", "states.contact"),
    ],
)
def test_other_built_in_types(name, path):
    assert schema_of(Topic("/t", name, "cdr", "")).has(path)


def test_a_sourced_workspace_gives_missing_definitions(tmp_path, monkeypatch):
    topic = Topic("/feet", "my_robot/msg/Feet", "cdr", "")
    with pytest.raises(InekfError, match=r"my_robot/msg/Feet.*Source the workspace"):
        schema_of(topic)
    (tmp_path / "share/my_robot/msg").mkdir(parents=True)
    (tmp_path / "share/my_robot/msg/Feet.msg").write_text("geometry_msgs/Wrench[] feet # N\n")
    monkeypatch.setenv("AMENT_PREFIX_PATH", str(tmp_path))
    assert schema_of(topic).has("feet.force.z")


def test_definitions_in_idl():
    idl = "=" * 80 + "\nIDL: a/msg/B\nmodule a { module msg { struct B { double x[4]; }; }; };"
    assert schema_of(Topic("/t", "a/msg/B", "cdr", idl)).has("x[3]")


@pytest.mark.parametrize("text", ["float64[ x", "a/B itself", "#" * 600_000, "module a {"])
def test_bad_definitions_are_refused(text):
    with pytest.raises(InekfError, match="a/msg/B"):
        schema_of(Topic("/t", "a/msg/B", "cdr", text))


def test_a_path_that_is_not_a_bag_raises_an_error(tmp_path):
    file = written(tmp_path, "mcap")
    (tmp_path / "notes.txt").write_text("text")
    for path, told in [
        (tmp_path / "bga", "no bag at.*'bag'"),
        (tmp_path, "is not a bag.*Did you mean"),
        (tmp_path / "notes.txt", "not an MCAP, sqlite3 or ROS 1"),
    ]:
        with pytest.raises(InekfError, match=told):
            Bag(path)
    with Bag(file) as bag, pytest.raises(InekfError, match="Did you mean '/joint_states'"):
        bag.topic("joint_state")
