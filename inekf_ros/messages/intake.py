"""Serialized messages in, samples out to the estimator; for the node and replay alike."""

from collections import deque
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

from inekf_ros.config.schema import Config
from inekf_ros.errors import Finding, InekfError
from inekf_ros.messages.clocks import SECOND, Clock, CoarseStamps, TickClock, TimeBase, TopicClock
from inekf_ros.messages.contacts import Contacts, SilenceIsLiftOff
from inekf_ros.messages.layout import DamagedMessage, Layout, Layouts, Unpack
from inekf_ros.messages.schema import Schema
from inekf_ros.messages.sensors import ImuReader, JointsReader, SampleHandler, SampleReader
from inekf_ros.messages.vendors import facts_of, time_path

if TYPE_CHECKING:
    from inekf_ros.estimator.buffered import BufferedEstimator

Reader = Callable[[bytes, int], None]  # (serialized message, arrival in ns)
_MOST_WAITING = 4096
_SILENCE, _AIDING_SILENCE = 2 * SECOND, 15 * SECOND
_FEW_ZERO_STAMPS = 10


class _Topic:
    """What is known of one input."""

    def __init__(self, is_aiding: bool = False) -> None:
        self.is_aiding = is_aiding
        self.messages = self.damaged = self.zero_stamps = 0
        self.counted = self.quiet_checks = 0
        self.may_be_silent = self.sends_changes = False


class Intake:
    """Messages must come in the order of their arrival.

    The others wait for the IMU's next, which places them in time; the estimator would do nothing
    with them before that. ``clock`` anchors ticks and zero stamps: by default, to arrival itself.
    """

    def __init__(self, config: Config, estimator: "BufferedEstimator", clock: Clock = int) -> None:
        self._config, self._estimator, self._clock = config, estimator, clock
        self._feet_on = _feet_by_topic(config) if estimator.needs_contacts else {}
        joints = [config.joints.topic] if estimator.needs_joints else []
        self._topics = {name: _Topic() for name in (config.imu.topic, *joints, *self._feet_on)}
        for name, group in config.aiding.items():
            topic = self._topics.setdefault(str(group.topic), _Topic(is_aiding=True))
            topic.may_be_silent |= name == "landmarks"  # there may be none in sight
        infos = (config.camera.info_topic, config.camera.right_info_topic)
        self.latched = tuple(filter(None, infos)) if config.camera.topic else ()
        self._topics |= {name: _Topic(is_aiding=True) for name in self.latched}
        self.topics = tuple(self._topics)
        self.findings: list[Finding] = []
        self.silent: set[str] = set()  # the topics reported so
        self._base = TimeBase(clock)
        self._coarse = CoarseStamps(self._report_coarse_stamps)
        self._waiting: deque[tuple[TopicClock, int, int, list[SampleHandler], bytes]] = deque(
            maxlen=_MOST_WAITING
        )
        self._timeouts: list[SilenceIsLiftOff] = []
        self._checked = 0

    def reader(self, topic: str, schema: Schema) -> Reader:
        """The function to call with each message of ``topic``."""
        try:
            sensors = self._sensors(topic, schema)
        except InekfError as error:
            raise InekfError(f"Topic {topic}: {error}") from None
        tick, stamp_path = facts_of(schema).tick, time_path(schema)
        if is_latched := topic in self.latched:
            stamp_path, self._topics[topic].sends_changes = "", True

        def bind(layout: Layout) -> tuple[Unpack, list[SampleHandler]]:
            return layout.numbers(stamp_path), [sensor.bind(layout) for sensor in sensors]

        paths = [path for sensor in sensors for path in sensor.paths]
        find = Layouts(schema, [*paths, stamp_path] if stamp_path else paths, bind).find
        state, is_imu = self._topics[topic], topic == self._config.imu.topic
        ticks = TickClock(partial(self._restart, topic) if is_imu else _quiet)
        on_lag = partial(self._report_lag, topic) if not tick else _quiet
        offsets = dict.fromkeys(self._feet_on, self._config.contacts.time_offset)
        offsets[self._config.joints.topic] = self._config.joints.time_offset
        stated = round(offsets.get(topic, 0) * SECOND)
        clock = TopicClock(self._base, on_lag, state.is_aiding, stated)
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
            elif stamp_path:
                seconds, nanoseconds = time(data)
                stamp = seconds * SECOND + nanoseconds
            if not stamp:
                if stamp is None:
                    return
                if stamp_path:
                    self._count_zero_stamp(topic)
            if is_imu:
                take_imu(stamp, arrival, feeds, data)
            elif is_latched:  # or a long wait for the IMU could crowd it out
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

    def report(self, topic: str, code: str, message: str) -> None:
        """Add a finding, unless there is one with this code."""
        if all(finding.code != code for finding in self.findings):
            self.findings.append(Finding(code, f"Topic {topic}: {message}"))

    def report_silence(self, topic: str, message: str = "") -> None:
        """Once for each topic, since each has a remedy of its own."""
        if topic in self.silent:
            return
        self.silent.add(topic)
        if not message:
            cause = "its messages have stopped" if self._topics[topic].messages else "it is silent"
            message = f"{cause}. Check that its driver runs, and the topic's name in the config."
        self.findings.append(Finding("silent-topic", f"Topic {topic}: {message}"))

    def _sensors(self, topic: str, schema: Schema) -> list[SampleReader]:
        """Contacts and joints come first, so that the IMU's sample finds them there."""
        config, estimator, report = self._config, self._estimator, partial(self.report, topic)
        sensors: list[SampleReader] = []
        if feet := self._feet_on.get(topic):
            contacts = Contacts(config, estimator, schema, report, feet)
            if facts_of(schema).silent_when_lifted:
                self._topics[topic].may_be_silent = True
                self._timeouts.append(SilenceIsLiftOff(contacts, estimator, self._base, feet))
                sensors.append(self._timeouts[-1])
            else:
                self._topics[topic].sends_changes = schema.name == "std_msgs/msg/Bool"
                sensors.append(contacts)
        if topic == config.joints.topic and estimator.needs_joints:
            sensors.append(JointsReader(config, estimator, schema, report))
        for name, group in config.aiding.items():
            if topic == group.topic:
                from inekf_ros.messages.aiding import READERS

                sensors.append(READERS[name](estimator, schema, report))
        if topic in self.latched:
            from inekf_ros.messages.camera import CameraInfo

            sensors.append(CameraInfo(estimator, schema, report, topic != self.latched[0]))
        if topic == config.imu.topic:
            sensors.append(ImuReader(estimator, schema, report))
        return sensors

    def _take_imu(self, stamp: int, arrival: int, feeds: list[SampleHandler], data: bytes) -> None:
        base, waiting = self._base, self._waiting
        if not base.advance(stamp and self._coarse.place(stamp, arrival, data), arrival):
            return
        for clock, its_stamp, its_arrival, its_feeds, its_data in waiting:
            placed = clock.place(0 if self._coarse.found else its_stamp, its_arrival)
            for feed in its_feeds:
                feed(placed, its_data)
        waiting.clear()
        for timeout in self._timeouts:
            timeout.before_imu()
        for feed in feeds:
            feed(base.stamp, data)
        if abs(arrival - self._checked) > _SILENCE // 8:
            self._checked = arrival
            self._check_silence()

    def _check_silence(self) -> None:
        """Counts checks and not time, so that a pause in all the streams blames none of them."""
        for name, topic in self._topics.items():
            topic.quiet_checks = topic.quiet_checks + 1 if topic.messages == topic.counted else 0
            topic.counted = topic.messages
            excused = topic.may_be_silent or (topic.sends_changes and topic.messages)
            patience = _AIDING_SILENCE if topic.is_aiding else _SILENCE
            if topic.quiet_checks * (_SILENCE // 8) > patience and not excused:
                self.report_silence(name)

    def _count_zero_stamp(self, topic: str) -> None:
        self._topics[topic].zero_stamps += 1
        if self._topics[topic].zero_stamps == _FEW_ZERO_STAMPS:
            self.report(
                topic,
                "zero-stamps",
                "its stamps are zero, so arrival times stand in, with their jitter. "
                "Have the driver stamp each message.",
            )

    def _report_coarse_stamps(self) -> None:
        self.report(
            self._config.imu.topic,
            "coarse-stamps",
            "many messages share a stamp, so arrival times stand in for all topics, with their "
            "jitter. Stamp each message with its own time, or publish /clock faster.",
        )

    def _report_lag(self, topic: str, lag: int, is_shifted: bool) -> None:
        outcome = (
            "so they are shifted to match their arrival"
            if is_shifted
            else "and are used as they are, which is right only if the lag is in the delivery"
        )
        is_findable = topic == self._config.joints.topic and not is_shifted
        alternative = ", or have `inekf init` find joints.time_offset" if is_findable else ""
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
            f"a message is no {schema.name}: {damage}. Such messages are counted and dropped. "
            "If there are many, check that both sides have the same definition of the type.",
        )

    def _restart(self, topic: str) -> None:
        self._estimator.reset()
        self.report(
            topic,
            "time-jump",
            "its tick went back, as when a robot reboots or a bag loops. The estimate starts anew.",
        )


def _quiet(*_: object) -> None:
    """For what is no fault on this topic."""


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
