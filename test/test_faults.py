"""Streams that the estimator rides through. Each fault is made from a clean walk."""

from dataclasses import replace
from functools import cache

import logs
import numpy as np
import pytest
import simulated

from inekf_ros.core.layout import VELOCITY
from inekf_ros.offline.evaluation import evaluate

MS, NAN = 1_000_000, float("nan")
IMU, JOINTS, CONTACTS = "queue_imu", "add_joints", "add_contacts"
LOSSLESS, SLOW_JOINTS, IMU_GAP = 0.02, 0.08, 0.15  # m that the ATE may grow
FAULTS = {}


def fault(allowance, *codes):
    """Register a function from the log to the calls that the estimator gets."""
    return lambda make: FAULTS.setdefault(make.__name__, (make, allowance, set(codes)))[0]


def rewritten(log, method, change):
    """``change(row, *arguments)`` lists the argument tuples that stand in for one call."""
    rows = iter(range(len(log.t)))
    for name, arguments in log.calls():
        for new in change(next(rows), *arguments) if name == method else [arguments]:
            yield name, new


def delayed(calls, delay):
    """In the order of arrival, given each call's delay."""
    return sorted(calls, key=lambda call: (call[1][0] + delay(*call), call[0] == IMU))


def without(log, methods, start, length):
    begin = log.stamp_ns[0] + int(start * 1e9)
    return [c for c in log.calls() if c[0] not in methods or not 0 < c[1][0] - begin < length * 1e9]


def picked(places, stamp, names, positions, *_):
    return stamp, [names[k] for k in places], [positions[k] for k in places]


@fault(LOSSLESS)
def joints_in_changing_order(log):
    rng = np.random.default_rng(0)
    return rewritten(log, JOINTS, lambda _, *a: [picked(rng.permutation(12), *a)])


@fault(LOSSLESS)
def joints_split_and_stamped_apart(log):
    def split(_, stamp, *rest):
        parts = (range(0, 12, 3), range(1, 12, 3), range(2, 12, 3))
        return [picked(part, stamp + 50_000 * k, *rest) for k, part in enumerate(parts)]

    return delayed(rewritten(log, JOINTS, split), lambda *_: 0)


@fault(LOSSLESS)
def half_of_the_joints_late(log):
    halves = rewritten(log, JOINTS, lambda _, *a: [picked(range(k, 12, 2), *a) for k in (0, 1)])
    return delayed(halves, lambda n, a: 8 * MS * (n == JOINTS and log.joint_names[0] in a[1]))


@fault(LOSSLESS)
def extra_joints_and_nan_rates(log):
    def widen(_, stamp, names, positions, *rest):
        return [(stamp, ("arm", *names), [NAN, *positions], [NAN] * 13, [NAN] * 13)]

    return rewritten(log, JOINTS, widen)


@fault(SLOW_JOINTS)
def joints_at_70_hz(log):
    stamps = np.arange(log.stamp_ns[0], log.stamp_ns[-1], 14_285_714)
    t = (stamps - log.stamp_ns[0]) * 1e-9
    positions = np.column_stack([np.interp(t, log.t, q) for q in log.positions.T])
    slow = [
        (JOINTS, (s, log.joint_names, q)) for s, q in zip(stamps.tolist(), positions, strict=True)
    ]
    return delayed([c for c in log.calls() if c[0] != JOINTS] + slow, lambda *_: 0)


@fault(LOSSLESS)
def joints_faster_than_the_imu(log):
    def halve(row, stamp, *_):
        pair = slice(max(row - 1, 0), row + 1)
        return [(stamp, log.gyroscope[pair].mean(0), log.accelerometer[pair].mean(0))] * (row % 2)

    return rewritten(log, IMU, halve)


@fault(LOSSLESS)
def bursts(log):
    period = {IMU: 30 * MS, JOINTS: 47 * MS, CONTACTS: 21 * MS}
    return delayed(log.calls(), lambda name, arguments: -arguments[0] % period[name])


def stamped_on_receipt(log, methods, period=16 * MS):
    """As behind a USB serial adapter, whose timer hands over what has gathered."""
    rng, first = np.random.default_rng(0), int(log.stamp_ns[0])
    latency = rng.integers(0, MS // 2, len(log.t)).tolist()

    def received(stamp):
        burst, within = divmod(stamp - first, period)
        return first + (burst + 1) * period - 2 * MS + latency[burst] + within // 50

    calls = [(m, (received(a[0]), *a[1:]) if m in methods else a) for m, a in log.calls()]
    return delayed(calls, lambda *_: 0)


@fault(LOSSLESS)
def imu_stamped_in_bursts(log):
    return stamped_on_receipt(log, [IMU])


@fault(LOSSLESS)
def all_stamped_in_bursts(log):
    return stamped_on_receipt(log, [IMU, JOINTS, CONTACTS])


@fault(LOSSLESS)
def everything_twice(log):
    return [call for call in log.calls() for _ in range(2)]


@fault(SLOW_JOINTS)
def joint_values_held(log):
    return replace(log, positions=log.positions[np.arange(len(log.t)) // 5 * 5]).calls()


@fault(LOSSLESS)
def legs_20_ms_behind(log):
    return delayed(log.calls(), lambda name, _: 20 * MS * (name != IMU))


@fault(LOSSLESS)
def imu_20_ms_behind(log):
    return delayed(log.calls(), lambda name, _: 20 * MS * (name == IMU))


@fault(LOSSLESS)
def wild_stamps(log):
    shifts = {0: 3600e9, 2000: 3600e9, 2500: -3600e9, 3000: 0.4e9, 3500: -0.1e9, 3700: -1.7e18}
    for k, (name, (stamp, *rest)) in enumerate(log.calls()):
        yield name, (stamp + int(shifts.get(k // 3 - 100 * (k % 3 == 1), 0)), *rest)


@fault(LOSSLESS, "imu-values")
def impossible_imu_values(log):
    gyroscope, accelerometer = log.gyroscope.copy(), log.accelerometer.copy()
    gyroscope[[0, 2000, 2300, 2600, 2900], [0, 1, 2, 2, 0]] = NAN, NAN, np.inf, 30.0, 1e300
    accelerometer[[3200, 3500, 3800], [0, 1, 2]] = -np.inf, 1e6, 300.0
    gyroscope[4000:4005] = accelerometer[4000:4005] = NAN
    return replace(log, gyroscope=gyroscope, accelerometer=accelerometer).calls()


@fault(IMU_GAP, "imu-values")
def imu_all_zero_at_first_and_for_a_while(log):
    sent = ((log.t > 0.25) & (np.abs(log.t - 6.0) > 0.075))[:, None]
    return replace(
        log, gyroscope=log.gyroscope * sent, accelerometer=log.accelerometer * sent
    ).calls()


@fault(LOSSLESS, "imu-values")
def imu_at_full_scale_twice_running(log):
    gyroscope, accelerometer = log.gyroscope.copy(), log.accelerometer.copy()
    gyroscope[3000:3002], accelerometer[3000:3002] = 34.9, 156.0
    accelerometer[4000, 0] += 90.0
    return replace(log, gyroscope=gyroscope, accelerometer=accelerometer).calls()


@fault(IMU_GAP)
def imu_values_held_and_once_frozen(log):
    rows = np.arange(len(log.t)) // 4 * 4
    rows[3000:3075] = 3000
    return replace(
        log, gyroscope=log.gyroscope[rows], accelerometer=log.accelerometer[rows]
    ).calls()


@fault(LOSSLESS, "joint-spike")
def encoder_spikes(log):
    positions = log.positions.copy()
    positions[np.arange(12) * 211 + 1700, np.arange(12)] += 1.5
    positions[4400:4410, 3] = NAN
    return replace(log, positions=positions).calls()


@fault(IMU_GAP, "imu-saturated")
def saturated_imu(log):
    limit = max(np.percentile(log.accelerometer[:, 2], 97), 12.0)
    impacts = log.accelerometer.copy()
    impacts[1500::100, 2] += 30.0
    impacts[1501::100, 2] -= 15.0
    impacts[1502::100, 2] -= 15.0
    return replace(log, accelerometer=impacts.clip(-limit, limit)).calls()


@fault(IMU_GAP)
def no_imu_for_a_while(log):
    return without(log, [IMU], 6.0, 0.15)


@fault(IMU_GAP)
def nothing_for_a_while(log):
    return without(log, [IMU, JOINTS, CONTACTS], 6.0, 0.15)


@fault(SLOW_JOINTS)
def no_joints_for_a_while(log):
    return without(log, [JOINTS], 6.0, 0.6)


@fault(SLOW_JOINTS)
def no_contacts_for_a_while(log):
    return without(log, [CONTACTS], 6.0, 0.6)


@fault(SLOW_JOINTS)
def no_legs_for_a_while(log):
    return without(log, [JOINTS, CONTACTS], 6.0, 0.6)


@cache
def clean(source):
    log = logs.recorded("go2_flat")[:10_000] if source == "go2_flat" else simulated.walk("go2")
    return log, log.errors().ate_m


@pytest.mark.parametrize("source", ["simulated", "go2_flat"])
@pytest.mark.parametrize("name", FAULTS)
def test_it_rides_through(name, source, request):
    if source != "simulated":
        request.getfixturevalue("data")
    (make, allowance, codes), (log, clean_ate) = FAULTS[name], clean(source)
    estimates, estimator = log.run(make(log))
    assert logs.is_finite(estimates)
    assert (np.diff(estimates.stamp_ns) > 0).all()
    assert not estimates.segment.any()
    assert {finding.code for finding in estimator.findings} == codes
    assert log.errors(estimates).ate_m < clean_ate + allowance
    steps = [np.diff(p.position, axis=0) for p in (estimates, log.truth.at(estimates.stamp_ns))]
    assert np.abs(np.subtract(*np.linalg.norm(steps, axis=2))).max() < 0.05


@pytest.mark.parametrize("make", [legs_20_ms_behind, bursts])
def test_lateness_leaves_no_trace_and_every_sample_is_answered(make):
    log, _ = clean("simulated")
    (on_time, first), (late, second) = log.run(), log.run(make(log))
    np.testing.assert_array_equal(late.stamp_ns, on_time.stamp_ns)
    np.testing.assert_allclose(late.position, on_time.position, atol=0.002)
    assert on_time.ages.max() == 0.0 and 0.018 <= late.ages.max() < 0.05
    assert second.health()["joints_dropped"] == first.health()["joints_dropped"] == 0


@pytest.mark.parametrize("make", [no_imu_for_a_while, no_legs_for_a_while])
def test_the_covariance_grows_to_match_an_outage(make):
    # Without the systematic errors, which no outage changes, and which would hide its share.
    log = clean("simulated")[0].configured(simulated.CALIBRATED | {"ground.model": "none"})
    (usual, _), (estimates, _) = log.run(), log.run(make(log))
    assert np.trace(estimates.pose_covariance[-1]) > np.trace(usual.pose_covariance[-1])
    errors = estimates.position[-1] - usual.position[-1]
    assert (np.abs(errors) < 3 * np.sqrt(np.diag(estimates.pose_covariance[-1])[:3])).all()
    assert (
        estimates.twist_covariance[2900:3200, 0, 0].max()
        > 2 * usual.twist_covariance[2900:3200, 0, 0].max()
    )


@pytest.mark.parametrize(("silent", "seconds"), [([IMU, JOINTS, CONTACTS], 3.0), ([IMU], 2.0)])
def test_after_a_long_outage_odom_goes_on_from_where_it_was(silent, seconds):
    log, _ = clean("simulated")
    estimates, estimator = log.run(without(log, silent, 5.0, seconds))
    after = np.argmax(np.diff(estimates.stamp_ns)) + 1
    assert np.linalg.norm(estimates.position[after] - estimates.position[after - 1]) < 0.05
    assert estimates.pose_covariance[after, 0, 0] > 1.0
    assert evaluate(logs.trajectory(estimates)[after:], log.truth).ate_m < 0.03
    assert [finding.code for finding in estimator.findings] == ["imu-gap"]


def test_time_that_jumps_back_starts_a_new_segment_with_one_message():
    log, clean_ate = clean("simulated")
    estimates, estimator = log.run([*log.calls()] * 3)
    assert [finding.code for finding in estimator.findings] == ["time-jump"]
    for segment in range(3):
        poses = logs.trajectory(estimates)[estimates.segment == segment]
        assert len(poses) > len(log.t) - 250
        assert evaluate(poses, log.truth).ate_m < clean_ate + 0.005


def test_a_filter_that_is_sure_of_a_wrong_speed_recovers():
    log, _ = clean("simulated")
    _, estimator = log[:3000].run()
    estimator._memory.state.values[VELOCITY : VELOCITY + 3] += [1.0, -1.0, 0.5]
    estimates, _ = log[3000:].run(estimator=estimator)
    usual, _ = log.run()
    np.testing.assert_allclose(estimates.velocity[750:], usual.velocity[-2250:], atol=0.05)


def test_an_accelerometer_bias_that_jumps_is_learnt_and_locks_no_foot_out():
    log, _ = clean("simulated")
    shifted = replace(log, accelerometer=log.accelerometer + np.outer(log.t > 5, [0.1, -0.1, 0.15]))
    estimates, _ = shifted.run()
    assert shifted.errors(estimates).ate_m < 0.05
    learnt = estimates.accelerometer_bias[-1, 2] - estimates.accelerometer_bias[2000, 2]
    assert learnt == pytest.approx(0.15, abs=0.03)
