"""Load shedding, on a simulated computer with a known cost per sample."""

import numpy as np
import pytest
from conftest import unavailable

RATE = 2000


@pytest.fixture
def pace():
    try:
        from inekf_ros.ros.load_shedding import LoadShedder
    except ImportError:
        unavailable("needs rclpy")
    findings = []
    pace = LoadShedder("imu", findings.append)
    pace.findings = findings
    return pace


def run(pace, cost, seconds=30):
    """The longest cycle in each second, and what was fed. ``cost(t)`` is the time per sample."""
    now, sent, longest, fed = 1.0, RATE, np.zeros(seconds + 1), []
    while now < seconds:
        due = max(int(now * RATE), sent + 1)
        now = max(now, due / RATE)
        topics = ("left", "right", "imu")
        messages = [(3 * k + i, t, b"") for k in range(sent, due) for i, t in enumerate(topics)]
        fed += (kept := pace.decimate_inputs(messages))
        rows = pace.decimate_outputs(np.zeros(sum(topic == "imu" for _, topic, _ in kept)))
        duration = cost(now) * len(rows)
        pace.note_cycle(now, now + duration)
        longest[int(now)] = max(longest[int(now)], duration)
        now, sent = now + duration, due
    return longest, fed


@pytest.mark.parametrize("load", [1.1, 2, 10])
def test_latency_stays_bounded_and_the_full_rate_returns_after_the_overload(pace, load):
    longest, fed = run(pace, lambda t: (load if t < 10 else 0.3) / RATE)
    assert longest.max() < 0.2 * max(load, 2) and np.median(longest[3:10]) < 0.1
    assert {finding.code for finding in pace.findings} == {"overload"}
    assert [topic for _, topic, _ in fed] == ["left", "right", "imu"] * (len(fed) // 3)
    assert len(pace.decimate_outputs(np.zeros(10))) == 10


def test_a_stall_skips_nothing(pace):
    stalls = iter([0.3])
    run(pace, lambda t: next(stalls, 0.6 / RATE) if t > 2 else 0.6 / RATE, seconds=5)
    assert (pace.skipped, pace.findings) == (0, [])
