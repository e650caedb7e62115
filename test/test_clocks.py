"""Synchronisation to the IMU's time base, on streams whose true times are known."""

import numpy as np
import pytest
from vendor_types import Listener, header

from inekf_ros.messages.clocks import SimulatedClock

S, MS = 10**9, 10**6
T, WALL = 1_700_000_000 * S, 1_800_000_000 * S
TRUE = T + np.arange(400) * 5 * MS
ARRIVAL = TRUE - T + WALL
NO_CONTACTS = {"contacts.topics": ["joint_states"], "contacts.field": "position"}


def play(imu=TRUE, joints=TRUE, imu_arrival=ARRIVAL, joints_arrival=ARRIVAL, clock=int):
    """The stamps that the estimator gets for the IMU and for the joints, and the findings."""
    listener = Listener({"joint_states": "sensor_msgs/msg/JointState"}, NO_CONTACTS, clock)
    events = [(a, 1, s) for a, s in zip(imu_arrival.tolist(), imu.tolist(), strict=True)]
    events += [(a, 0, s) for a, s in zip(joints_arrival.tolist(), joints.tolist(), strict=True)]
    for arrival, is_imu, stamp in sorted(events, key=lambda event: event[:2]):
        values = {"header": header(stamp), "name": ["left", "right"], "position": [0, 0]}
        listener.send("imu" if is_imu else "joint_states", arrival, **values)
    stamps = ([sample[0] for sample in samples] for samples in (listener.imu, listener.joints))
    return *map(np.array, stamps), listener.codes


def changed(values, where, by):
    values = values.copy()
    values[where] += by
    return values


LOOPED, PAUSED = changed(TRUE, slice(200, None), -30 * S), changed(ARRIVAL, slice(200, None), 9 * S)
UNTOUCHED = {
    "clean": {},
    "late": {"joints_arrival": ARRIVAL + 20 * MS},
    "bursts": {"joints_arrival": WALL - (WALL - ARRIVAL) // (170 * MS) * 170 * MS},
    "IMU in bursts": {"imu_arrival": -(-ARRIVAL // (80 * MS)) * 80 * MS},
    "wild joint stamp": {"joints": changed(TRUE, 99, 3600 * S)},
    "wild IMU stamp": {"imu": changed(TRUE, 99, 3600 * S)},
    "loop": {"imu": LOOPED, "joints": LOOPED, "joints_arrival": ARRIVAL + 20 * MS},
    "pause": {"imu_arrival": PAUSED, "joints_arrival": PAUSED - MS},
    "played fast": {"imu_arrival": ARRIVAL // 50, "joints_arrival": ARRIVAL // 50 + MS},
}


@pytest.mark.parametrize("case", UNTOUCHED)
def test_stamps_on_the_same_clock_are_unchanged(case):
    streams = {"imu": TRUE, "joints": TRUE} | UNTOUCHED[case]
    imu, joints, codes = play(**streams)
    assert (imu.tolist(), codes) == (streams["imu"].tolist(), [])
    assert len(joints) > 360
    assert joints.tolist() == streams["joints"][: len(joints)].tolist()


@pytest.mark.parametrize("offset", [-T + S, -300 * MS, 300 * MS, 3600 * S])
def test_a_topic_on_another_clock_is_shifted_from_its_first_message(offset):
    jitter = np.random.default_rng(0).integers(-2 * MS, 2 * MS, len(TRUE))
    _, joints, codes = play(joints=TRUE + offset, joints_arrival=ARRIVAL + jitter)
    errors = np.abs(joints - TRUE[: len(joints)])
    assert codes == ["clock-offset"]
    assert errors.max() < 3 * MS
    assert errors[120:].max() < 0.5 * MS


@pytest.mark.parametrize("speed", [0.1, 1, 10])
def test_messages_without_stamps_fall_between_the_imu_samples_at_any_speed(speed):
    arrival = WALL + ((TRUE - T) / speed).astype(int)
    early = arrival - int(2 * MS / speed)
    _, joints, codes = play(joints=0 * TRUE, imu_arrival=arrival, joints_arrival=early)
    assert np.abs(joints - (TRUE - 2 * MS))[1:].max() < 1000
    assert codes == ["zero-stamps"]


def test_messages_without_stamps_keep_their_rate_while_the_imu_arrives_in_bursts():
    _, joints, _ = play(joints=0 * TRUE, imu_arrival=-(-ARRIVAL // (40 * MS)) * 40 * MS)
    assert np.abs(joints - TRUE)[100:].mean() < 2 * MS


def test_a_lag_that_may_be_latency_is_reported_but_not_removed():
    slow = np.arange(400) * 5 * MS
    arrival = ARRIVAL + slow
    _, joints, codes = play(TRUE + slow, TRUE + slow - 60 * MS, arrival, arrival)
    assert (joints.tolist(), codes) == ((TRUE + slow - 60 * MS).tolist(), ["clock-offset"])


def test_zero_stamps_everywhere_become_arrival_times():
    imu, joints, codes = play(imu=0 * TRUE, joints=0 * TRUE)
    assert imu.tolist() == joints[1:].tolist() == ARRIVAL[1:].tolist()
    assert codes == ["zero-stamps"]


def test_a_simulation_that_starts_at_zero_and_a_single_zero_stamp():
    imu, _, codes = play(imu=changed(TRUE - T, 50, T - TRUE[50]), joints=TRUE - T)
    assert (imu.tolist(), codes) == ((TRUE - T)[1:].tolist(), [])


def test_a_slow_simulated_clock_is_extrapolated_between_its_messages():
    clock = SimulatedClock()
    clock.set(7 * S, WALL)
    assert clock(WALL) == 0
    clock.set(7 * S + 100 * MS, WALL + 200 * MS)  # half speed
    assert clock(WALL + 240 * MS) == 7 * S + 120 * MS
    assert clock(WALL + 9 * S) == 7 * S + 200 * MS  # paused


def play_ticks(ticks, arrivals):
    keys = {"joints.topic": "imu", "contacts.topics": ["imu"], "robot.feet": list("abcd")}
    listener = Listener({"imu": "unitree_go/msg/LowState"}, keys)
    for tick, arrival in zip(ticks.tolist(), arrivals.tolist(), strict=True):
        listener.send("imu", arrival, tick=tick % 2**32)
    return np.array([sample[0] for sample in listener.imu]), listener


TICKS = (TRUE - T) // MS + 2**32 - 500


def test_a_wrapping_tick_gives_the_intervals_and_arrival_only_the_origin():
    arrivals = np.sort(ARRIVAL + np.random.default_rng(0).integers(0, 8 * MS, len(TRUE)))
    stamps, listener = play_ticks(TICKS, arrivals)
    assert (stamps - arrivals[0]).tolist() == (TRUE - T).tolist()
    assert not listener.codes


@pytest.mark.parametrize("by", [3_600_000, -3_600_000])
def test_one_outlier_tick_is_dropped(by):
    stamps, listener = play_ticks(changed(TICKS, 70, by), ARRIVAL)
    assert (stamps.tolist(), listener.resets) == (np.delete(ARRIVAL, 70).tolist(), 0)


def test_a_tick_that_restarts_resets_the_estimate_once():
    stamps, listener = play_ticks(changed(TICKS, slice(70, None), -60_000), ARRIVAL)
    assert stamps.tolist() == np.delete(ARRIVAL, 70).tolist()
    assert (listener.resets, listener.codes) == (1, ["time-jump"])


def test_a_tick_that_is_always_zero_falls_back_to_arrival_times():
    stamps, listener = play_ticks(0 * TICKS, ARRIVAL)
    assert (stamps.tolist(), listener.codes) == (ARRIVAL[1:].tolist(), ["zero-stamps"])


def test_a_tick_follows_a_drifting_clock():
    seconds = np.arange(0, 1000, 0.5)
    arrivals = WALL + (seconds * 1.0001 * S).astype(int)
    stamps, _ = play_ticks((seconds * 1000).astype(int) + 1, arrivals)
    assert np.abs(stamps - arrivals).max() < 11 * MS
