"""Each mistake gets one finding with its code; a clean walk gets none."""

from dataclasses import replace

import logs
import numpy as np
import pytest
import simulated
from simulated import Gait

DEGREE = np.pi / 180
THRESHOLDS = {"contacts.make": 25.0, "contacts.break": 15.0}


def one_sensor_dead(log):
    return replace(log.configured(THRESHOLDS), signals=log.signals * [1, 0, 1, 1])


def forces_die(log):
    return replace(log.configured(THRESHOLDS), signals=log.signals * (log.t < 5)[:, None])


def joint_dies(log):
    positions = log.positions.copy()
    positions[3000:, log.joint_names.index("FL_hip_joint")] = np.nan
    return replace(log, positions=positions)


def joint_renamed(log):
    return replace(log, joint_names=("FL_hip", *log.joint_names[1:]))


MISTAKES = [
    ("acceleration-in-g", "m/s²", lambda log: replace(log, accelerometer=log.accelerometer / 9.81)),
    ("no-gravity", "raw", lambda log: replace(log, accelerometer=log.accelerometer * 0.01)),
    ("degrees", "joint", lambda log: replace(log, positions=log.positions / DEGREE)),
    ("degrees", "gyroscope", lambda log: replace(log, gyroscope=log.gyroscope / DEGREE)),
    ("imu-upside-down", "imu.rpy", lambda log: log.configured({"imu.rpy": [3.14159, 0, 0]})),
    ("no-contact", "between 0 and 0", lambda log: replace(log, signals=0 * log.signals)),
    ("no-contact", "make 25", lambda g: replace(g.configured(THRESHOLDS), signals=g.signals / 20)),
    ("no-contact", "make 25", lambda g: replace(g.configured(THRESHOLDS), signals=g.signals + 99)),
    ("no-contact", "of FR_foot, seen", one_sensor_dead),
    ("no-contact", "effort", lambda g: replace(logs.from_effort(g), efforts=np.nan * g.efforts)),
    ("no-contact", "make 25", forces_die),
    ("no-contact", "not a number", lambda log: replace(log, signals=np.nan * log.signals)),
    ("missing-joint", "for FL_hip_joint, so", joint_dies),
    ("missing-joint", "Did you mean 'FL_hip'", joint_renamed),
    ("joint-count", "11 values for 12", lambda log: replace(log, positions=log.positions[:, 1:])),
    ("contact-count", "3 values for 4", lambda log: replace(log, signals=log.signals[:, 1:])),
]


@pytest.mark.parametrize(("code", "words", "corrupt"), MISTAKES, ids=[m[0] for m in MISTAKES])
@pytest.mark.parametrize("source", ["simulated", "go2_flat"])
def test_a_mistake_is_named_once_and_alone(code, words, corrupt, source, request):
    if source == "simulated":
        log = simulated.walk("go2")
    else:
        request.getfixturevalue("data")
        log = logs.with_found_thresholds(logs.recorded("go2_flat")[:6000])
    estimates, estimator = corrupt(log).run()
    assert [finding.code for finding in estimator.findings] == [code]
    assert words in estimator.findings[0].message
    assert logs.is_finite(estimates)


def test_an_imu_that_is_turned_by_a_right_angle_is_named(data):
    log = logs.recorded("go1_loop").configured({"imu.rpy": [0, 0, 1.5708]})
    assert [finding.code for finding in log.run()[1].findings] == ["legs-disagree"]


def test_degrees_are_noticed_in_a_robot_that_only_sways():
    log = simulated.walk("go2", gait=Gait(start=np.inf, sway=0.1))
    _, estimator = replace(log, gyroscope=log.gyroscope / DEGREE).run()
    assert [finding.code for finding in estimator.findings] == ["degrees"]


def test_joints_later_than_the_filter_waits_are_named():
    log = simulated.walk("go2")
    calls = sorted(log.calls(), key=lambda c: c[1][0] + 3e8 * (c[0] == "add_joints"))
    assert "late-joints" in [finding.code for finding in log.run(calls)[1].findings]


def test_health_carries_the_rates_and_counts():
    log = simulated.walk("go2")
    calls = [c for k, c in enumerate(log.calls()) if c[0] != "add_contacts" or k % 15 == 0]
    calls = [c for c in calls if c[0] != "queue_imu" or not 0 < c[1][0] - log.stamp_ns[999] < 1e8]
    health = log.run([*calls, calls[-1]])[1].health()
    assert health["joint_rate_hz"] == pytest.approx(500, rel=0.01)
    assert health["contact_rate_hz"] == pytest.approx(100, rel=0.01)
    assert health["imu_longest_gap_s"] == pytest.approx(0.1)
    assert (health["imu_gaps"], health["imu_repeated"], health["imu_dropped"]) == (1, 1, 1)


def test_scale_keys_correct_an_imu_that_reads_degrees_and_g():
    log = simulated.walk("go2")
    wrong = replace(log, gyroscope=log.gyroscope / DEGREE, accelerometer=log.accelerometer / 9.81)
    scales = {"imu.gyroscope_scale": DEGREE, "imu.accelerometer_scale": 9.81}
    estimates, estimator = wrong.configured(scales).run()
    np.testing.assert_allclose(estimates.position, log.run()[0].position, atol=1e-6)
    assert not estimator.findings
