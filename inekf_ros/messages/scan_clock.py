"""Find the offset of a lidar's clock from the odometry's. Times are in seconds.

A scan's lag is the odometry's time at its arrival, minus the time of its last point. On one clock
that is the latency. A lag that no latency can explain is taken as the offset between two clocks.
"""

from collections import deque

import numpy as np

_MAX_ODOMETRY_LATENCY = 0.25  # s; this includes a scan that is stamped at its end by mistake
_MAX_LIDAR_LATENCY = 2.0  # s in the driver and the network, as for an aiding sensor
_MAX_NETWORK_LATENCY = 0.25  # s; the limit instead, where the driver's share has been measured
_CONFIRMATION_SCANS = 10  # in a row that agree on a new offset, before it is used
_MAX_JITTER = 0.1  # s between the quartiles of their lags
_AVERAGED_SCANS = 100  # few enough to follow the drift of two crystals


class ScanClock:
    def __init__(self) -> None:
        self.offset = 0.0  # to add to the scans' times
        self._lags: deque[float] = deque(maxlen=_AVERAGED_SCANS)
        self._outliers: deque[float] = deque(maxlen=_CONFIRMATION_SCANS)

    @property
    def is_unconfirmed(self) -> bool:
        """Whether no scan has agreed with `offset` yet, or the newest ones disagree."""
        return bool(self._outliers) or not self._lags

    @property
    def lasting_latency(self) -> float:
        """A latency that is possible but unusual, and so may be an offset too. Otherwise zero."""
        if self.offset or len(self._lags) < 3 * _CONFIRMATION_SCANS:
            return 0.0
        return least if (least := min(self._lags)) > _MAX_NETWORK_LATENCY else 0.0

    def add(self, lag: float, driver_latency: float | None = None) -> None:
        """Add a scan. ``driver_latency`` is from its last point to its sending, if that is known.

        The time of sending is on the clock of the driver's computer, so it is used only where the
        stamps evidently are too.
        """
        most = _MAX_LIDAR_LATENCY
        if driver_latency is not None and 0.0 <= driver_latency < _MAX_LIDAR_LATENCY:
            lag, most = lag - driver_latency, _MAX_NETWORK_LATENCY
        if -_MAX_ODOMETRY_LATENCY < lag - self.offset < most:
            self._outliers.clear()
            self._lags.append(lag)
            if self.offset:
                self.offset = _quartiles(self._lags)[0]
            return
        self._outliers.append(lag)
        low, high = _quartiles(self._outliers)
        if len(self._outliers) == _CONFIRMATION_SCANS and high - low < _MAX_JITTER:
            self.offset = 0.0 if -_MAX_ODOMETRY_LATENCY < low < most else low
            self._lags = deque(self._outliers, _AVERAGED_SCANS)
            self._outliers.clear()


def _quartiles(lags: deque[float]) -> list[float]:
    """The lower one is near the least latency, but unlike the minimum it ignores late odometry."""
    return np.percentile(lags, (25, 75)).tolist()
