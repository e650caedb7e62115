"""The rule of docs/safety.md: within the covariance, or with a status that says otherwise."""

from dataclasses import replace

import logs
import numpy as np
import pytest
import safety
from safety import CONTACTS, IMU, JOINTS, changed, held
from scipy.spatial.transform import Rotation

from inekf_ros import Estimator, load_config
from inekf_ros.estimator.buffered import BufferedEstimator
from inekf_ros.monitor.status import AIRBORNE, DEGRADED, LOST, TRACKING, UNSUPPORTED

MS = 1_000_000


@pytest.fixture
def flat(data):
    return logs.recorded("go2_flat")[:8000]


def times(log, estimates):
    return (estimates.stamp_ns - log.stamp_ns[0]) * 1e-9


def codes(estimator):
    return [finding.code for finding in estimator.findings]


@pytest.mark.parametrize("fault", safety.FAULTS)
def test_no_random_fault_leaves_the_estimate_silently_wrong(fault):
    for seed in range(3):
        trial = safety.trial(fault, seed)
        assert not trial.silently_wrong and trial.recovers, trial


@pytest.mark.parametrize("name", safety.WALKS)
def test_a_sound_simulated_walk_is_tracking_and_within_its_covariance(name):
    outcome = safety.outcome(safety.walk(name))
    assert outcome.is_trusted.all() and not outcome.codes
    assert outcome.sigmas.max() < safety.SIGMAS


@pytest.mark.parametrize(
    "name", ["cheetah_concrete", "go1_mocap", "icub_sway", "icub_walk", "t1/04", "t1/13"]
)
def test_a_sound_real_log_is_tracking(name, data):
    estimates, estimator = logs.recorded(name).run()
    assert np.mean(estimates.status_codes == TRACKING) > 0.99
    assert not estimator.findings and DEGRADED not in estimates.status_codes


def test_the_status_is_a_string():
    estimator = Estimator(load_config())
    for k in range(100):
        estimate = estimator.add_imu(k * 10 * MS, [0, 0, 0], [0, 0, 9.81])
    assert estimate.status == "unsupported" == str(estimate.status) == f"{estimate.status}"


@pytest.mark.parametrize(("name", "metres"), [("go2_fall", 0.15), ("go2_drop", 0.05)])
def test_real_impacts_are_integrated(name, metres, data):
    log = logs.recorded(name)
    estimates, estimator = log.run()
    assert log.errors(estimates).drift_m < metres
    assert not estimator.findings and estimates.status_codes[-1] == TRACKING
    assert (UNSUPPORTED if name == "go2_fall" else AIRBORNE) in estimates.status_codes


def test_a_robot_that_lies_on_its_side_is_unsupported(data):
    log = logs.recorded("go2_fall")
    estimates, _ = log.run()
    up = Rotation.from_quat(log.truth.at(estimates.stamp_ns).quat_xyzw).as_matrix()[:, 2, 2]
    assert np.mean(up < 0.3) > 0.2
    assert np.mean(estimates.status_codes[up < 0.3] == UNSUPPORTED) > 0.95
    at_rest = np.searchsorted(times(log, estimates), 7.05)  # 0.4 s after the last impact
    assert np.linalg.norm(estimates.velocity[at_rest]) < 0.03


def test_a_filter_that_is_far_off_is_lost_and_converges_anew():
    log = safety.walk("trot")
    during = (log.t > 4.0) & (log.t < 5.0)
    estimates, _ = log.run(changed(log, during, gyroscope=lambda g: g + np.array([0, 0.8, 0])))
    assert LOST in estimates.status_codes and not estimates.segment.any()
    outcome = safety.outcome(
        log, changed(log, during, gyroscope=lambda g: g + np.array([0, 0.8, 0]))
    )
    assert outcome.tilt_deg.max() > 15 and outcome.tilt_deg[-1] < 2 and outcome.is_trusted[-1]


def test_a_real_robot_does_not_hide_a_growing_tilt_in_its_accelerometers_bias(data):
    log = logs.recorded("go1_mocap")
    outcome = safety.outcome(
        log, changed(log, log.t > 8, gyroscope=lambda g: g - np.array([0.05, 0, 0]))
    )
    assert outcome.tilt_deg.max() < 15 and not outcome.is_trusted[outcome.t < 11].all()
    assert outcome.codes == ["gyroscope-bias"]


def test_a_carried_robot_follows_its_imu(data):
    log = logs.recorded("go2_carried")
    estimates, estimator = log.run()
    t = times(log, estimates)
    assert (estimates.status_codes[(t > 5.6) & (t < 14.8)] == UNSUPPORTED).all()
    assert estimates.status_codes[-1] == TRACKING and not estimator.findings
    assert log.errors(estimates).drift_m < 1.5  # of the 4.4 m that it is carried
    assert logs.final_sigmas(log, estimates).max() < 3


def test_the_zero_velocity_update_does_not_stop_a_smooth_vehicle():
    log = safety.walk("trot")[np.zeros(4000, int)].configured({"external_velocity.topic": "v"})
    rng, t = np.random.default_rng(0), np.arange(4000) / 250
    speed = np.clip(0.5 * (t - 3.0), 0.0, 1.5)
    force = np.outer(np.gradient(speed, t), [1, 0, 0]) + np.array([0, 0, 9.81])
    log = replace(
        log,
        stamp_ns=log.stamp_ns + 4 * MS * np.arange(4000),
        gyroscope=rng.normal(0.0, 0.002, (4000, 3)),
        accelerometer=rng.normal(force, 0.02),
        signals=0 * log.signals,
    ).configured({"contacts.make": 25.0, "contacts.break": 15.0})
    rows = range(0, 4000, 250)
    fixes = [("add_external_velocity", (log.stamp_ns[k], [speed[k], 0, 0], 0.01)) for k in rows]
    estimates, estimator = log.run(sorted([*log.calls(), *fixes], key=lambda call: call[1][0]))
    assert estimates.velocity[-1500:, 0] == pytest.approx(1.5, abs=0.1)
    assert estimator.health()["external_velocity_rejected"] == 0
    assert estimates.status_codes[-1] == UNSUPPORTED


@pytest.mark.parametrize("keys", [{}, logs.NO_THRESHOLDS], ids=["thresholds", "none"])
def test_no_foot_is_planted_while_trotting_in_the_air(keys, flat):
    rng, log = np.random.default_rng(0), flat.configured(keys)[2500:]
    log = replace(
        log,
        gyroscope=rng.normal(0.0, 0.005, log.gyroscope.shape),
        accelerometer=rng.normal([0, 0, 9.81], 0.05, log.gyroscope.shape),
        signals=0 * log.signals,
    )
    estimates, _ = log.run()
    assert not estimates.contacts[500:].any()
    assert (estimates.status_codes[500:] == UNSUPPORTED).all()


@pytest.mark.parametrize("seconds", [0.1, 0.22, 0.6, 1.5])
def test_a_gap_of_all_streams_leaves_little_tilt_at_any_phase(seconds, flat):
    log = flat[:5500]
    for start in 7.0 + 0.11 * np.arange(4):
        outcome = safety.outcome(log[(log.t < start) | (log.t > start + seconds)])
        assert outcome.tilt_deg.max() < 3.0, start
        assert outcome.is_trusted[-1]


STALE = {
    "joints-frozen": lambda log, during: changed(log, during, positions=held()),
    "silent-input": lambda log, during: safety.silent(JOINTS)(log, during, None),
    "imu-frozen": lambda log, during: changed(log, during, gyroscope=held(), accelerometer=held()),
    "imu-frozen axis": lambda log, during: changed(log, during, gyroscope=held(2, 0.0)),
}


@pytest.mark.parametrize("case", STALE)
def test_a_stale_input_is_degraded_and_named_and_grows_the_covariance(case, flat):
    estimator, found = Estimator(flat.config), []
    for method, arguments in STALE[case](flat, (flat.t >= 7.0) & (flat.t < 11.0)):
        if estimate := getattr(estimator, method.replace("queue", "add"))(*arguments):
            found.append(estimate)
    t = (np.array([estimate.stamp_ns for estimate in found]) - flat.stamp_ns[0]) * 1e-9
    during = [found[k] for k in np.flatnonzero((t > 7.1) & (t < 11.0))]
    assert {estimate.status for estimate in during} == {"degraded"}
    assert found[-1].status == "tracking"
    assert during[-1].pose_covariance[0, 0] > 4 * during[0].pose_covariance[0, 0]
    assert codes(estimator) == [case.split()[0]]


@pytest.mark.parametrize("step", [[0.02, 0, 0], [0, -0.05, 0], [0, 0, 0.03]])
def test_a_step_in_the_gyroscopes_bias_is_estimated_and_named(step, flat):
    outcome = safety.outcome(flat, changed(flat, flat.t > 7.0, gyroscope=lambda g: g + step))
    assert outcome.tilt_deg.max() < 3.0 and outcome.is_trusted[-1]
    assert outcome.codes == ["gyroscope-bias"]


@pytest.mark.parametrize("textbook", [False, True])
def test_an_exactly_constant_rate_is_integrated(textbook):
    estimator = Estimator(load_config({"filter.textbook": textbook}))
    for k in range(1200):
        estimate = estimator.add_imu(k * 5 * MS, [0, 0, 0.5 * (k >= 400)], [0, 0, 9.81])
    assert Rotation.from_quat(estimate.quat_xyzw).as_rotvec()[2] == pytest.approx(2.0, abs=0.01)
    assert not estimator.findings


def stretched(log, factor):
    elapsed_ns = (log.stamp_ns - log.stamp_ns[0]) * factor
    return replace(log, stamp_ns=log.stamp_ns[0] + elapsed_ns.astype(np.int64))


def with_gravity_alone(log):
    R = Rotation.from_quat(log.truth.at(log.stamp_ns).quat_xyzw)
    return replace(log, accelerometer=R.inv().apply([0, 0, 9.81]))


def without_centripetal_term(log):
    truth = log.truth.at(log.stamp_ns)
    velocity = np.gradient(truth.position, log.t, axis=0)
    velocity = Rotation.from_quat(truth.quat_xyzw).inv().apply(velocity)
    return replace(log, accelerometer=log.accelerometer - np.cross(log.gyroscope, velocity))


def with_a_flipped_hip(log):
    return replace(log, positions=log.positions * np.r_[-1, np.ones(11)])


@pytest.mark.parametrize(
    ("code", "words", "spoil"),
    [
        ("time-scale", "wall clock", lambda log: stretched(log, 1.1)),
        ("time-scale", "wall clock", lambda log: stretched(log, 2.0)),
        ("accelerometer-model", "gravity alone", with_gravity_alone),
        ("accelerometer-model", "ω × v", without_centripetal_term),
        ("foot-slips", "signs and zeros", with_a_flipped_hip),
    ],
)
def test_a_contradiction_is_named_by_its_likely_cause(code, words, spoil, flat):
    estimates, estimator = spoil(flat).run()
    assert codes(estimator) == [code] and words in estimator.findings[0].message
    assert DEGRADED in estimates.status_codes


@pytest.mark.parametrize("seconds", [0.11, 0.5, 2.0])
def test_odom_carries_on_when_the_clock_is_set_back(seconds):
    log = safety.walk("trot")
    stepped = replace(log, stamp_ns=log.stamp_ns - int(seconds * 1e9) * (log.t > 6.0))
    (usual, _), (estimates, estimator) = log.run(), stepped.run()
    assert not estimates.segment.any() and estimates.stamp_ns[-1] == stepped.stamp_ns[-1]
    np.testing.assert_allclose(estimates.position[-1], usual.position[-1], atol=0.02)
    assert codes(estimator) == ["clock-step"]


def test_a_short_bag_that_loops_starts_anew():
    log = safety.walk("trot")[:400]
    assert log.run([*log.calls()] * 2)[0].segment[-1] == 1


def test_findings_do_not_depend_on_how_often_they_are_read():
    log, read = safety.walk("trot"), []
    calls = safety.silent(IMU, JOINTS, CONTACTS)(log, (log.t > 4.0) & (log.t < 4.5), None)
    for interval in (7, len(calls)):
        estimator = BufferedEstimator(log.config)
        for k, (method, arguments) in enumerate(calls, 1):
            getattr(estimator, method)(*arguments)
            if k % interval == 0:
                estimator.run()
                findings = estimator.findings
        read.append(findings)
    assert read[0] == read[1] and [finding.code for finding in read[0]] == ["imu-gap"]
