"""Arrival times from the publishers' own timestamps, because middlewares do not record them.

Cyclone DDS reports the time at which a message is taken, or zero, and Fast DDS the time at which
its thread reads the socket. Both are late by as long as the node has stalled. But every message
carries the time of its sending, on the publisher's clock. The least delay from there to the taking
is that clock's offset, plus the transport's least latency. Times are integer nanoseconds.
"""

from operator import itemgetter

from inekf_ros.messages.clocks import SECOND

Message = tuple[int, str, bytes]  # a time, the topic, and the serialised message

_WINDOW = 2 * SECOND  # the least delay is that of the last two, so it follows a drifting clock
_SAME_CLOCK = SECOND // 100  # topics whose least delays differ by less get the same offset


class _LeastDelay:
    def __init__(self, sent: int, now: int) -> None:
        self.value = self._in_window = now - sent
        self._window_start, self._sent = now, sent

    def add(self, sent: int, now: int) -> bool:
        """Returns whether `value` may have changed."""
        delay, has_stepped_back, self._sent = now - sent, sent < self._sent - _SAME_CLOCK, sent
        if has_stepped_back or abs(now - self._window_start) > _WINDOW:
            self.value = delay if has_stepped_back else min(delay, self._in_window)
            self._in_window, self._window_start = delay, now
            return True
        if delay < self._in_window:
            self._in_window, self.value = delay, min(delay, self.value)
            return True
        return False


class ArrivalTimes:
    def __init__(self) -> None:
        self._delays: dict[str, _LeastDelay] = {}
        self.offsets: dict[str, int] = {}  # by topic: from the time of sending to the arrival

    def __call__(self, taken: list[Message], now: int) -> list[Message]:
        """Replace each time of sending by the arrival, and sort by it. Each topic keeps its order.

        ``now`` is when the last of these messages was taken.
        """
        delays, has_changed = self._delays, False
        for sent, topic, _ in taken:
            if topic in delays:
                has_changed |= delays[topic].add(sent, now)
            else:
                delays[topic], has_changed = _LeastDelay(sent, now), True
        if has_changed:
            # A shared offset keeps the topics of one computer in exactly their order of sending.
            least = [delay.value for delay in delays.values()]
            for topic, delay in delays.items():
                self.offsets[topic] = min(v for v in least if v > delay.value - _SAME_CLOCK)
        offsets, messages = self.offsets, []
        newest: dict[str, int] = {}
        for sent, topic, data in taken:
            newest[topic] = arrival = min(max(sent + offsets[topic], newest.get(topic, 0)), now)
            messages.append((arrival, topic, data))
        messages.sort(key=itemgetter(0))
        return messages
