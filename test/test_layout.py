"""The decoder against rosbags' serializer, on random and on damaged messages."""

import contextlib
import struct

import numpy as np
import pytest
from rosbags.interfaces import Nodetype
from rosbags.typesys import Stores, get_typestore
from vendor_types import STORE, cdr, described_schema, schema

from inekf_ros.errors import InekfError
from inekf_ros.messages.layout import MAX_FIELDS, DamagedMessage, Layouts, layout_of
from inekf_ros.messages.schema import Field, Schema

ROS1 = get_typestore(Stores.ROS1_NOETIC)
TYPES = [
    "sensor_msgs/msg/Imu",
    "sensor_msgs/msg/JointState",
    "sensor_msgs/msg/PointCloud2",
    "sensor_msgs/msg/MultiDOFJointState",
    "std_msgs/msg/Int16MultiArray",
    "trajectory_msgs/msg/JointTrajectory",
    "visualization_msgs/msg/MarkerArray",
    "diagnostic_msgs/msg/DiagnosticArray",
]


def random_value(store, rng, kind, detail, path, leaves):
    """Also records each number and string under its dotted path."""
    if kind == Nodetype.NAME:
        fields = store.fielddefs[detail][1]
        values = [random_value(store, rng, *d, [*path, name], leaves) for name, d in fields]
        return store.types[detail](*values)
    if kind == Nodetype.BASE:
        top = 2 if detail[0] == "bool" else 100
        value = "é" * rng.integers(2) + "x" * rng.integers(6)
        value = value if detail[0] == "string" else int(rng.integers(top))
        leaves.setdefault(".".join(path), []).append(value)
        return value
    element, length = detail
    count = length if kind == Nodetype.ARRAY else rng.integers(4)
    items = [random_value(store, rng, *element, path, leaves) for _ in range(count)]
    is_number = element[0] == Nodetype.BASE and element[1][0] != "string"
    return np.array(items, element[1][0]) if is_number else items


def random_message(type_name, rng, encoding="little"):
    store, leaves = ROS1 if encoding == "ros1" else STORE, {}
    message = random_value(store, rng, Nodetype.NAME, type_name, [], leaves)
    if encoding == "ros1":
        data = store.serialize_ros1(message, type_name)
    else:
        data = store.serialize_cdr(message, type_name, little_endian=encoding == "little")
    described = described_schema(type_name, store.fielddefs, encoding == "ros1")
    return described, bytes(data), leaves


@pytest.mark.parametrize("encoding", ["little", "big", "ros1"])
@pytest.mark.parametrize("type_name", TYPES)
def test_every_field_reads_as_it_was_written(type_name, encoding):
    rng = np.random.default_rng(1)
    for _ in range(15):
        described, data, leaves = random_message(type_name, rng, encoding)
        layout = layout_of(described, leaves, data)
        for path, values in leaves.items():
            assert list(layout.texts(path) or layout.numbers(path)(data)) == values, path


def test_the_cache_never_confuses_two_layouts_and_stays_small():
    rng, paths = np.random.default_rng(2), ["name", "position", "effort"]
    layouts = Layouts(schema(TYPES[1]), paths, lambda layout: layout)
    for _ in range(1500):
        _, data, leaves = random_message(TYPES[1], rng)
        layout = layouts.find(data)
        for path in paths:
            assert list(layout.texts(path) or layout.numbers(path)(data)) == leaves.get(path, [])
        assert layouts.find(data) is layout
    assert sum(map(len, layouts._by_size.values())) <= 256


@pytest.mark.parametrize("encoding", ["little", "ros1"])
@pytest.mark.parametrize("type_name", TYPES)
def test_damage_is_refused_or_read_within_bounds(type_name, encoding):
    rng = np.random.default_rng(3)
    while len((made := random_message(type_name, rng, encoding))[2]) < 2:
        pass
    described, data, leaves = made
    layouts = Layouts(described, leaves, lambda layout: [layout.numbers(p) for p in leaves])
    layouts.find(data)
    for size in rng.integers(len(data), size=40):
        with pytest.raises(DamagedMessage):
            layouts.find(data[:size])
    for _ in range(150):
        damaged = np.frombuffer(data, np.uint8).copy()
        damaged[rng.integers(len(data), size=3)] = rng.choice([0, 1, 7, 128, 255], 3)
        with contextlib.suppress(DamagedMessage):
            for unpack in layouts.find(damaged.tobytes()):
                unpack(damaged.tobytes())


def test_paths_take_an_index_and_count_lists_of_messages():
    data = cdr("spot_msgs/msg/FootStateArray", states=[{"contact": n} for n in (4, 5, 6)])
    expected = {"states[1].contact": (5,), "states.2.contact": (6,), "states[3].contact": ()}
    expected |= {"states": (3,), "states[0]": (0, 0, 0, 4)}
    layout = layout_of(schema("spot_msgs/msg/FootStateArray"), expected, data)
    assert {path: layout.numbers(path)(data) for path in expected} == expected


def test_a_wrong_path_suggests_the_nearest_field():
    with pytest.raises(InekfError, match="Did you mean 'force'"):
        schema("geometry_msgs/msg/WrenchStamped").resolve("wrench.forse.z")


def test_limits_on_nesting_and_length():
    with pytest.raises(InekfError, match="nests more than"):
        described_schema("a/msg/A", {"a/msg/A": ([], [("a", (Nodetype.NAME, "a/msg/A"))])})
    hollow = Schema("A", {"A": (Field("b", "B", 10**9),), "B": ()}, ros1=True)
    with pytest.raises(DamagedMessage, match=str(MAX_FIELDS)):
        layout_of(hollow, [], b"")
    long = b"\0\1\0\0" + struct.pack("<3I", 0, 0, MAX_FIELDS) + bytes(MAX_FIELDS)
    with pytest.raises(DamagedMessage, match=str(MAX_FIELDS)):
        layout_of(schema("std_msgs/msg/Int8MultiArray"), ["data"], long)
    image = layout_of(schema("std_msgs/msg/UInt8MultiArray"), ["data"], long)
    assert image.count("data") == MAX_FIELDS
