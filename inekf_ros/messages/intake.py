"""Route serialised messages to the estimator as samples on one time base."""

from collections import deque
from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING

from inekf_ros.config.schema import Config
from inekf_ros.errors import Finding, InekfError
from inekf_ros.messages.clocks import SECOND, Clock, CoarseStamps, TickClock, TimeBase, TopicClock
from inekf_ros.messages.contacts import ContactsReader, LiftOffTimeout
from inekf_ros.messages.layout import DamagedMessage, Layouts, MessageLayout, Unpack
from inekf_ros.messages.nested import time_paths, time_reader
from inekf_ros.messages.schema import Schema
from inekf_ros.messages.sensors import ImuReader, JointsReader, SampleHandler, SampleReader
from inekf_ros.messages.vendors import conventions_of

if TYPE_CHECKING:
    from inekf_ros.estimator.buffered import BufferedEstimator

Reader = Callable[[bytes, int], None]  # (serialized message, arrival in ns)
_MAX_WAITING = 4096  # messages queued for the next IMU message; 2 s at 2 kHz
_SILENCE_TIMEOUT = 2 * SECOND  # without messages, while the IMU runs, before a topic is reported
_AIDING_SILENCE_TIMEOUT = 15 * SECOND  # aiding sensors are slow, and start late
_MAX_ZERO_STAMPS = 10  # before they are reported; a simulator starts with a few


class _TopicState:
    """The counters and properties of one input topic."""

    def __init__(self, is_aiding: bool = False) -> None:
        self.is_aiding = is_aiding
        self.messages = self.damaged = self.zero_stamps = 0
        self.counted = self.quiet_checks = 0
        self.may_be_silent = self.sends_changes = self.is_silent = False


class Intake:
    """Feeds the estimator from messages, which must be given in order of arrival.

    Other topics' messages wait for the next IMU message, which fixes their time; the estimator
    could not use them earlier anyway. ``clock`` gives the time origin for ticks and zero stamps. By
    default that is the arrival time.
    """

    def __init__(self, config: Config, estimator: "BufferedEstimator", clock: Clock = int) -> None:
        self._config, self._estimator, self._clock = config, estimator, clock
        self._feet_on = _feet_by_topic(config) if estimator.needs_contacts else {}
        joints = [config.joints.topic] if estimator.needs_joints else []
        self._topics = {name: _TopicState() for name in (config.imu.topic, *joints, *self._feet_on)}
        for name, group in config.aiding.items():
            topic = self._topics.setdefault(str(group.topic), _TopicState(is_aiding=True))
            topic.may_be_silent |= name == "landmarks"  # no landmark may be in sight
        infos = (config.camera.info_topic, config.camera.right_info_topic)
        self.latched = tuple(filter(None, infos)) if config.camera.topic else ()
        self._topics |= {name: _TopicState(is_aiding=True) for name in self.latched}
        self.topics = tuple(self._topics)
        self.findings: list[Finding] = []
        self.silent: set[str] = set()  # the topics that have been reported as silent
        self._base = TimeBase(clock)
        self._coarse = CoarseStamps(self._report_coarse_stamps)
        self._waiting: deque[tuple[TopicClock, int, int, list[SampleHandler], bytes]] = deque(
            maxlen=_MAX_WAITING
        )
        self._timeouts: list[LiftOffTimeout] = []
        self._checked = 0

    def reader(self, topic: str, schema: Schema, others: Sequence[SampleReader] = ()) -> Reader:
        """The function to call with each message of ``topic``.

        ``others`` get each message too, with the stamp that the estimator gets.
        Raises `InekfError` for a wrong type.
        """
        try:
            readers = self._sample_readers(topic, schema)
        except InekfError as error:
            raise InekfError(f"Topic {topic}: {error}") from None
        parts = [reader.part for reader in readers if isinstance(reader, ImuReader | JointsReader)]
        tick, stamp_paths = conventions_of(schema).tick, time_paths(schema, *parts[-1:])
        readers += others
        if is_latched := topic in self.latched:
            stamp_paths, self._topics[topic].sends_changes = [], True

        def bind(layout: MessageLayout) -> tuple[Unpack, list[SampleHandler]]:
            return time_reader(layout, stamp_paths), [reader.bind(layout) for reader in readers]

        paths = [path for reader in readers for path in reader.paths]
        find = Layouts(schema, [*paths, *stamp_paths], bind).find
        state, is_imu = self._topics[topic], topic == self._config.imu.topic
        ticks = TickClock(partial(self._restart, topic) if is_imu else _ignore_event)
        on_lag = partial(self._report_lag, topic) if not tick else _ignore_event
        offsets = dict.fromkeys(self._feet_on, self._config.contacts.time_offset)
        offsets[self._config.joints.topic] = self._config.joints.time_offset
        configured_offset = round(offsets.get(topic, 0) * SECOND)
        clock = TopicClock(self._base, on_lag, state.is_aiding, configured_offset)
        wait, take_imu = self._waiting.append, self._take_imu

        def read(data: bytes, arrival: int) -> None:
            state.messages += 1
            try:
                time, feeds = find(data)
            except DamagedMessage as damage:
                self._report_damage(topic, schema, damage)
                return
            stamp: int | None = 0
            if tick:
                now = self._clock(arrival)
                stamp = ticks.stamp(time(data)[0], now) if now else None
            elif stamp_paths:
                seconds, nanoseconds = time(data)
                stamp = seconds * SECOND + nanoseconds
            if not stamp:
                if stamp is None:
                    return
                if stamp_paths:
                    self._count_zero_stamp(topic)
            if is_imu:
                take_imu(stamp, arrival, feeds, data)
            elif is_latched:  # not queued, because a long wait for the IMU could push it out
                feeds[0](0, data)
            else:
                wait((clock, stamp, arrival, feeds, data))

        return read

    def health(self) -> dict[str, float]:
        return {
            f"{name} {count}": getattr(topic, count)
            for name, topic in self._topics.items()
            for count in ("messages", "damaged")
        }

    @property
    def has_silent_topic(self) -> bool:
        """Whether a topic that was reported as silent still is."""
        topics = [self._topics[name] for name in self.silent if name in self._topics]
        return any(not t.messages or (t.is_silent and t.messages == t.counted) for t in topics)

    def report(self, topic: str, code: str, message: str) -> None:
        """Add a finding, unless there already is one with this code."""
        if all(finding.code != code for finding in self.findings):
            self.findings.append(Finding(code, f"Topic {topic}: {message}"))

    def report_silence(self, topic: str, message: str = "") -> None:
        """Report a silent topic. Each topic is reported once, because each needs its own remedy."""
        if topic in self.silent:
            return
        self.silent.add(topic)
        if not message:
            cause = "its messages have stopped" if self._topics[topic].messages else "it is silent"
            message = f"{cause}. Check that its driver runs, and the topic's name in the config."
        self.findings.append(Finding("silent-topic", f"Topic {topic}: {message}"))

    def _sample_readers(self, topic: str, schema: Schema) -> list[SampleReader]:
        """The readers of a topic. Contacts and joints come first, so that they precede the IMU."""
        config, estimator, report = self._config, self._estimator, partial(self.report, topic)
        readers: list[SampleReader] = []
        if feet := self._feet_on.get(topic):
            contacts = ContactsReader(config, estimator, schema, report, feet)
            if conventions_of(schema).silent_when_lifted:
                self._topics[topic].may_be_silent = True
                self._timeouts.append(LiftOffTimeout(contacts, estimator, self._base, feet))
                readers.append(self._timeouts[-1])
            else:
                self._topics[topic].sends_changes = schema.name == "std_msgs/msg/Bool"
                readers.append(contacts)
        if topic == config.joints.topic and estimator.needs_joints:
            readers.append(JointsReader(config, estimator, schema, report))
        for name, group in config.aiding.items():
            if topic == group.topic:
                from inekf_ros.messages.aiding import READERS

                readers.append(READERS[name](estimator, schema, report))
        if topic in self.latched:
            from inekf_ros.messages.camera import CameraInfoReader

            readers.append(CameraInfoReader(estimator, schema, report, topic != self.latched[0]))
        if topic == config.imu.topic:
            readers.append(ImuReader(config, estimator, schema, report))
        return readers

    def _take_imu(self, stamp: int, arrival: int, feeds: list[SampleHandler], data: bytes) -> None:
        base, waiting = self._base, self._waiting
        if not base.advance(stamp and self._coarse.place(stamp, arrival, data), arrival):
            return
        for clock, other_stamp, other_arrival, other_feeds, other_data in waiting:
            placed = clock.place(0 if self._coarse.found else other_stamp, other_arrival)
            for feed in other_feeds:
                feed(placed, other_data)
        waiting.clear()
        for timeout in self._timeouts:
            timeout.before_imu()
        for feed in feeds:
            feed(base.stamp, data)
        if abs(arrival - self._checked) > _SILENCE_TIMEOUT // 8:
            self._checked = arrival
            self._check_silence()

    def _check_silence(self) -> None:
        """Count checks rather than time, so that a pause of all topics is not reported for any."""
        for name, topic in self._topics.items():
            topic.quiet_checks = topic.quiet_checks + 1 if topic.messages == topic.counted else 0
            topic.counted = topic.messages
            silence_is_normal = topic.may_be_silent or (topic.sends_changes and topic.messages)
            timeout = _AIDING_SILENCE_TIMEOUT if topic.is_aiding else _SILENCE_TIMEOUT
            is_overdue = topic.quiet_checks * (_SILENCE_TIMEOUT // 8) > timeout
            topic.is_silent = is_overdue and not silence_is_normal
            if topic.is_silent:
                self.report_silence(name)

    def _count_zero_stamp(self, topic: str) -> None:
        self._topics[topic].zero_stamps += 1
        if self._topics[topic].zero_stamps == _MAX_ZERO_STAMPS:
            self.report(
                topic,
                "zero-stamps",
                "its stamps are zero, so arrival times are used instead, which adds jitter. "
                "Have the driver stamp each message.",
            )

    def _report_coarse_stamps(self) -> None:
        self.report(
            self._config.imu.topic,
            "coarse-stamps",
            "many messages share a stamp, so arrival times are used for all topics, which adds "
            "jitter. Stamp each message with its own time, or publish /clock faster.",
        )

    def _report_lag(self, topic: str, lag: int, is_shifted: bool) -> None:
        outcome = (
            "so they are shifted to match their arrival"
            if is_shifted
            else "and are used as they are, which is correct only if the lag is transport latency"
        )
        init_can_find_it = topic == self._config.joints.topic and not is_shifted
        alternative = ", or have `inekf init` find joints.time_offset" if init_can_find_it else ""
        self.report(
            topic,
            "clock-offset",
            f"its stamps are {abs(lag) / SECOND:.3f} s {'behind' if lag > 0 else 'ahead of'} "
            f"the IMU's, {outcome}. Put both drivers on one clock{alternative}.",
        )

    def _report_damage(self, topic: str, schema: Schema, damage: DamagedMessage) -> None:
        self._topics[topic].damaged += 1
        self.report(
            topic,
            "damaged-message",
            f"a message is not a valid {schema.name}: {damage}. Such messages are counted and "
            "dropped. "
            "If there are many, check that both sides have the same definition of the type.",
        )

    def _restart(self, topic: str) -> None:
        self._estimator.reset()
        self.report(
            topic,
            "time-jump",
            "its tick went backwards, as when a robot reboots or a bag loops. The estimate "
            "restarts.",
        )


def _ignore_event(*_: object) -> None:
    """A callback for events that are not faults on this topic."""


def _feet_by_topic(config: Config) -> dict[str, tuple[str, ...]]:
    topics, feet = config.contacts.topics, config.contacts.feet or config.robot.feet
    if len(set(topics)) == 1:
        return {topics[0]: feet}
    if not len(topics) == len(set(topics)) == len(feet):
        raise InekfError(
            f"contacts.topics lists {len(set(topics))} topics for {len(feet)} feet. "
            "List one for all, or one for each in the order of robot.feet."
        )
    return {topic: (foot,) for topic, foot in zip(topics, feet, strict=True)}
