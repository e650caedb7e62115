"""The base of the feature tracker and the lidar mapper, which run as nodes or within replay."""

from collections.abc import Callable, Sequence
from typing import Generic, TypeVar

from inekf_ros.errors import Finding, InekfError
from inekf_ros.messages.clocks import SECOND
from inekf_ros.messages.intake import Reader
from inekf_ros.messages.layout import DamagedMessage, Layouts, MessageLayout, Unpack
from inekf_ros.messages.schema import Schema

_Content = TypeVar("_Content")
_SILENCE_TIMEOUT_NS = 10 * SECOND  # without messages, before a topic is reported
_HEADER = "header.stamp", "header.frame_id"


class Stamped(Generic[_Content]):
    """Reads a message's stamp in ns, its frame, and the content that ``bind`` decodes."""

    def __init__(
        self,
        schema: Schema,
        paths: Sequence[str],
        bind: Callable[[MessageLayout], Callable[[bytes], _Content]],
    ) -> None:
        def bind_all(layout: MessageLayout) -> tuple[Unpack, str, Callable[[bytes], _Content]]:
            return layout.numbers(_HEADER[0]), "".join(layout.texts(_HEADER[1])), bind(layout)

        self._layouts = Layouts(schema, [*_HEADER, *paths], bind_all)

    def __call__(self, data: bytes) -> tuple[int, str, _Content]:
        """Raises DamagedMessage."""
        time, frame, content = self._layouts.find(data)
        seconds, nanoseconds = time(data)
        return seconds * SECOND + nanoseconds, frame, content(data)


class Stage:
    """Reports faulty messages as findings instead of raising, so that the odometry continues."""

    unreadable_code: str  # the finding code for a message that cannot be read
    silent_code: str  # the finding code for a topic without messages

    def __init__(self, *topics: str) -> None:
        self.topics = topics
        self._found: dict[tuple[str, str], Finding] = {}
        self.messages, self._damaged = dict.fromkeys(topics, 0), dict.fromkeys(topics, 0)
        self._last_arrival_ns: dict[str, int] = {}

    def reader(self, topic: str, schema: Schema) -> Reader:
        """The function to call with each message of ``topic``.

        Raises `InekfError` for a wrong type.
        """
        take = self._reader(topic, schema)

        def drop(cause: str) -> None:
            self._damaged[topic] += 1
            self.report(topic, self.unreadable_code, cause)

        def read(data: bytes, arrival: int) -> None:
            self.messages[topic] += 1
            self._last_arrival_ns[topic] = arrival
            try:
                take(data, arrival)
            except DamagedMessage as damage:
                remedy = "If there are many, check the driver and its connection."
                drop(
                    f"a message is damaged: {damage}. Such messages are counted and dropped. "
                    f"{remedy}"
                )
            except InekfError as error:
                drop(str(error))

        return read

    def report(self, topic: str, code: str, message: str) -> None:
        """Add a finding, unless this topic already has one with this code."""
        self._found.setdefault((topic, code), Finding(code, f"Topic {topic}: {message}"))

    @property
    def findings(self) -> list[Finding]:
        return list(self._found.values())

    def _report_silence(self, topic: str) -> None:
        if not self.messages[topic] and (topic, self.unreadable_code) in self._found:
            return
        cause = "its messages have stopped" if self.messages[topic] else "it is silent"
        remedy = "Check that its driver runs, and the topic's name in the config."
        self.report(topic, self.silent_code, f"{cause}. {remedy}")

    def check_silence(self, now_ns: int) -> None:
        """Report topics that have timed out.

        ``now_ns`` is on the same clock as the arrival times.
        """
        for topic in self.topics:
            if now_ns - self._last_arrival_ns.setdefault(topic, now_ns) > _SILENCE_TIMEOUT_NS:
                self._report_silence(topic)

    def finish(self) -> None:
        """Call at the end of the data, to report topics that never had a message."""
        for topic in self.topics:
            if not self.messages[topic]:
                self._report_silence(topic)

    def health(self) -> dict[str, float]:
        counts = {"messages": self.messages, "damaged": self._damaged}
        return {f"{t} {name}": count[t] for t in self.topics for name, count in counts.items()}

    def _reader(self, topic: str, schema: Schema) -> Reader:
        """A reader that raises DamagedMessage or InekfError for a message that it cannot read."""
        raise NotImplementedError
