"""Find the topics and fields of a bag whose types could be an IMU, joints or contacts."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import islice
from typing import Any

from inekf_ros.errors import InekfError
from inekf_ros.messages.contacts import names_beside
from inekf_ros.messages.nested import (
    Part,
    is_imu,
    is_joint_state,
    is_number_array,
    part_at,
    parts_of,
    time_paths,
)
from inekf_ros.messages.schema import NUMBERS, Schema
from inekf_ros.messages.sensors import names_field
from inekf_ros.messages.vendors import conventions_of
from inekf_ros.offline.bag.definitions import schema_of
from inekf_ros.offline.bag.reader import Bag
from inekf_ros.offline.init.names import looks_like_contact

# These packages have no contact types, apart from those that `vendors` lists.
_OTHER_PACKAGES = (
    *("sensor_msgs", "geometry_msgs", "nav_msgs", "tf2_msgs", "tf", "visualization_msgs"),
    *("diagnostic_msgs", "rcl_interfaces", "rosgraph_msgs", "trajectory_msgs", "statistics_msgs"),
)
_VECTORS = ("geometry_msgs/msg/Vector3", "geometry_msgs/msg/Vector3Stamped")
_MAX_FIELDS = 40  # tried as contacts, in one message type
_MAX_SEARCHED_FIELDS = 2000  # from which those are chosen
_MAX_PARTS = 4  # nested IMUs or joint states that are tried, in one message type
_AIDING = {"NavSatFix": "gps.topic", "MagneticField": "magnetometer.topic"}


@dataclass
class Candidate:
    """A topic, or a message nested in its type, and the paths of the numbers to read from it."""

    topic: str
    schema: Schema
    part: Part  # that holds the IMU or the joints
    time: list[str]  # the tick, or the stamps
    imu: list[str] = field(default_factory=list)  # angular velocity, linear acceleration
    joints: list[str] = field(default_factory=list)  # positions, and efforts if there are any
    contacts: list[str] = field(default_factory=list)

    def names_path(self, path: str) -> str:
        if path in self.joints:
            return self.part.path(names_field(self.part.schema))
        steps = self.schema.resolve(path)
        return names_beside(self.schema, steps) if any(step.is_array for step in steps) else ""


def find_candidates(bag: Bag, given: Mapping[str, Any] | None = None) -> dict[str, Candidate]:
    """The candidates by topic, or by `topic (field)` if nested. ``given`` are the user's keys."""
    candidates = {}
    for name, topic in sorted(bag.topics.items()):
        with suppress(InekfError):  # the filter could not read this type either
            for one in _candidates(name, schema_of(topic), given or {}):
                if one.imu or one.joints or one.contacts:
                    candidates[f"{name} ({one.part.field})" if one.part.field else name] = one
    return candidates


def aiding_topics(bag: Bag) -> list[tuple[str, str]]:
    """The (config key, topic) of each topic whose type identifies it as an aiding sensor."""
    types = {name: topic.type_name.rpartition("/")[2] for name, topic in sorted(bag.topics.items())}
    return [(_AIDING[kind], name) for name, kind in types.items() if kind in _AIDING]


def _candidates(topic: str, schema: Schema, given: Mapping[str, Any]) -> Iterator[Candidate]:
    imus = _parts(schema, given.get("imu.field"), is_imu)
    joints = _parts(schema, given.get("joints.field"), is_joint_state)
    for part in {part.field: part for part in (Part(schema), *imus, *joints)}.values():
        has_imu, has_joints = (any(p.field == part.field for p in ps) for ps in (imus, joints))
        # A message has one time in the filter, which is the IMU's if it holds one.
        timed = [*[part] * has_imu, *imus, *[part] * has_joints, *joints]
        candidate = Candidate(topic, schema, part, time_paths(schema, *timed[:1]))
        usual = part.conventions
        if has_imu:
            candidate.imu = [part.path(usual.gyroscope), part.path(usual.accelerometer)]
        if has_joints:
            arrays = (part.path(path) for path in (usual.positions, usual.efforts))
            candidate.joints = [path for path in arrays if is_number_array(schema, path)]
        if not part.field:
            path = given.get("contacts.field")
            candidate.contacts = [*filter(schema.has, [path] if path else _contact_fields(schema))]
        yield candidate


def _parts(schema: Schema, path: str | None, fits: Callable[[Schema], bool]) -> list[Part]:
    if not path:
        return parts_of(schema, fits)[:_MAX_PARTS]
    part = part_at(schema, path) if schema.has(path) else None
    return [part] if part and fits(part.schema) else []


def _contact_fields(schema: Schema) -> list[str]:
    """The fields that could hold contacts, with the type's usual field first."""
    usual = conventions_of(schema).contacts
    is_known = usual != "data"
    if schema.name == "sensor_msgs/msg/JointState":
        return [usual, "position"]
    if is_known and not usual.endswith("force.z"):
        return [usual]
    if schema.name.partition("/")[0] in _OTHER_PACKAGES and not (
        is_known or schema.name in _VECTORS
    ):
        return []
    imus = tuple(f"{part.field}." for part in parts_of(schema, is_imu))
    paths = islice(_numbers(schema, schema.name), _MAX_SEARCHED_FIELDS)
    likely = [path for path in paths if "torque." not in path and not path.startswith(imus)]
    return sorted(likely, key=lambda p: (p != usual, not looks_like_contact(p)))[:_MAX_FIELDS]


def _numbers(schema: Schema, type_name: str) -> Iterator[str]:
    for part in schema.types[type_name]:
        if part.type in NUMBERS:
            yield part.name
        elif part.type in schema.types and part.name not in ("header", "stamp", "layout"):
            yield from (f"{part.name}.{path}" for path in _numbers(schema, part.type))
