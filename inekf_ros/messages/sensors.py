"""Read IMU and joint messages, and pass their values to the estimator."""

from collections.abc import Callable, Collection, Sequence
from itertools import compress
from typing import TYPE_CHECKING, Protocol

from inekf_ros.config.schema import Config
from inekf_ros.messages.layout import MessageLayout
from inekf_ros.messages.nested import imu_part, joints_part
from inekf_ros.messages.schema import Schema

if TYPE_CHECKING:
    from inekf_ros.estimator.buffered import BufferedEstimator

SampleHandler = Callable[[int, bytes], None]  # (stamp on the time base, serialized message)
Report = Callable[[str, str], None]  # (a finding's code, its message)
_ABSENCE_MARKS = ("angular_velocity_covariance[0]", "linear_acceleration_covariance[0]")


class SampleReader(Protocol):
    """Reads one kind of sample from a topic. A LowState topic has several readers."""

    paths: list[str]

    def bind(self, layout: MessageLayout) -> SampleHandler:
        """The function that passes messages with this layout to the estimator."""


def ignore(stamp_ns: int, data: bytes) -> None:
    """The handler for a layout that cannot be used."""


class ImuReader:
    def __init__(
        self, config: Config, estimator: "BufferedEstimator", schema: Schema, report: Report
    ) -> None:
        self._estimator, self._report = estimator, report
        part = self.part = imu_part(schema, config.imu.field)
        marks = [mark for mark in _ABSENCE_MARKS if part.schema.has(mark)]
        vectors = part.conventions.gyroscope, part.conventions.accelerometer
        self.paths = [*map(part.path, [*vectors, *marks])]

    def bind(self, layout: MessageLayout) -> SampleHandler:
        if not layout.count(self.paths[0]):  # an element of a list that is too short
            return ignore
        gyroscope, accelerometer = map(layout.numbers, self.paths[:2])
        marks = map(self.part.path, _ABSENCE_MARKS)
        gyroscope_mark, accelerometer_mark = map(layout.numbers, marks)
        queue_imu = self._estimator.queue_imu

        def feed(stamp_ns: int, data: bytes) -> None:
            rates, forces = gyroscope(data), accelerometer(data)
            if gyroscope_mark(data) == (-1,) and self._lacks("angular_velocity", rates):
                return
            if accelerometer_mark(data) == (-1,) and self._lacks("linear_acceleration", forces):
                return
            queue_imu(stamp_ns, rates, forces)

        return feed

    def _lacks(self, field: str, values: tuple) -> bool:
        """REP 145 marks an absent field with -1, but some drivers mean "covariance
        unknown" by it.
        """
        self._report(
            "imu-field-absent",
            f"its {field} is marked absent, by a covariance of -1. Such samples are used only "
            "if that field is not all zeros. Set the driver to publish rates and accelerations.",
        )
        return not any(values)


class JointsReader:
    def __init__(
        self, config: Config, estimator: "BufferedEstimator", schema: Schema, report: Report
    ) -> None:
        self._estimator, self._report, self._listed = estimator, report, config.joints.names
        part = self.part = joints_part(schema, config.joints.field)
        conventions = part.conventions
        arrays = conventions.positions, conventions.velocities, conventions.efforts
        self._arrays, self._names = [*map(part.path, arrays)], part.path(names_field(part.schema))
        wanted = True, True, estimator.needs_velocities, estimator.needs_efforts
        paths = compress([self._names, *self._arrays], wanted)
        self.paths = [path for path in paths if schema.has(path)]

    def bind(self, layout: MessageLayout) -> SampleHandler:
        if (names := self._names_in(layout)) is None:
            self._report("joint-names", "its messages have no joint names. Set joints.names.")
            return ignore
        if len(names) != (count := layout.count(self._arrays[0])) and count:
            self._report(
                "joint-names",
                f"a message has {count} positions for {len(names)} names, and is dropped. List the "
                "joint of each position in joints.names, or let `inekf init` find them.",
            )
        positions, velocities, efforts = map(layout.numbers, self._arrays)
        add_joints = self._estimator.add_joints

        def feed(stamp_ns: int, data: bytes) -> None:
            add_joints(stamp_ns, names, positions(data), velocities(data), efforts(data))

        return feed

    def _names_in(self, layout: MessageLayout) -> tuple[str, ...] | None:
        """The joint of each position, or None if that is not known."""
        estimator, listed, count = self._estimator, self._listed, layout.count(self._arrays[0])
        own = tuple(unprefixed(name, estimator.joint_names) for name in layout.texts(self._names))
        if not own:
            listed = listed or self.part.conventions.joint_names
            if count and not listed:
                return None
        elif not listed:
            return own
        else:
            in_urdf = estimator.model.joints if estimator.model else ()
            if not overrides(listed, own, count, estimator.joint_names, in_urdf):
                return own
        rest = own[len(listed) :] if len(own) == count else ("",) * (count - len(listed))
        return listed + rest


def overrides(
    listed: Sequence[str],
    own: Sequence[str],
    count: int,
    needed: Collection[str],
    in_urdf: Collection[str],
) -> bool:
    """Whether `joints.names` replaces the ``own`` names of a message with ``count`` positions.

    A list that was evidently written for another message does not: a preset may hold the order of a
    LowState, and an arm's driver may share the topic with the legs'.
    """
    if len(own) != count or count < len(listed):
        return count >= len(listed)
    replaced = {*own[: len(listed)]}
    if {*needed} <= {*own}:
        return replaced == {*listed}
    return all(name in listed or name not in in_urdf for name in replaced)


def names_field(schema: Schema) -> str:
    """The field that holds the joints' names, if the type has one."""
    fields = (field for field in schema.types[schema.name] if field.type == "string")
    return next((f.name for f in fields if f.length and f.name.endswith(("name", "names"))), "name")


def unprefixed(name: str, known: Collection[str]) -> str:
    """``name`` without the ``robot/`` prefix that some drivers add."""
    return name if name in known else name.rpartition("/")[2]
