"""The first estimate needs no pose from the user, and the Python API around it."""

import numpy as np
import pytest
import simulated
from scipy.spatial.transform import Rotation
from simulated import Gait

from inekf_ros import Estimator, InekfError, load_config

STARTS = {
    "still": ("go2", Gait()),
    "tilted": ("go2", Gait(tilt=(0.25, -0.2))),
    "in mid-stride": ("go2", Gait(start=-2.1)),
    "dropped": ("go2", Gait(drop=0.1)),
    "biped dropped": ("cassie", Gait(drop=0.1)),
    "biped in mid-stride": ("cassie", Gait(start=-2.1)),
}


def tilt_between(quat_xyzw, true_quat_xyzw):
    up, true_up = (
        Rotation.from_quat(q).inv().apply([0, 0, 1]) for q in (quat_xyzw, true_quat_xyzw)
    )
    return np.degrees(np.linalg.norm(np.cross(up, true_up), axis=-1))


@pytest.mark.parametrize("start", STARTS)
def test_the_first_estimate_is_early_and_right(start):
    preset, gait = STARTS[start]
    log = simulated.walk(preset, duration=4.0, gait=gait)
    estimates, estimator = log.run()
    first = np.searchsorted(log.stamp_ns, estimates.stamp_ns[0])
    assert log.t[first] < 0.5
    np.testing.assert_array_equal(estimates.stamp_ns, log.stamp_ns[first:])
    np.testing.assert_allclose(
        estimates.position[0], [0, 0, log.truth.position[first, 2]], atol=0.006
    )
    assert Rotation.from_quat(estimates.quat_xyzw[0]).as_euler("ZYX")[0] == pytest.approx(
        0, abs=1e-9
    )
    assert tilt_between(estimates.quat_xyzw, log.truth.quat_xyzw[first:]).max() < 2.0
    assert log.errors(estimates).ate_m < 0.01
    assert not estimator.findings


def test_a_start_in_a_long_fall_is_upright_and_says_that_it_is_unsure():
    log = simulated.walk("go2", duration=4.0, gait=Gait(drop=1.0, start=2.0))
    estimates, _ = log.run()
    assert estimates.twist_covariance[0, 2, 2] > 0.5
    assert tilt_between(estimates.quat_xyzw[0], log.truth.quat_xyzw[150]) < 2.0
    assert log.errors(estimates).ate_m < 0.02


def one_at_a_time(estimator, log):
    for row, stamp_ns in enumerate(log.stamp_ns):
        estimator.add_contacts(stamp_ns, log.signals[row, ::-1], log.config.robot.feet[::-1])
        estimator.add_joints(
            stamp_ns, list(log.joint_names), log.positions[row], (), log.efforts[row]
        )
        yield estimator.add_imu(stamp_ns, log.gyroscope[row], tuple(log.accelerometer[row]))


def test_one_sample_at_a_time_gives_what_a_batch_gives():
    log = simulated.walk("go2", duration=4.0)
    batch, _ = log.run()
    answers = list(one_at_a_time(Estimator(log.config), log))
    estimates = answers[-len(batch) :]
    assert not any(answers[: -len(batch)])
    for name in ("stamp_ns", "position", "pose_covariance", "twist_covariance", "contacts"):
        np.testing.assert_array_equal([getattr(e, name) for e in estimates], getattr(batch, name))


def test_reset_starts_a_new_odom():
    log = simulated.walk("go2", duration=4.0)
    estimator = Estimator(log.config)
    before = list(one_at_a_time(estimator, log[:1700]))[-1]
    estimator.reset()
    after = next(filter(None, one_at_a_time(estimator, log[1700:])))
    assert (before.segment, after.segment) == (0, 1)
    assert before.position[0] > 0.2
    np.testing.assert_allclose(after.position[:2], 0, atol=1e-9)


def test_with_no_feet_and_no_urdf_an_imu_on_a_desk_keeps_its_attitude():
    rng, estimator = np.random.default_rng(0), Estimator(load_config({"robot.base_frame": "imu"}))
    R = Rotation.from_euler("xy", [0.3, -0.2])
    gyroscope = rng.normal([0.004, -0.003, 0.005], 0.002, (6000, 3))
    accelerometer = rng.normal(R.inv().apply([0, 0, 9.81]), 0.02, (6000, 3))
    for row in range(6000):
        estimate = estimator.add_imu(row * 10_000_000, gyroscope[row], accelerometer[row])
    assert np.degrees((R.inv() * Rotation.from_quat(estimate.quat_xyzw)).magnitude()) < 0.5
    assert np.linalg.norm(estimate.position) < 0.1


def test_joints_that_never_come_are_named():
    log = simulated.walk("go2", duration=4.0)
    estimator = Estimator(log.config)
    answers = list(map(estimator.add_imu, log.stamp_ns, log.gyroscope, log.accelerometer))
    assert not any(answers)
    assert [finding.code for finding in estimator.findings] == ["missing-joint"]


@pytest.mark.parametrize(
    "call",
    [
        lambda estimator: estimator.add_imu(1.5, (0, 0, 0), (0, 0, 9.8)),
        lambda estimator: estimator.add_imu(1, (0, 0), (0, 0, 0, 9.8)),
        lambda estimator: estimator.add_joints(1, ["FL_hip_joint"], ["0.1"]),
        lambda estimator: estimator.add_contacts(None, [1, 1, 1, 1]),
    ],
)
def test_arguments_of_the_wrong_kind_get_a_clear_error(call):
    with pytest.raises(InekfError, match="integer nanoseconds"):
        call(Estimator(load_config("go2")))


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"robot.feet": ["FL_fot"]}, "robot.feet.*Did you mean 'FL_foot'"),
        ({"imu.frame": "imu_link"}, "imu.frame"),
        ({"contacts.source": "spring"}, "contacts.springs"),
        ({"robot.fallback_urdf": None}, "no URDF"),
    ],
)
def test_a_config_that_does_not_fit_the_robot_is_refused(keys, words):
    with pytest.raises(InekfError, match=words):
        Estimator(load_config("go2", keys))
