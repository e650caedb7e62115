"""Bulk decoding against the same messages read one by one, which is what the node does."""

import struct

import pytest
from bag_writing import cdr, write_bag

from inekf_ros import load_config
from inekf_ros.estimator.buffered import BufferedEstimator
from inekf_ros.messages import bulk
from inekf_ros.offline import playback
from inekf_ros.offline.bag.reader import Bag
from inekf_ros.offline.sim_bag import serialized, topic_types
from inekf_ros.sim.walk import simulate

JOINT_STATE, MILLISECOND = "sensor_msgs/msg/JointState", 1_000_000
CONFIG = load_config("go2", {"contacts.field": "effort", "contacts.make": 25, "contacts.break": 15})
IMU, JOINTS, FORCES = topic_types(CONFIG)


@pytest.fixture(scope="module")
def messages():
    """A walk whose forces are stamped, in another order than the config's."""
    walk = simulate(CONFIG, duration=6, rate=200)
    listed = [message for message in serialized(CONFIG, walk) if message[0] != FORCES]
    for stamp_ns, forces in zip(walk.stamp_ns.tolist(), walk.forces, strict=True):
        fields = {"name": list(CONFIG.robot.feet[::-1]), "effort": forces[::-1].copy()}
        listed.append(
            (FORCES, stamp_ns + MILLISECOND, stamped(cdr(JOINT_STATE, **fields), stamp_ns))
        )
    return sorted(listed, key=lambda message: message[1])


def stamped(data, stamp_ns):
    return data[:4] + struct.pack("<II", *divmod(stamp_ns, 10**9)) + data[12:]


def both_ways(path, config, monkeypatch):
    """Checks that the results are identical. Returns the share of messages decoded in bulk."""
    results, queued = [], []

    def queue_rows(self, rows, queue_rows=BufferedEstimator.queue_rows):
        queued.append(len(rows))
        queue_rows(self, rows)

    monkeypatch.setattr(BufferedEstimator, "queue_rows", queue_rows)
    monkeypatch.setattr(playback, "_MESSAGES_PER_RUN", 450)
    for least in (bulk._MIN_MESSAGES, 10**9):
        monkeypatch.setattr(bulk, "_MIN_MESSAGES", least)
        with Bag(path) as bag:
            run = playback.Playback(bag, config)
            rows = b"".join(estimates.rows.tobytes() for estimates in run.run())
            results.append((run.findings, run.health(), rows))
    assert results[0][:2] == results[1][:2] and results[0][2] == results[1][2]
    return sum(queued) / sum(n for key, n in run.health().items() if key.endswith(" messages"))


FAULTS = {
    "none": (IMU, 0, lambda t, data: data),
    "zero stamps": (JOINTS, 0.2, lambda t, data: stamped(data, 0)),
    "late": (JOINTS, 3, lambda t, data: stamped(data, t - 40 * MILLISECOND)),
    "another clock": (FORCES, 1, lambda t, data: stamped(data, t + 500 * MILLISECOND)),
    "coarse stamps": (IMU, 0.1, lambda t, data: stamped(data, t - t % (50 * MILLISECOND))),
    "a clock step": (IMU, 9, lambda t, data: stamped(data, t - 300 * MILLISECOND)),
    "silence": (JOINTS, 2.6, lambda t, data: None),
    "a gap": (IMU, 0.1, lambda t, data: None),
    "truncated": (FORCES, 0.01, lambda t, data: data[:30]),
    "other names": (JOINTS, 0.05, lambda t, data: data.replace(b"FL_hip", b"XX_hip")),
    "not a number": (IMU, 0.02, lambda t, data: data[:-96] + b"\xff" * 8 + data[-88:]),
    "marked absent": (IMU, 0.02, lambda t, data: data[:-72] + struct.pack("<d", -1) + data[-64:]),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_the_results_are_the_same_with_any_fault(messages, tmp_path, monkeypatch, fault):
    faulty, seconds, change = FAULTS[fault]
    start = messages[0][1] + 2_600 * MILLISECOND
    changed = [
        (topic, t, change(t, data) if topic == faulty and 0 <= t - start < seconds * 1e9 else data)
        for topic, t, data in messages
    ]
    types = topic_types(CONFIG) | {FORCES: JOINT_STATE}
    path = write_bag(tmp_path / "bag", "mcap", types, [m for m in changed if m[2]], 10**8)
    assert both_ways(path, CONFIG, monkeypatch) > (0.8 if fault == "none" else 0.3)


def test_a_real_log_with_a_topic_for_each_foot(data, monkeypatch):
    folder = data / "walks/icub_walk"
    assert both_ways(folder / "bag", load_config(folder / "config.yaml"), monkeypatch) > 0.9
