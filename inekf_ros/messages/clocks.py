"""Puts every stream on one time base, the IMU's, with the help of arrival times.

Times are integer nanoseconds. A stamp of 0 means that the message has none.
"""

from collections.abc import Callable

Clock = Callable[[int], int]  # what the ROS clock showed at an arrival; 0 while that is unknown
SECOND = 1_000_000_000
_MILLISECOND = 1_000_000
_MOST_LATENESS = SECOND // 10  # a topic that is always further than this from the IMU ...
_EVIDENCE = SECOND // 2  # ... for this long is on another clock
_USUAL_LATENESS = 30 * _MILLISECOND
_MOST_AIDING_LATENESS = 2 * SECOND
_MOST_SHARERS = 3  # of one stamp
_TICK_DEADBAND = 10 * _MILLISECOND
_TICK_SLEW = 5000  # 1 part in this: more than crystals differ, too little to matter to the filter


class TimeBase:
    """The IMU's last two stamps and arrivals. What arrived between them is stamped between them.

    So nothing depends on how fast a bag is played, nor on how far the stamps are from the clock.
    """

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self.stamp = self._arrival = self._interval = self._wait = 0
        self._intervals = self._waits = 0  # fading sums, whose ratio is the speed of play
        self._clock_offset: int | None = None  # of the stamps, while messages have none
        self._seen_zero = False

    def advance(self, stamp: int, arrival: int) -> bool:
        """Take the next IMU message. False if it cannot be placed."""
        if stamp:
            self._clock_offset = None
        elif not (stamp := self._stand_in(arrival)):
            return False
        self._interval = stamp - self.stamp if 0 < stamp - self.stamp < SECOND else 0
        self.stamp, self._arrival, self._wait = stamp, arrival, arrival - self._arrival
        if self._interval and 0 <= self._wait < SECOND:
            self._intervals += self._interval - (self._intervals >> 9)
            self._waits += self._wait - (self._waits >> 9)
        return True

    def _stand_in(self, arrival: int) -> int:
        now = self._clock(arrival)
        if not (self.stamp or self._seen_zero):  # a simulator's first stamp is a true zero
            self._seen_zero = True
            return 0
        if not now:
            return 0
        if self._clock_offset is None:
            self._clock_offset = self.stamp and self.stamp + arrival - self._arrival - now
        stamp = now + self._clock_offset
        return self.stamp + 1000 if 0 <= self.stamp - stamp < _MOST_LATENESS else stamp

    def at(self, arrival: int) -> int:
        """The time at an arrival that came before the IMU's last."""
        earlier = self._arrival - arrival
        if earlier < min(self._wait // 4, _MILLISECOND // 2) + 1:  # they were sent together
            return self.stamp
        if not self._interval:  # the start, a gap or a jump
            return self.stamp - earlier
        if earlier >= self._wait:
            return self.stamp - self._interval
        return self.stamp - self._interval * earlier // self._wait

    def latest(self, arrival: int) -> int:
        """The time at that arrival, had the IMU's last message merely been held up."""
        if not self._interval or self._waits <= 0:
            return self.stamp
        elapsed = (self._wait - (self._arrival - arrival)) * self._intervals // self._waits
        return self.stamp - self._interval + min(elapsed, _MOST_LATENESS)


class TopicClock:
    """Passes a topic's stamps through, unless it has none or they are on another clock.

    ``on_lag`` hears of a lasting lag behind the IMU, and of whether the stamps are shifted by it.
    Aiding sensors ``may_be_late``: only a lag of seconds is another clock. The estimator adds a
    ``stated`` offset itself, so that much is no lag.
    """

    def __init__(
        self,
        base: TimeBase,
        on_lag: Callable[[int, bool], None],
        may_be_late: bool = False,
        stated: int = 0,
    ) -> None:
        self._base, self._on_lag, self._stated = base, on_lag, stated
        self._most = _MOST_AIDING_LATENESS if may_be_late else _MOST_LATENESS
        self._usual = _MOST_AIDING_LATENESS if may_be_late else _USUAL_LATENESS
        self._offset: int | None = None  # unknown so far
        self._lags: list[int] = []
        self._far_since = self._late_since = 0
        self._unstamped = self._period = self._now = self._placed = 0

    def place(self, stamp: int, arrival: int) -> int:
        """The stamp on the time base of a message that came before the IMU's last."""
        now = self._base.at(arrival)
        if not stamp:
            return self._place_unstamped(now, arrival)
        now -= self._stated
        lag, lags = now - stamp, self._lags
        if abs(lag) < (self._most // 2 if self._offset else self._most):
            self._offset = 0
            lags.clear()
            self._late_since = 0 if abs(lag) < self._usual else self._late_since or now
            if self._late_since and now - self._late_since > 4 * _EVIDENCE:
                self._late_since = 0
                self._on_lag(lag, False)
            return stamp
        if not lags:
            self._far_since = now
        lags.append(lag)
        if len(lags) > 4 and (abs(now - self._far_since) > _EVIDENCE or len(lags) > 10_000):
            self._offset = sorted(lags)[len(lags) // 2]
            self._on_lag(self._offset, True)
            lags.clear()
        return now if self._offset is None else stamp + self._offset

    def _place_unstamped(self, now: int, arrival: int) -> int:
        """While the IMU's messages are held up, this topic's go on ahead, at their own pace."""
        if 0 <= now - self._now < _MOST_LATENESS:
            self._unstamped = min(self._unstamped + 1, 500)
            self._period += (now - self._now - self._period) // self._unstamped
        self._now = now
        paced = self._placed + self._period + self._period // 20
        self._placed = max(now, min(paced, self._base.latest(arrival)))
        return self._placed


class TickClock:
    """Stamps from a wrapping count of milliseconds: it gives the intervals, arrival the origin."""

    def __init__(self, on_restart: Callable[[], None]) -> None:
        self._on_restart = on_restart
        self._tick = self._stamp = self._arrival = 0
        self._stray: int | None = None

    def stamp(self, tick: int, arrival: int) -> int | None:
        """None for a tick that is out of line, until the next one shows that the count jumped."""
        step = _between(self._tick, tick)
        if not self._stamp:
            if not tick:  # some simulators never fill it in
                return 0
            self._stamp = arrival
        elif -_MOST_LATENESS < step < max(arrival - self._arrival, 0) + SECOND:
            self._stamp += step
            behind = arrival - self._stamp
            if abs(behind) > _TICK_DEADBAND:
                self._stamp += step // _TICK_SLEW * (1 if behind > 0 else -1)
        elif self._stray is not None and 0 < _between(self._stray, tick) < SECOND:
            if step < 0 and arrival > self._stamp - SECOND:  # else the stamps show the jump
                self._on_restart()
            self._stamp = arrival
        else:
            self._stray = tick
            return None
        self._tick, self._arrival, self._stray = tick, arrival, None
        return self._stamp


class SimulatedClock:
    """A `Clock` that runs on between the messages of a slow /clock, at the pace of the last two."""

    def __init__(self) -> None:
        self._time = self._arrival = self._step = self._wait = 0

    def set(self, time: int, arrival: int) -> None:
        if self._arrival and time != self._time:
            self._step, self._wait = min(max(time - self._time, 0), SECOND), arrival - self._arrival
        if not self._arrival or time != self._time:
            self._time, self._arrival = time, arrival

    def __call__(self, arrival: int) -> int:
        if self._wait <= 0:
            return 0
        return self._time + self._step * min(arrival - self._arrival, self._wait) // self._wait


class CoarseStamps:
    """Spreads out, by their arrival, IMU messages that a driver stamps from a slow /clock."""

    def __init__(self, on_found: Callable[[], None]) -> None:
        self._on_found, self.found = on_found, False
        self._clock = SimulatedClock()
        self._stamp = self._arrival = self._sharers = self._placed = 0
        self._data = b""

    def place(self, stamp: int, arrival: int, data: bytes) -> int:
        if stamp != self._stamp:
            self._stamp, self._arrival, self._sharers = stamp, arrival, 0
        elif data != self._data and not self.found:  # else the same message twice
            self._sharers += 1
            if self._sharers == _MOST_SHARERS:
                self.found = True
                self._on_found()
        self._data = data
        if not self.found:
            return stamp
        self._clock.set(stamp, self._arrival)
        placed = self._clock(arrival) or stamp + arrival - self._arrival
        self._placed = (
            self._placed + 1000 if 0 <= self._placed - placed < _MOST_LATENESS else placed
        )
        return self._placed


def _between(earlier_tick: int, later_tick: int) -> int:
    return ((later_tick - earlier_tick + 2**31) % 2**32 - 2**31) * _MILLISECOND
