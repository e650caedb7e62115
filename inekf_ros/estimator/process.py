"""The compiled entry point: passes the input buffer through the synchroniser to the filter."""

from inekf_ros.estimator import startup
from inekf_ros.estimator.memory import Memory
from inekf_ros.estimator.step import step
from inekf_ros.kernels.jit import kernel
from inekf_ros.monitor import setup_checks
from inekf_ros.monitor.modes import PUBLISHING
from inekf_ros.sync import buffer, imu_clock, queue, synchroniser


def process(m: Memory, samples: int) -> int:
    """Process the first ``samples`` rows of the input buffer. Returns the number of estimates."""
    m.output.last.count, segment = 0, m.segment.index
    for k in range(samples):
        kind, stamp_ns = m.buffer.integers[k, buffer.KIND], int(m.buffer.integers[k, buffer.STAMP])
        if kind == buffer.RESET:
            startup.restart(m)
        elif synchroniser.receive(m.sync, kind, stamp_ns, m.buffer.rows[k, buffer.VALUES :]):
            m.checks.time_jumps += m.segment.phase == PUBLISHING
            startup.restart(m)
        while queue.size(m.sync.accepted):
            _process_imu(m)
        if m.settings.is_aided and _must_pause(m, segment):
            m.pause.processed = k + 1
            break
    return m.output.last.count


@kernel
def _process_imu(m: Memory) -> None:
    raw, dt, period = synchroniser.next_imu(m.sync)
    if dt > imu_clock.LONGEST_GAP:
        startup.resume_after_outage(m, dt)
    if synchroniser.queue_imu(m.sync, raw, dt, period):
        setup_checks.check(m.checks, m.sync.imu, raw, m.legs, m.settings.gravity, dt)
        if startup.is_filtering(m):
            step(m)


@kernel
def _must_pause(m: Memory, segment: int) -> bool:
    is_due = m.segment.phase == PUBLISHING and m.segment.filter_ns >= m.pause.at_ns
    return is_due or m.segment.index != segment
