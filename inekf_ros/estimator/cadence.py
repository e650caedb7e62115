"""When samples were really taken, where a driver stamps them on receipt and they come in bursts.

A sample is never stamped before it is taken. So the last of a burst is stamped about right, and the
sampling times run evenly along the lower edge of the stamps.
"""

from inekf_ros.kernels.jit import kernel
from inekf_ros.kernels.records import Record

_LONGEST_BURST_NS = 60_000_000
_MEMORY = 1000  # samples
_BUNCHED, _BURSTY = 0.25, 0.2  # an interval under this part of the period; this share of them
_CATCHING_UP = 1.02  # after lost samples


class Cadence(Record):
    stamp_ns: int  # of the last sample
    sampled_ns: int
    period_ns: float
    bunched: float
    count: int


@kernel
def sampled_at(cadence: Cadence, stamp_ns: int) -> int:
    """``stamp_ns`` itself, unless the stream has shown bursts."""
    interval_ns, sampled_ns = stamp_ns - cadence.stamp_ns, stamp_ns
    if interval_ns == 0:
        return cadence.sampled_ns
    if 0 < interval_ns < _LONGEST_BURST_NS:
        cadence.count = min(cadence.count + 1, _MEMORY)
        cadence.period_ns += (interval_ns - cadence.period_ns) / cadence.count
        is_bunched = interval_ns < _BUNCHED * cadence.period_ns
        cadence.bunched += (is_bunched - cadence.bunched) / cadence.count
        if cadence.bunched > _BURSTY:
            evenly_ns = cadence.sampled_ns + int(_CATCHING_UP * cadence.period_ns)
            sampled_ns = min(max(evenly_ns, stamp_ns - _LONGEST_BURST_NS), stamp_ns)
    cadence.stamp_ns, cadence.sampled_ns = stamp_ns, sampled_ns
    return sampled_ns
