"""Find an IMU or a joint state in a message: the whole message, or one nested in a custom type."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from inekf_ros.errors import InekfError, suggest
from inekf_ros.messages.layout import MessageLayout, Unpack
from inekf_ros.messages.schema import NUMBERS, SEQUENCE, Schema
from inekf_ros.messages.vendors import TypeConventions, conventions_of, time_path

_MAX_VISITED = 500  # nested messages that are searched; arrays of arrays hold very many
_MAX_ELEMENTS = 4  # of an array of messages, that are searched


class Part(NamedTuple):
    """The message at the path ``field`` of another, or that whole message if the path is empty."""

    schema: Schema
    field: str = ""

    @property
    def conventions(self) -> TypeConventions:
        return conventions_of(self.schema)

    def path(self, inner: str) -> str:
        """The path of one of its fields, from the top of the message."""
        return f"{self.field}.{inner}" if self.field else inner


def is_imu(schema: Schema) -> bool:
    conventions = conventions_of(schema)
    return _is_vector(schema, conventions.gyroscope) and _is_vector(
        schema, conventions.accelerometer
    )


def is_joint_state(schema: Schema) -> bool:
    return is_number_array(schema, conventions_of(schema).positions)


def is_number_array(schema: Schema, path: str) -> bool:
    steps = schema.resolve(path) if schema.has(path) else ()
    return any(step.is_array for step in steps) and steps[-1].field.type in NUMBERS


def parts_of(schema: Schema, fits: Callable[[Schema], bool]) -> list[Part]:
    """The outermost messages in this type that fit."""
    found, queue = [], [Part(schema)]
    for part in queue:
        if fits(part.schema):
            found.append(part)
            continue
        for field in schema.types[part.schema.name]:
            if field.type not in schema.types or len(queue) > _MAX_VISITED:
                continue
            count = 1 if field.length == SEQUENCE else min(field.length or 0, _MAX_ELEMENTS)
            names = [f"{field.name}[{i}]" for i in range(count)] or [field.name]
            queue += [Part(schema.of(field.type), part.path(name)) for name in names]
    return found


def part_at(schema: Schema, field: str) -> Part | None:
    """The single message at that path, if it is one. Raises `InekfError` for a wrong path."""
    steps = schema.resolve(field)
    if steps[-1].field.type not in schema.types or any(step.is_array for step in steps):
        return None
    return Part(schema.of(steps[-1].field.type), field)


def imu_part(schema: Schema, field: str | None) -> Part:
    """The IMU at ``field``, or else the only one. Raises `InekfError` if there is none."""
    return _part(schema, field, is_imu, "imu", "sensor_msgs/Imu")


def joints_part(schema: Schema, field: str | None) -> Part:
    """The joints at ``field``, or else the only ones. Raises `InekfError` if there are none."""
    return _part(schema, field, is_joint_state, "joints", "sensor_msgs/JointState")


def time_paths(schema: Schema, part: Part | None = None) -> list[str]:
    """The paths of the tick, or else of the stamps: that of ``part`` first, then the outer one."""
    outer = time_path(schema)
    if not part or conventions_of(schema).tick or part.conventions.tick:
        return [outer] if outer else []
    inner = time_path(part.schema)
    return [*dict.fromkeys(filter(None, (inner and part.path(inner), outer)))]


def time_reader(layout: MessageLayout, paths: Sequence[str]) -> Unpack:
    """Unpacks the first of these times that is not zero, since drivers often fill in only one."""
    if len(paths) < 2:
        unpack = layout.numbers("".join(paths))
        return unpack if not paths or layout.count(paths[0]) else lambda data: (0, 0)
    inner, outer = map(layout.numbers, paths)
    return lambda data: time if any(time := inner(data)) else outer(data)


def _part(
    schema: Schema, field: str | None, fits: Callable[[Schema], bool], group: str, usual: str
) -> Part:
    found = parts_of(schema, fits)
    fields = [part.field for part in found]
    if field:
        try:
            part = part_at(schema, field)
        except InekfError as error:
            raise InekfError(f"{group}.field: {error}") from None
        if part and fits(part.schema):
            return part
        remedy = suggest(field, fields) if any(fields) else "Leave the key out."
        raise InekfError(f"{group}.field: '{field}' of {schema.name} is not one {usual}. {remedy}")
    if not found:
        raise InekfError(
            f"{group}.topic carries {schema.name}. Choose a topic of {usual}, of a type that "
            "contains one, or of a Unitree LowState."
        )
    # Other arrays named `position`, such as a foot's, are less likely to be meant.
    likely = [part for part in found if part.schema.name == usual.replace("/", "/msg/")] or found
    if likely[1:]:
        choices = ", ".join(part.field for part in likely)
        raise InekfError(f"{schema.name} holds several: set {group}.field to one of {choices}.")
    return likely[0]


def _is_vector(schema: Schema, path: str) -> bool:
    if not schema.has(path):
        return False
    field = schema.resolve(path)[-1].field
    if field.type in NUMBERS:
        return field.length == 3
    parts = schema.types.get(field.type, ())
    numbers = [part for part in parts if part.type in NUMBERS and part.length is None]
    return field.length is None and len(parts) == len(numbers) == 3
