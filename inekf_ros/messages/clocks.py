"""Put every topic on one time base, the IMU's, using arrival times where stamps are unusable.

Times are integer nanoseconds. A stamp of 0 means that the message has none.
"""

from collections.abc import Callable

Clock = Callable[[int], int]  # maps an arrival time to ROS time, or to 0 while that is unknown
SECOND = 1_000_000_000
_MILLISECOND = 1_000_000

# A topic whose lag behind the IMU stays above the maximum for the confirmation time is taken to
# be on another clock, and is shifted.
_MAX_LATENCY = SECOND // 10  # longer than any driver needs to deliver joints or contacts
_MAX_AIDING_LATENCY = 2 * SECOND  # GPS and visual odometry can really be this late
_CONFIRMATION_TIME = SECOND // 2
NORMAL_LATENCY = 30 * _MILLISECOND  # a lasting lag above this gives a warning

_MAX_SHARED_STAMPS = 3  # so many further IMU messages with one stamp indicate a slow /clock

# A tick counter is slewed towards the arrival times.
_TICK_DEADBAND = 10 * _MILLISECOND  # a smaller difference is jitter
_TICK_SLEW = 5000  # 1 part in this: more than crystals differ, too little to affect the filter


class TimeBase:
    """Maps arrival times to the IMU's clock, by interpolating between its last two messages.

    The result depends neither on the playback speed of a bag, nor on the offset between the stamps
    and the computer's clock.
    """

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self.stamp = self._arrival = self._interval = self._arrival_interval = 0
        self._intervals = self._arrival_intervals = (
            0  # decaying sums, whose ratio is the playback speed
        )
        self._clock_offset: int | None = None  # stamp minus ROS time, used while stamps are zero
        self._seen_zero = False

    def advance(self, stamp: int, arrival: int) -> bool:
        """Add the next IMU message. Returns False if it cannot be given a time."""
        if stamp:
            self._clock_offset = None
        elif not (stamp := self._substitute_stamp(arrival)):
            return False
        self._interval = stamp - self.stamp if 0 < stamp - self.stamp < SECOND else 0
        self.stamp, self._arrival, self._arrival_interval = stamp, arrival, arrival - self._arrival
        if self._interval and 0 <= self._arrival_interval < SECOND:
            self._intervals += self._interval - (self._intervals >> 9)
            self._arrival_intervals += self._arrival_interval - (self._arrival_intervals >> 9)
        return True

    def _substitute_stamp(self, arrival: int) -> int:
        now = self._clock(arrival)
        if not (self.stamp or self._seen_zero):  # a simulator's first stamp really is zero
            self._seen_zero = True
            return 0
        if not now:
            return 0
        if self._clock_offset is None:
            self._clock_offset = self.stamp and self.stamp + arrival - self._arrival - now
        stamp = now + self._clock_offset
        return self.stamp + 1000 if 0 <= self.stamp - stamp < _MAX_LATENCY else stamp

    def at(self, arrival: int) -> int:
        """The time on the IMU's clock of an arrival before the last IMU message."""
        earlier = self._arrival - arrival
        if (
            earlier < min(self._arrival_interval // 4, _MILLISECOND // 2) + 1
        ):  # they were sent together
            return self.stamp
        if not self._interval:  # the start, a gap or a jump
            return self.stamp - earlier
        if earlier >= self._arrival_interval:
            return self.stamp - self._interval
        return self.stamp - self._interval * earlier // self._arrival_interval

    def latest(self, arrival: int) -> int:
        """The latest possible time of that arrival, if the last IMU message was only delayed."""
        if not self._interval or self._arrival_intervals <= 0:
            return self.stamp
        elapsed = (
            (self._arrival_interval - (self._arrival - arrival))
            * self._intervals
            // self._arrival_intervals
        )
        return self.stamp - self._interval + min(elapsed, _MAX_LATENCY)


class TopicClock:
    """Passes a topic's stamps through, unless it has none or they are on another clock.

    ``on_lag`` is called with a persistent lag behind the IMU, and with whether the stamps are
    shifted by it. ``may_be_late`` allows the latency of an aiding sensor. ``configured_offset`` is
    added by the estimator, and so does not count as lag.
    """

    def __init__(
        self,
        base: TimeBase,
        on_lag: Callable[[int, bool], None],
        may_be_late: bool = False,
        configured_offset: int = 0,
    ) -> None:
        self._base, self._on_lag, self._configured_offset = base, on_lag, configured_offset
        self._max_latency = _MAX_AIDING_LATENCY if may_be_late else _MAX_LATENCY
        self._normal_latency = _MAX_AIDING_LATENCY if may_be_late else NORMAL_LATENCY
        self._offset: int | None = None  # added to the stamps; None until it is known
        self._lags: list[int] = []
        self._lagging_since = self._late_since = 0
        self._unstamped = self._period = self._now = self._placed = 0

    def place(self, stamp: int, arrival: int) -> int:
        """The stamp on the time base, for a message that arrived before the last IMU message."""
        now = self._base.at(arrival)
        if not stamp:
            return self._place_unstamped(now, arrival)
        now -= self._configured_offset
        lag, lags = now - stamp, self._lags
        if abs(lag) < (self._max_latency // 2 if self._offset else self._max_latency):
            self._offset = 0
            lags.clear()
            self._late_since = 0 if abs(lag) < self._normal_latency else self._late_since or now
            if self._late_since and now - self._late_since > 4 * _CONFIRMATION_TIME:
                self._late_since = 0
                self._on_lag(lag, False)
            return stamp
        if not lags:
            self._lagging_since = now
        lags.append(lag)
        if len(lags) > 4 and (
            abs(now - self._lagging_since) > _CONFIRMATION_TIME or len(lags) > 10_000
        ):
            self._offset = sorted(lags)[len(lags) // 2]
            self._on_lag(self._offset, True)
            lags.clear()
        return now if self._offset is None else stamp + self._offset

    def _place_unstamped(self, now: int, arrival: int) -> int:
        """While IMU messages are delayed, this topic's stamps keep advancing at its own rate."""
        if 0 <= now - self._now < _MAX_LATENCY:
            self._unstamped = min(self._unstamped + 1, 500)
            self._period += (now - self._now - self._period) // self._unstamped
        self._now = now
        paced = self._placed + self._period + self._period // 20
        self._placed = max(now, min(paced, self._base.latest(arrival)))
        return self._placed


class TickClock:
    """Stamps from a wrapping millisecond counter: ticks give the intervals, arrival the origin."""

    def __init__(self, on_restart: Callable[[], None]) -> None:
        self._on_restart = on_restart
        self._tick = self._stamp = self._arrival = 0
        self._outlier_tick: int | None = None

    def stamp(self, tick: int, arrival: int) -> int | None:
        """The stamp in ns. None for an outlier tick, until the next one confirms a jump."""
        step = tick_difference(self._tick, tick)
        if not self._stamp:
            if not tick:  # some simulators never fill it in
                return 0
            self._stamp = arrival
        elif -_MAX_LATENCY < step < max(arrival - self._arrival, 0) + SECOND:
            self._stamp += step
            behind = arrival - self._stamp
            if abs(behind) > _TICK_DEADBAND:
                self._stamp += step // _TICK_SLEW * (1 if behind > 0 else -1)
        elif (
            self._outlier_tick is not None
            and 0 < tick_difference(self._outlier_tick, tick) < SECOND
        ):
            # Otherwise the estimator sees the jump itself.
            if step < 0 and arrival > self._stamp - SECOND:
                self._on_restart()
            self._stamp = arrival
        else:
            self._outlier_tick = tick
            return None
        self._tick, self._arrival, self._outlier_tick = tick, arrival, None
        return self._stamp


class SimulatedClock:
    """A `Clock` that extrapolates between the messages of a slow /clock, at its latest rate."""

    def __init__(self) -> None:
        self._time = self._arrival = self._step = self._arrival_interval = 0

    def set(self, time: int, arrival: int) -> None:
        if self._arrival and time != self._time:
            self._step, self._arrival_interval = (
                min(max(time - self._time, 0), SECOND),
                arrival - self._arrival,
            )
        if not self._arrival or time != self._time:
            self._time, self._arrival = time, arrival

    def __call__(self, arrival: int) -> int:
        if self._arrival_interval <= 0:
            return 0
        return (
            self._time
            + self._step
            * min(arrival - self._arrival, self._arrival_interval)
            // self._arrival_interval
        )


class CoarseStamps:
    """Spreads out, by arrival time, IMU messages that share the stamps of a slow /clock."""

    def __init__(self, on_found: Callable[[], None]) -> None:
        self._on_found, self.found = on_found, False
        self._clock = SimulatedClock()
        self._stamp = self._arrival = self._repeats = self._placed = 0
        self._data = b""

    def place(self, stamp: int, arrival: int, data: bytes) -> int:
        if stamp != self._stamp:
            self._stamp, self._arrival, self._repeats = stamp, arrival, 0
        elif data != self._data and not self.found:  # equal data is a duplicate message
            self._repeats += 1
            if self._repeats == _MAX_SHARED_STAMPS:
                self.found = True
                self._on_found()
        self._data = data
        if not self.found:
            return stamp
        self._clock.set(stamp, self._arrival)
        placed = self._clock(arrival) or stamp + arrival - self._arrival
        self._placed = self._placed + 1000 if 0 <= self._placed - placed < _MAX_LATENCY else placed
        return self._placed


def tick_difference(earlier_tick: int, later_tick: int) -> int:
    return ((later_tick - earlier_tick + 2**31) % 2**32 - 2**31) * _MILLISECOND
