"""A message type's definition as plain data, from a bag or from an installed package."""

import importlib
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from inekf_ros.errors import InekfError, suggest

MAX_NESTING = 32  # levels of message types; this also stops a recursive definition
SEQUENCE = -1  # the `Field.length` of a variable-length array
# The `struct` code of each number type.
NUMBERS = {
    "bool": "?",
    "byte": "B",
    "char": "B",
    "int8": "b",
    "uint8": "B",
    "int16": "h",
    "uint16": "H",
    "int32": "i",
    "uint32": "I",
    "int64": "q",
    "uint64": "Q",
    "float32": "f",
    "float64": "d",
}
STRINGS = ("string", "wstring")
_IDL_NAMES = {"boolean": "bool", "octet": "byte", "float": "float32", "double": "float64"}
_BASE, _NAME, _ARRAY = 1, 2, 3  # rosbags.interfaces.Nodetype
_STEP = re.compile(r"(\w+)(?:\[(\d{1,9})\])?")


class Field(NamedTuple):
    name: str
    type: str
    length: int | None = None  # None for one value, else an array's size or SEQUENCE


# In CDR, a message without fields takes one byte. In ROS 1 it takes none.
_PLACEHOLDER = Field("structure_needs_at_least_one_member", "uint8")


class Step(NamedTuple):
    """One part of a dotted path."""

    field: Field
    element: int | None

    @property
    def is_array(self) -> bool:
        return self.field.length is not None and self.element is None


@dataclass(frozen=True, eq=False)
class Schema:
    """The type ``name``, such as ``sensor_msgs/msg/Imu``, and every type nested in it."""

    name: str
    types: Mapping[str, tuple[Field, ...]]
    ros1: bool = False  # True for the ROS 1 serialisation, False for CDR

    @classmethod
    def from_fields(
        cls, name: str, fields_of: Callable[[str], tuple[Field, ...]], ros1: bool = False
    ) -> "Schema":
        """From a function that gives the declared fields of any type."""

        def serialised(type_name: str) -> tuple[Field, ...]:
            fields = tuple(field for field in fields_of(type_name) if field != _PLACEHOLDER)
            if ros1:  # where a byte is signed
                return tuple(f._replace(type="int8") if f.type == "byte" else f for f in fields)
            return fields or (_PLACEHOLDER,)

        return cls(name, _nested_types(name, serialised), ros1)

    @classmethod
    def from_class(cls, message_class: type) -> "Schema":
        """From a message class that rosidl generated."""
        name = "/".join([*message_class.__module__.split(".")[:2], message_class.__name__])
        return cls.from_fields(name, _generated_fields)

    def of(self, type_name: str) -> "Schema":
        """The schema of one of its nested types."""
        return Schema(type_name, self.types, self.ros1)

    def has(self, path: str) -> bool:
        try:
            self.resolve(path)
        except InekfError:
            return False
        return True

    def resolve(self, path: str) -> tuple[Step, ...]:
        """The fields along a path such as ``states.contact``, ``data[2]`` or ``data.2``."""
        steps: list[Step] = []
        parent_type = self.name
        for part in re.sub(r"\.(\d+)(?=\.|$)", r"[\1]", path).split("."):
            fields = {field.name: field for field in self.types.get(parent_type, ())}
            match = _STEP.fullmatch(part)
            if not match or match[1] not in fields:
                raise InekfError(f"{parent_type} has no field '{part}'. {suggest(part, fields)}")
            field, element = fields[match[1]], None if match[2] is None else int(match[2])
            if element is not None and field.length != SEQUENCE and element >= (field.length or 0):
                raise InekfError(f"'{field.name}' of {parent_type} has no element {element}.")
            steps.append(Step(field, element))
            parent_type = field.type
        return tuple(steps)


def message_class(name: str) -> Any:
    """The installed class of a type such as ``sensor_msgs/msg/Imu``."""
    module, _, short_name = name.rpartition("/")
    try:
        return getattr(importlib.import_module(module.replace("/", ".")), short_name)
    except (ImportError, AttributeError, ValueError):
        raise InekfError(
            f"The message type {name} is not installed. "
            f"Build the package {name.split('/')[0]} and source its workspace."
        ) from None


def defined_fields(definition: Any) -> tuple[Field, ...]:
    """The fields of one entry of a rosbags typestore's ``fielddefs``."""
    return tuple(_defined_field(*field) for field in definition[1])


def _nested_types(
    name: str, fields_of: Callable[[str], tuple[Field, ...]]
) -> dict[str, tuple[Field, ...]]:
    types: dict[str, tuple[Field, ...]] = {}
    level = {name}
    for _ in range(MAX_NESTING):
        types.update({new: fields_of(new) for new in level - types.keys()})
        level = {field.type for parent_type in level for field in types[parent_type]} - {
            *NUMBERS,
            *STRINGS,
        }
        if not level:
            return types
    raise InekfError(f"{name} nests more than {MAX_NESTING} deep. Use a flatter message type.")


def _defined_field(name: str, description: tuple[int, Any]) -> Field:
    kind, detail = description
    if kind == _BASE:
        return Field(name, detail if isinstance(detail, str) else detail[0])
    if kind == _NAME:
        return Field(name, detail)
    element, length = detail
    return Field(name, _defined_field(name, element).type, length if kind == _ARRAY else SEQUENCE)


def _generated_fields(name: str) -> tuple[Field, ...]:
    generated = message_class(name)
    fields = []
    for field, kind in zip(
        generated.get_fields_and_field_types(), generated.SLOT_TYPES, strict=True
    ):
        length = None
        if hasattr(kind, "value_type"):
            kind, length = kind.value_type, getattr(kind, "size", SEQUENCE)
        if hasattr(kind, "namespaces"):
            type_name = "/".join([*kind.namespaces, kind.name])
        elif hasattr(kind, "typename"):
            type_name = _IDL_NAMES.get(kind.typename, kind.typename)
        else:
            type_name = "wstring" if "WString" in type(kind).__name__ else "string"
        fields.append(Field(field, type_name, length))
    return tuple(fields)
