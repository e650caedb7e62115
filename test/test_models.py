"""Each addition to the paper's filter, on a simulated walk that has the effect it is there for."""

from dataclasses import replace

import logs
import numpy as np
import pytest
from simulated import Gait, Ground, Sensors, walk

from inekf_ros.config.schema import Mechanisms
from inekf_ros.estimator.buffered import BufferedEstimator

FLAGS = ("contacts.source", "flag")
BRISK = Gait(start=2.0, speed=0.7)


def without(log, mechanism):
    class Without(BufferedEstimator):
        _mechanisms = Mechanisms(**{mechanism: False})

    return log.errors(log.run(estimator=Without(log.config))[0])


def test_a_round_foot_rolls():
    log = walk("go2")
    assert log.errors().drift_percent < 0.5
    assert without(log, "foot_shape").drift_percent > 4


def biased(log):
    """With 0.01 rad/s more of gyroscope bias about the vertical."""
    return replace(log, gyroscope=log.gyroscope + 0.01 * log.accelerometer.mean(axis=0) / 9.81)


@pytest.mark.parametrize("preset", ["cassie", "g1"], ids=["line", "flat"])
def test_a_line_or_a_sole_holds_the_heading(preset, request):
    keys = (
        [("robot.urdf", request.getfixturevalue("data") / "robots/g1.urdf")]
        if preset == "g1"
        else []
    )
    log = biased(walk(preset, *keys, duration=20.0, gait=Gait(start=-2.0, speed=0.3)))
    assert abs(log.errors().yaw_deg) < 0.7 * abs(without(log, "foot_shape").yaw_deg)


def test_a_sole_may_roll_over_heel_and_toe():
    log = walk("cassie", gait=Gait(start=2.0, heel_toe=0.25))
    errors = log.errors()
    assert errors.drift_percent < 1.5
    assert abs(errors.yaw_deg) < 0.5


def test_a_slipping_foot_is_given_little_weight():
    log = walk("go2", ground=Ground(slip=0.04))
    assert log.errors().ate_m < min(0.02, 0.2 * without(log, "slip").ate_m)


def test_each_foots_slip_is_measured():
    log = walk("go2", ground=Ground(slip=0.04, slip_every=1))
    steps = (np.diff(log.planned, axis=0) > 0).sum(axis=0)
    np.testing.assert_allclose(log.run()[0].slipped[-1], 0.04 * steps, rtol=0.3)
    assert walk("go2").run()[0].slipped[-1].max() < 0.1 * 0.04 * steps.min()


def test_sinking_into_soft_ground_is_mostly_seen_through():
    log = walk("go2", ground=Ground(sink=0.006))
    textbook = walk("go2", ("filter.textbook", True), FLAGS, ground=Ground(sink=0.006))
    # 40% of this sinking is a steady creep in mid-stance, which no IMU can tell from climbing.
    assert abs(log.errors().height_m) < 0.55 * textbook.errors().height_m


def test_flags_that_come_early_and_chatter_are_only_a_hint():
    log = walk("go2", FLAGS, sensors=Sensors(early_flags=(0.02, 0.06), chatter=0.2))
    assert log.errors().ate_m < min(0.03, 0.2 * without(log, "slip").ate_m)


def test_rest_shows_the_gyroscopes_bias():
    log = biased(walk("go2", gait=Gait(start=4.0)))
    assert abs(log.errors().yaw_deg) < min(0.4, 0.5 * abs(without(log, "rest").yaw_deg))


def test_slow_turning_over_planted_feet_is_not_bias():
    log = walk("go2", duration=30.0, gait=Gait(start=np.inf, sway=0.1, sway_period=120.0))
    true_turn = 2 * np.degrees(np.arcsin(log.truth.quat_xyzw[-1, 2]))
    assert abs(true_turn) > 3
    assert abs(log.errors().yaw_deg) < 0.2


@pytest.mark.parametrize(
    ("preset", "source"),
    [("go2", "effort"), ("go2", "kinematic"), ("cassie", "spring"), ("cassie", "kinematic")],
)
@pytest.mark.parametrize("gait", [Gait(start=2.0), Gait(start=-2.1)], ids=["still", "moving"])
def test_without_foot_sensors(preset, source, gait):
    log = walk(preset, ("contacts.source", source), gait=gait)
    estimates, estimator = log.run()
    assert log.errors(estimates).ate_m < 0.03
    assert (estimates.contacts == log.planned[-len(estimates) :]).mean() > 0.85
    assert not estimator.findings


@pytest.mark.parametrize("gain", [6.0, -0.01])
def test_thresholds_are_found_for_counts_whose_offsets_differ_and_wander(gain):
    size = abs(gain)
    counts = Sensors(force_gain=gain, force_offset=150 * size, force_wander=5 * size)
    log = walk("go2", duration=20.0, sensors=counts)
    estimates, estimator = log.run()
    assert all(foot.sensed for foot in estimator._memory.legs.feet)
    assert (estimates.contacts == log.planned[-len(estimates) :]).mean() > 0.85
    assert log.errors(estimates).ate_m < 0.02


@pytest.mark.parametrize(
    "ground", [Ground(slope=np.radians(2)), Ground(step_height=0.02)], ids=["ramp", "steps"]
)
def test_the_world_need_not_be_flat(ground):
    log = walk("go2", gait=BRISK, ground=ground)
    climb = log.truth.position[-1, 2] - log.truth.position[0, 2]
    assert climb > 0.09
    assert abs(log.errors().height_m) < 0.1 * climb


def test_running_with_flight():
    log = walk("go2", gait=Gait(start=2.0, speed=1.0, duty=0.35))
    assert not log.planned.any(axis=1).all()
    assert log.errors().drift_percent < 1


@pytest.mark.parametrize("noise", [0.003, 0.0175])
@pytest.mark.parametrize("source", ["force", "flag"])
def test_coarse_encoders_need_no_tuning(noise, source):
    log = walk("go2", ("contacts.source", source))
    positions = np.random.default_rng(0).normal(log.positions, noise)
    estimates, estimator = replace(log, positions=positions).run()
    errors = log.errors(estimates)
    assert errors.ate_m < 0.01 * errors.path_m
    assert not estimator.findings


def test_a_vibrating_imu_needs_no_tuning_and_widens_the_covariance():
    log, rng = walk("go2"), np.random.default_rng(0)
    noisy = {"gyroscope": 0.05, "accelerometer": 1.0}
    shaken = replace(log, **{k: rng.normal(getattr(log, k), sigma) for k, sigma in noisy.items()})
    estimates, estimator = shaken.run()
    assert shaken.errors(estimates).ate_m < 0.05
    assert logs.velocity_nees(shaken, estimates).max() < 10
    assert not estimator.findings


def test_a_waist_between_the_base_and_the_imu(data):
    keys = (("robot.urdf", data / "robots/g1.urdf"), ("imu.frame", "imu_in_torso"), FLAGS)
    log = walk("g1", *keys)
    estimates, _ = log.run()
    assert np.ptp(log.positions[:, log.joint_names.index("waist_yaw_joint")]) > 0.05
    assert log.errors(estimates).ate_m < 0.02
    assert logs.velocity_nees(log, estimates).max() < 3
