"""Read IMU and joint messages, and pass their values to the estimator."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Protocol

from inekf_ros.config.schema import Config
from inekf_ros.errors import InekfError
from inekf_ros.messages.layout import MessageLayout
from inekf_ros.messages.schema import NUMBERS, Schema
from inekf_ros.messages.vendors import conventions_of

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
    def __init__(self, estimator: "BufferedEstimator", schema: Schema, report: Report) -> None:
        self._estimator, self._report, self._conventions = estimator, report, conventions_of(schema)
        self.paths = [self._conventions.gyroscope, self._conventions.accelerometer]
        if not is_imu(schema):
            raise InekfError(
                f"imu.topic carries {schema.name}. "
                "Choose a topic of sensor_msgs/Imu or of a Unitree LowState."
            )
        self.paths += [mark for mark in _ABSENCE_MARKS if schema.has(mark)]

    def bind(self, layout: MessageLayout) -> SampleHandler:
        gyroscope, accelerometer = map(layout.numbers, self.paths[:2])
        gyroscope_mark, accelerometer_mark = map(layout.numbers, _ABSENCE_MARKS)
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
        self._estimator, self._report, self._conventions = estimator, report, conventions_of(schema)
        self._default_names = config.joints.names or self._conventions.joint_names
        if not schema.has(self._conventions.positions) or not (
            self._default_names or schema.has("name")
        ):
            raise InekfError(
                f"joints.topic carries {schema.name}. "
                "Choose a topic of sensor_msgs/JointState or of a Unitree LowState."
            )
        wanted = {
            "name": True,
            self._conventions.positions: True,
            self._conventions.velocities: estimator.needs_velocities,
            self._conventions.efforts: estimator.needs_efforts,
        }
        self.paths = [path for path, needed in wanted.items() if needed and schema.has(path)]

    def bind(self, layout: MessageLayout) -> SampleHandler:
        conventions, known = self._conventions, self._estimator.joint_names
        names = tuple(unprefixed(name, known) for name in layout.texts("name"))
        count = layout.count(conventions.positions)
        if not names:
            names = self._default_names
            if count and not names:
                self._report("joint-names", "its messages have no joint names. Set joints.names.")
                return ignore
            names += ("",) * (count - len(names))  # a LowState has spare motors
        positions, velocities, efforts = map(
            layout.numbers, (conventions.positions, conventions.velocities, conventions.efforts)
        )
        add_joints = self._estimator.add_joints

        def feed(stamp_ns: int, data: bytes) -> None:
            add_joints(stamp_ns, names, positions(data), velocities(data), efforts(data))

        return feed


def unprefixed(name: str, known: tuple[str, ...] | list[str]) -> str:
    """``name`` without the ``robot/`` prefix that some drivers add."""
    return name if name in known else name.rpartition("/")[2]


def is_imu(schema: Schema) -> bool:
    conventions = conventions_of(schema)
    return _is_vector(schema, conventions.gyroscope) and _is_vector(
        schema, conventions.accelerometer
    )


def _is_vector(schema: Schema, path: str) -> bool:
    if not schema.has(path):
        return False
    field = schema.resolve(path)[-1].field
    if field.type in NUMBERS:
        return field.length == 3
    parts = schema.types.get(field.type, ())
    numbers = [part for part in parts if part.type in NUMBERS and part.length is None]
    return field.length is None and len(parts) == len(numbers) == 3
