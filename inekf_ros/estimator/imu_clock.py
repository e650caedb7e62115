"""Decides which IMU stamps to believe. One bad stamp must not move the time base."""

from inekf_ros.estimator.queue import NEVER
from inekf_ros.kernels.jit import kernel
from inekf_ros.kernels.records import Record

# Verdicts. A stamp that jumps is doubted, until the next ones carry on from it.
ACCEPT, DROP, DOUBT, JUMPED_AHEAD, JUMPED_BACK = range(5)

LONGEST_GAP = 1.0  # s; nothing is integrated over more
_SURE_STEP = 0.05  # s
_REORDERING = 0.1  # s; a stamp that is only this old is a straggler
_WITNESSES_OF_A_LONG_JUMP = 4


class ImuClock(Record):
    now_ns: int  # the last stamp
    sampled_ns: int  # when that sample was taken
    period: float  # typical, in seconds
    doubted_ns: int
    witnesses: int

    received: int
    accepted: int
    repeated: int
    out_of_order: int
    elapsed: float


@kernel
def judge(clock: ImuClock, stamp_ns: int) -> int:
    clock.received += 1
    if clock.now_ns == NEVER:
        return ACCEPT
    dt = (stamp_ns - clock.now_ns) * 1e-9
    sure_step = max(_SURE_STEP, 3.0 * clock.period)
    if 0.0 < dt <= sure_step:
        clock.doubted_ns = NEVER
        return ACCEPT
    if dt == 0.0 or stamp_ns == clock.doubted_ns:
        clock.repeated += 1
        return DROP
    if -_REORDERING < dt < 0.0:
        clock.out_of_order += 1
        return DROP
    carries_on = 0.0 < (stamp_ns - clock.doubted_ns) * 1e-9 < LONGEST_GAP
    clock.witnesses = clock.witnesses + 1 if carries_on else 0
    if clock.witnesses >= (1 if 0.0 < dt <= LONGEST_GAP else _WITNESSES_OF_A_LONG_JUMP):
        return JUMPED_AHEAD if dt > 0.0 else JUMPED_BACK
    clock.doubted_ns = stamp_ns
    return DOUBT


@kernel
def tick(clock: ImuClock, stamp_ns: int, sampled_ns: int) -> float:
    """Move on to a believed stamp. Returns the interval, which for the first sample is zero."""
    dt = 0.0 if clock.now_ns == NEVER else (sampled_ns - clock.sampled_ns) * 1e-9
    clock.now_ns, clock.sampled_ns, clock.doubted_ns = stamp_ns, sampled_ns, NEVER
    clock.accepted += 1
    if 0.0 < dt <= LONGEST_GAP:
        clock.elapsed += dt
        clock.period += (dt - clock.period) / min(max(clock.accepted - 1, 1), 200)
    return dt
