"""Arrival times from the times of sending, for messages that are taken late and topic by topic."""

import numpy as np
import pytest
from vendor_types import Listener, cdr, header

from inekf_ros.messages.arrivals import ArrivalTimes

S, MS = 10**9, 10**6
NOW = 1_800_000_000 * S
TRUE = NOW + np.arange(3000) * 2 * MS  # 6 s at 500 Hz


def take(streams, stall=range(0)):
    """The batches of a node that wakes just after each of ``TRUE``, unless it stalls.

    ``streams`` has each topic's true arrivals and its times of sending. The data is the index.
    """
    arrivals, last, jitter = ArrivalTimes(), 0, np.random.default_rng(0).integers(0, MS, len(TRUE))
    for now in (TRUE + 50_000 + jitter).tolist():
        if now not in stall:
            new = [
                (int(sent[k]), topic, k)
                for topic, (true, sent) in streams.items()
                for k in range(*np.searchsorted(true, (last, now)))
            ]
            last = now
            yield from arrivals(new, now)


def errors(streams, stall=range(0)):
    return np.array([time - streams[topic][0][k] for time, topic, k in take(streams, stall)])


@pytest.mark.parametrize("stall", [range(NOW + S, NOW + 4 * S), range(NOW, NOW + S)], ids=str)
@pytest.mark.parametrize("clock", [0, 7 * S, -1_700_000_000 * S])
def test_a_stall_changes_no_arrival_whatever_the_publishers_clock(clock, stall):
    early = TRUE - 700_000
    streams = {"imu": (TRUE, TRUE + 300 * MS), "contacts": (early, early + clock)}
    assert np.abs(errors(streams, stall)).max() < 2 * MS
    assert len(errors(streams, stall)) == 2 * len(TRUE)


def test_topics_of_one_computer_keep_their_exact_order():
    streams = {topic: (TRUE - us * 1000,) * 2 for topic, us in (("imu", 0), ("a", 40), ("b", 20))}
    order = [topic for _, topic, _ in take(streams, range(NOW + S, NOW + 2 * S))]
    assert order == ["a", "b", "imu"] * len(TRUE)


@pytest.mark.parametrize("step", [-3600 * S, 3600 * S, -50 * MS])
def test_a_clock_that_drifts_and_steps_is_followed(step):
    sent = TRUE - (TRUE - NOW) // 10_000 + step * (TRUE > NOW + S)
    assert np.abs(errors({"imu": (TRUE, sent)})).max() < 1.1 * MS


def test_after_a_stall_headerless_contacts_get_the_stamps_of_their_own_samples():
    kinds = {"contacts": "std_msgs/msg/Float64MultiArray"}
    listener, sent = Listener(kinds), TRUE[:600]
    streams = {"contacts": (sent - 30_000,) * 2, "imu": (sent,) * 2}
    for arrival, topic, k in take(streams, range(NOW + 100 * MS, NOW + S)):
        fields = {"header": header(int(sent[k]) - 99 * S)} if topic == "imu" else {"data": [k, 0]}
        listener.read[topic](cdr(listener.types[topic], **fields), arrival)
    late = [stamp - (sent[int(feet["left"])] - 99 * S) for stamp, feet in listener.contacts]
    assert len(late) == 600 and np.abs(late).max() < MS
