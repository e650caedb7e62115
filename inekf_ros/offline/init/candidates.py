"""Find the topics and fields of a bag whose types could be an IMU, joints or contacts."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field

from inekf_ros.errors import InekfError
from inekf_ros.messages.contacts import names_beside
from inekf_ros.messages.schema import NUMBERS, Schema
from inekf_ros.messages.sensors import is_imu
from inekf_ros.messages.vendors import conventions_of
from inekf_ros.offline.bag.definitions import schema_of
from inekf_ros.offline.bag.reader import Bag

# These packages have no contact types, apart from those that `vendors` lists.
_OTHER_PACKAGES = (
    *("sensor_msgs", "geometry_msgs", "nav_msgs", "tf2_msgs", "tf", "visualization_msgs"),
    *("diagnostic_msgs", "rcl_interfaces", "rosgraph_msgs", "trajectory_msgs", "statistics_msgs"),
)
_VECTORS = ("geometry_msgs/msg/Vector3", "geometry_msgs/msg/Vector3Stamped")
_MAX_FIELDS = 40  # tried as contacts, in one message type
_AIDING = {"NavSatFix": "gps.topic", "MagneticField": "magnetometer.topic"}


@dataclass
class Candidate:
    """A topic, and the paths of the numbers to read from it."""

    schema: Schema
    imu: list[str] = field(default_factory=list)  # angular velocity, linear acceleration
    joints: list[str] = field(default_factory=list)  # positions, and efforts if there are any
    contacts: list[str] = field(default_factory=list)

    def names_path(self, path: str) -> str:
        steps = self.schema.resolve(path)
        return names_beside(self.schema, steps) if any(step.is_array for step in steps) else ""


def find_candidates(bag: Bag, contact_field: str | None) -> dict[str, Candidate]:
    candidates = {}
    for name, topic in sorted(bag.topics.items()):
        with suppress(InekfError):  # the filter could not read this type either
            candidate = _candidate(schema_of(topic), contact_field)
            if candidate.imu or candidate.joints or candidate.contacts:
                candidates[name] = candidate
    return candidates


def aiding_topics(bag: Bag) -> list[tuple[str, str]]:
    """The (config key, topic) of each topic whose type identifies it as an aiding sensor."""
    types = {name: topic.type_name.rpartition("/")[2] for name, topic in sorted(bag.topics.items())}
    return [(_AIDING[kind], name) for name, kind in types.items() if kind in _AIDING]


def _candidate(schema: Schema, contact_field: str | None) -> Candidate:
    conventions, candidate = conventions_of(schema), Candidate(schema)
    if is_imu(schema):
        candidate.imu = [conventions.gyroscope, conventions.accelerometer]
    if _is_array(schema, conventions.positions):
        candidate.joints = [
            p for p in (conventions.positions, conventions.efforts) if _is_array(schema, p)
        ]
    fields = [contact_field] if contact_field else _contact_fields(schema)
    candidate.contacts = [path for path in fields if schema.has(path)]
    return candidate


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
    paths = [path for path in _numbers(schema, schema.name) if "torque." not in path]
    return sorted(paths, key=lambda path: path != usual)[:_MAX_FIELDS]


def _numbers(schema: Schema, type_name: str) -> Iterator[str]:
    for part in schema.types[type_name]:
        if part.type in NUMBERS:
            yield part.name
        elif part.type in schema.types and part.name not in ("header", "stamp", "layout"):
            yield from (f"{part.name}.{path}" for path in _numbers(schema, part.type))


def _is_array(schema: Schema, path: str) -> bool:
    steps = schema.resolve(path) if schema.has(path) else ()
    return any(step.is_array for step in steps) and steps[-1].field.type in NUMBERS
