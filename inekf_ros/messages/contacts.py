"""Read contact flags or forces from a field of any message type."""

from collections import deque
from typing import TYPE_CHECKING

from inekf_ros.config.schema import Config
from inekf_ros.errors import InekfError, suggest
from inekf_ros.messages.clocks import SECOND, TimeBase
from inekf_ros.messages.layout import MessageLayout, Unpack
from inekf_ros.messages.schema import NUMBERS, SEQUENCE, Schema, Step
from inekf_ros.messages.sensors import Report, SampleHandler, ignore, unprefixed
from inekf_ros.messages.vendors import conventions_of

if TYPE_CHECKING:
    from inekf_ros.estimator.buffered import BufferedEstimator


class ContactsReader:
    """Reads one contact topic, which covers ``feet``: either all of the robot's, or one."""

    def __init__(
        self,
        config: Config,
        estimator: "BufferedEstimator",
        schema: Schema,
        report: Report,
        feet: tuple[str, ...],
    ) -> None:
        self._estimator, self._report, self._feet = estimator, report, feet
        self._order = config.contacts.feet
        self._conventions = conventions = conventions_of(schema)
        self._path = config.contacts.field or conventions.contacts
        self._are_flags = config.contacts.source == "flag"
        try:
            steps = schema.resolve(self._path)
        except InekfError as error:
            raise InekfError(f"contacts.field: {error}") from None
        last = steps[-1]
        self._is_count = (
            last.field.type in schema.types and last.is_array and last.field.length == SEQUENCE
        )
        if last.field.type not in NUMBERS and not self._is_count:
            inner = [field.name for field in schema.types.get(last.field.type, ())]
            raise InekfError(
                f"contacts.field: '{self._path}' is a {last.field.type}. Name a number, an "
                f"array of numbers or a list of contacts. {suggest('', inner) if inner else ''}"
            )
        if len(feet) > 1 and not any(s.is_array for s in (steps[:-1] if self._is_count else steps)):
            raise InekfError(
                f"contacts.field: '{self._path}' of {schema.name} holds a value for one foot, but "
                "there "
                f"are {len(feet)}. List one topic for each foot in contacts.topics."
            )
        self._names_path = names_beside(schema, steps) if feet[1:] and not self._order else ""
        self.paths = [self._path, self._names_path] if self._names_path else [self._path]
        self._made = conventions.contact_made if self._path == conventions.contacts else None

    def bind(self, layout: MessageLayout) -> SampleHandler:
        values, add_contacts = self._values(layout), self._estimator.add_contacts
        feet = self._feet if len(self._feet) == 1 else self._feet_in(layout)
        if not feet:
            return ignore
        return lambda stamp_ns, data: add_contacts(stamp_ns, values(data), feet)

    def _values(self, layout: MessageLayout) -> Unpack:
        numbers, made = layout.numbers(self._path), self._made

        def flags(data: bytes) -> tuple:
            return tuple([n > 0 if made is None else n == made for n in numbers(data)])

        each = flags if self._is_count or made is not None else numbers
        if len(self._feet) > 1 or layout.count(self._path) == 1:
            return each
        combine = any if self._are_flags else sum  # over the contact points of one foot
        return lambda data: (combine(each(data)),)

    def _feet_in(self, layout: MessageLayout) -> tuple[str, ...]:
        """The foot that each value belongs to. Empty if this layout cannot be used."""
        feet, count = self._feet, layout.count(self._path)
        names = tuple(unprefixed(name, feet) for name in layout.texts(self._names_path))
        if names and not set(names) & set(feet):
            self._report(
                "contact-names",
                f"it names {', '.join(names[:8])}, but robot.feet are {', '.join(feet)}. Publish "
                "the link names there, or list the feet in the message's order in contacts.feet.",
            )
            return ()
        if not names:
            usual = self._conventions.foot_names
            names = self._order or (usual if set(feet) <= set(usual) else feet)
        if count != len(names):
            self._report(
                "contact-count",
                f"'{self._path}' holds {count} values for {len(names)} feet, so such messages "
                "are dropped. Check contacts.field and robot.feet.",
            )
            return ()
        return names


class LiftOffTimeout:
    """Wraps a contact sensor that, like Gazebo's, publishes nothing during swing."""

    def __init__(
        self,
        sensor: ContactsReader,
        estimator: "BufferedEstimator",
        base: TimeBase,
        feet: tuple[str, ...],
    ) -> None:
        self.paths = sensor.paths
        self._sensor, self._estimator, self._base, self._feet = sensor, estimator, base, feet
        self._last_message = self._latency = 0
        self._intervals = deque([SECOND // 50], maxlen=8)
        self._timeout = self._lift_off = 0

    def bind(self, layout: MessageLayout) -> SampleHandler:
        inner = self._sensor.bind(layout)

        def feed(stamp_ns: int, data: bytes) -> None:
            now, intervals = self._base.stamp, self._intervals
            if now > self._last_message:
                intervals.append(now - self._last_message)
            # The longest interval may be a swing phase. The second longest shows the rate and
            # jitter.
            usual = sorted(intervals)[max(len(intervals) - 2, 0)]
            self._timeout = min(2 * usual + SECOND // 250, SECOND // 10)
            self._last_message, self._latency = now, min(max(now - stamp_ns, 0), SECOND // 10)
            self._lift_off = stamp_ns + self._timeout // 4
            inner(stamp_ns, data)

        return feed

    def before_imu(self) -> None:
        now = self._base.stamp
        if abs(now - self._last_message) > self._timeout:
            # The estimator has waited for this foot, so the lift-off can still get its true time.
            stamp_ns, self._lift_off = self._lift_off or now - self._latency, 0
            self._estimator.add_contacts(stamp_ns, (0,) * len(self._feet), self._feet)


def names_beside(schema: Schema, steps: tuple[Step, ...]) -> str:
    """The path of the names that belong to the first array along ``steps``, or "" if none do."""
    depth = next(i for i, step in enumerate(steps) if step.is_array)
    path = [s.field.name + ("" if s.element is None else f"[{s.element}]") for s in steps]
    holders = [schema.name, *(step.field.type for step in steps)]
    for level, is_array in ((depth + 1, False), (depth, True)):
        for field in schema.types.get(holders[level], ()):
            is_text = field.type == "string" and (field.length is not None) == is_array
            if is_text and field.name.endswith(("name", "names")):
                return ".".join([*path[:level], field.name])
    return ""
