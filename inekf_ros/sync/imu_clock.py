"""Checks the IMU's timestamps, which are the time base. One bad stamp must not move it."""

from inekf_ros.kernels.jit import kernel
from inekf_ros.kernels.records import Record
from inekf_ros.sync.queue import NEVER

# What `check` finds. A stamp that jumps is SUSPECT until the next ones continue from it.
ACCEPT, DROP, SUSPECT, JUMPED_AHEAD, JUMPED_BACK = range(5)

SHORTEST_GAP = 0.02  # s; a shorter interval is jitter, and is integrated as any other
LONGEST_GAP = 1.0  # s; a longer one is an outage, and is not integrated at all
_LONGEST_STEP = 0.05  # s; a longer interval needs the next stamp to confirm it
_REORDERING = 0.1  # s; a stamp that is only this old has arrived out of order
_CONFIRMATIONS = 4  # stamps, for a jump back or over an outage: that cannot be undone
_LARGEST_CORRECTION = 2.5  # s by which a clock is set back; more is a new run
_AVERAGED_SAMPLES = 200  # for the period


class ImuClock(Record):
    now_ns: int  # the last stamp
    sampled_ns: int  # when that sample was taken
    period: float  # s, on average
    suspect_ns: int
    confirmations: int
    first_ns: int  # the stamp that the run began with, as it was given
    offset_ns: int  # added to all stamps, so that time goes on when their clock is set back

    # Over the whole run.
    received: int
    accepted: int
    repeated: int
    out_of_order: int
    gaps: int
    corrections: int
    longest_gap: float  # s
    elapsed: float  # s, without outages


@kernel
def check(clock: ImuClock, stamp_ns: int) -> int:
    clock.received += 1
    if clock.now_ns == NEVER:
        return ACCEPT
    dt = (stamp_ns - clock.now_ns) * 1e-9
    if 0.0 < dt <= max(_LONGEST_STEP, 3.0 * clock.period):
        clock.suspect_ns = NEVER
        return ACCEPT
    if dt == 0.0 or stamp_ns == clock.suspect_ns:
        clock.repeated += 1
        return DROP
    continues = 0.0 < (stamp_ns - clock.suspect_ns) * 1e-9 < LONGEST_GAP
    if -_REORDERING < dt < 0.0 and not continues:
        clock.out_of_order += 1
        return DROP
    clock.confirmations = clock.confirmations + 1 if continues else 0
    if clock.confirmations >= (1 if 0.0 < dt <= LONGEST_GAP else _CONFIRMATIONS):
        return JUMPED_AHEAD if dt > 0.0 else JUMPED_BACK
    clock.suspect_ns = stamp_ns
    return SUSPECT


@kernel
def absorb_correction(clock: ImuClock, stamp_ns: int) -> int:
    """After JUMPED_BACK: what this adds to `offset_ns`, or 0 if the run has started anew.

    A bag that loops, or a simulator that restarts, returns to its first stamp.
    """
    step_ns = clock.now_ns + int((clock.confirmations + 1) * clock.period * 1e9) - stamp_ns
    since_first = (stamp_ns - clock.offset_ns - clock.first_ns) * 1e-9
    has_returned = since_first < _REORDERING + _CONFIRMATIONS * clock.period
    if has_returned or step_ns * 1e-9 > _LARGEST_CORRECTION:
        return 0
    clock.offset_ns += step_ns
    clock.corrections += 1
    return step_ns


@kernel
def advance(clock: ImuClock, stamp_ns: int, sampled_ns: int) -> float:
    """Move on to an accepted stamp. Returns the interval, which for the first sample is zero."""
    dt = 0.0 if clock.now_ns == NEVER else (sampled_ns - clock.sampled_ns) * 1e-9
    if clock.now_ns == NEVER:
        clock.first_ns = stamp_ns - clock.offset_ns
    clock.now_ns, clock.sampled_ns, clock.suspect_ns = stamp_ns, sampled_ns, NEVER
    clock.accepted += 1
    if clock.period > 0.0 and is_gap(dt, clock.period):
        clock.gaps += 1
        clock.longest_gap = max(clock.longest_gap, dt)
    if 0.0 < dt <= LONGEST_GAP:
        clock.elapsed += dt
        clock.period += (dt - clock.period) / min(max(clock.accepted - 1, 1), _AVERAGED_SAMPLES)
    return dt


@kernel
def forget(clock: ImuClock) -> None:
    """The next stamp is accepted, whatever it is."""
    clock.now_ns = clock.suspect_ns = NEVER


@kernel
def is_gap(dt: float, period: float) -> bool:
    return dt > max(SHORTEST_GAP, 4.0 * period)
