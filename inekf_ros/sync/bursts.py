"""Recovers the sampling times of a stream that is stamped on receipt and arrives in bursts.

A sample is never stamped before it is taken. So the last stamp of a burst is about right, and the
sampling times run evenly along the lower envelope of the stamps.
"""

from inekf_ros.kernels.jit import kernel
from inekf_ros.kernels.records import Record

_LONGEST_BURST_NS = 60_000_000  # a longer interval is a gap
_AVERAGED_SAMPLES = 1000  # many bursts, so that the period is steady
_SHORT_INTERVAL = 0.25  # of the period; ordinary jitter is smaller than the rest
_BURSTY_SHARE = 0.2  # of short intervals; bursts of two already give 0.5
_CATCH_UP = 1.02  # times the period, so that the times recover after lost samples


class BurstFilter(Record):
    stamp_ns: int  # of the last sample
    sampled_ns: int
    period_ns: float
    short_share: float
    count: int


@kernel
def sampling_time(bursts: BurstFilter, stamp_ns: int) -> int:
    """``stamp_ns`` itself, unless the stream has shown bursts."""
    interval_ns, sampled_ns = stamp_ns - bursts.stamp_ns, stamp_ns
    if interval_ns == 0:
        return bursts.sampled_ns
    if 0 < interval_ns < _LONGEST_BURST_NS:
        bursts.count = min(bursts.count + 1, _AVERAGED_SAMPLES)
        bursts.period_ns += (interval_ns - bursts.period_ns) / bursts.count
        is_short = interval_ns < _SHORT_INTERVAL * bursts.period_ns
        bursts.short_share += (is_short - bursts.short_share) / bursts.count
        if bursts.short_share > _BURSTY_SHARE:
            evenly_ns = bursts.sampled_ns + int(_CATCH_UP * bursts.period_ns)
            sampled_ns = min(max(evenly_ns, stamp_ns - _LONGEST_BURST_NS), stamp_ns)
    bursts.stamp_ns, bursts.sampled_ns = stamp_ns, sampled_ns
    return sampled_ns
