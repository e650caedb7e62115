"""The definition parser and the decoder against rosbags and rosidl, on randomly drawn types."""

import random
import struct

import numpy as np
import pytest
from rosbags.interfaces import Nodetype
from rosbags.typesys import Stores, get_types_from_msg, get_typestore
from vendor_types import described_schema

from inekf_ros.messages.layout import layout_of
from inekf_ros.messages.schema import SEQUENCE, Field
from inekf_ros.offline.bag.base import Topic
from inekf_ros.offline.bag.definitions import schema_of

PRIMITIVES = ["bool", "byte", "char", "float32", "float64", "string", "string<=9"]
PRIMITIVES += [f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)]
ARRAYS = ["", "", "", "[1]", "[3]", "[]", "[<=3]"]
OTHER_LINES = ["int32 LIMIT{}=-3", 'string WORD{}="a = b"', "# float64 x{}", ""]
SEPARATOR = "=" * 80 + "\n"


def random_types(rng, count=5):
    """The .msg text by type. Each type may contain those before it, and a fifth have no fields."""
    texts = {}
    for index in range(count):
        lines = [rng.choice(OTHER_LINES).format(i) for i in range(rng.randrange(3))]
        for i in range(0 if rng.random() < 0.2 and index < count - 1 else rng.randint(1, 6)):
            nested = rng.choice(["", "pkg/"]) + f"T{rng.randrange(index or 1)}"
            kind = nested if index and rng.random() < 0.4 else rng.choice(PRIMITIVES)
            lines.insert(rng.randint(0, len(lines)), f"{kind}{rng.choice(ARRAYS)} f{i}")
        texts[f"pkg/msg/T{index}"] = "".join(f"{line}\n" for line in lines)
    return texts


def as_recorded(texts):
    """The last type's definition with those that it may need, as a recorder joins them."""
    *others, last = texts
    headed = (f"{SEPARATOR}MSG: {name.replace('/msg', '')}\n{texts[name]}" for name in others)
    return "\n".join([texts[last], *headed])


def random_value(store, rng, kind, detail):
    if kind == Nodetype.NAME:
        fields = store.fielddefs[detail][1]
        return store.types[detail](*(random_value(store, rng, *field) for _, field in fields))
    if kind == Nodetype.BASE:
        return "x" * rng.randrange(6) if detail[0] == "string" else rng.randrange(2, 100) % 3
    element, length = detail
    count = length if kind == Nodetype.ARRAY else rng.randrange(4)
    items = [random_value(store, rng, *element) for _ in range(count)]
    if element[0] == Nodetype.NAME or element[1][0] == "string":
        return items
    return np.array(items, {"char": "uint8"}.get(element[1][0], element[1][0]))


def leaves(value, path=""):
    """(path, value) of each number and string in a message that rosbags has decoded."""
    if isinstance(value, list | np.ndarray):
        for item in value:
            yield from leaves(item, path)
    elif hasattr(value, "__msgtype__"):
        for name in (name for name in vars(value) if name.startswith("f")):
            yield from leaves(getattr(value, name), f"{path}.{name}".lstrip("."))
    else:
        yield path, value


@pytest.mark.parametrize("encoding", ["little", "big", "ros1"])
def test_every_field_reads_as_rosbags_reads_it(encoding):
    rng, compared = random.Random(encoding), 0
    for _ in range(40):
        texts, store = random_types(rng), get_typestore(Stores.EMPTY)
        name, text = [*texts][-1], as_recorded(texts)
        store.register(get_types_from_msg(text, name))
        schema = schema_of(Topic("/t", name, "ros1" if encoding == "ros1" else "cdr", text))
        for _ in range(3):
            message = random_value(store, rng, Nodetype.NAME, name)
            if encoding == "ros1":
                data = bytes(store.serialize_ros1(message, name))
                decoded = store.deserialize_ros1(data, name)
            else:
                data = bytes(store.serialize_cdr(message, name, little_endian=encoding == "little"))
                decoded = store.deserialize_cdr(data, name)
            expected = {}
            for path, value in leaves(decoded):
                expected.setdefault(path, []).append(value)
            layout = layout_of(schema, expected, data)
            found = {
                path: [*(layout.texts(path) or layout.numbers(path)(data))] for path in expected
            }
            assert found == expected, text
            compared += len(expected)
    assert compared > 500


def test_idl_as_rosbag2_embeds_it_gives_the_same_types(tmp_path):
    convert = pytest.importorskip("rosidl_adapter.msg").convert_msg_to_idl
    rng, includes = random.Random(0), 0
    for _ in range(6):
        texts, sections = random_types(rng, 4), []
        for name, text in reversed(texts.items()):
            file = tmp_path / f"{name.rpartition('/')[2]}.msg"
            file.write_text(text)
            idl = convert(tmp_path, "pkg", file.relative_to(tmp_path), tmp_path / "idl").read_text()
            sections.append(f"{SEPARATOR}IDL: {name}\n{idl}")
            includes += idl.count("#include")
        name = [*texts][-1]
        from_msg = as_recorded(texts).replace("char", "uint8")  # as rosidl translates it
        from_idl = schema_of(Topic("/t", name, "cdr", "\n".join(sections)))
        assert from_idl.types == schema_of(Topic("/t", name, "cdr", from_msg)).types
    assert includes


@pytest.mark.parametrize("text", ["", "uint8 STANCE=1"])
def test_a_message_without_fields_takes_one_byte_in_cdr_and_none_in_ros_1(text):
    definition = f"Mode mode\nbool[2] contacts\n{SEPARATOR}MSG: pkg/Mode\n{text}"
    for encoding, data in [("cdr", b"\0\1\0\0\0\1\0"), ("ros1", b"\1\0")]:
        schema = schema_of(Topic("/t", "pkg/msg/Feet", encoding, definition))
        assert layout_of(schema, ["contacts"], data).numbers("contacts")(data) == (True, False)


def test_definitions_that_ros_accepts_and_rosbags_refuses():
    text = "\ufeffint32 stance=3\r\nwstring<=3 label\r\nstring s 'a=b' # c\r\n\tMy_type[<=2] _x\r\n"
    text += "===\r\nMSG: Pkg_A/My_type\r\nbyte b"
    schema = schema_of(Topic("/t", "Pkg_A/msg/B", "ros1", text))
    inner = Field("_x", "Pkg_A/msg/My_type", SEQUENCE)
    assert schema.types[schema.name] == (Field("label", "wstring"), Field("s", "string"), inner)
    data = struct.pack("<3Ib", 0, 0, 1, -1)
    assert layout_of(schema, ["_x.b"], data).numbers("_x.b")(data) == (-1,)


def test_a_typestore_and_a_text_give_the_same_schema():
    store = get_typestore(Stores.ROS2_JAZZY)
    for name in store.fielddefs:
        if "/msg/" in name:
            text = store.generate_msgdef(name, ros_version=2)[0] or " "
            parsed = schema_of(Topic("/t", name, "cdr", text))
            assert parsed.types == described_schema(name, store.fielddefs).types
