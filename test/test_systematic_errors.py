"""The legs' errors that are not white: those that are estimated, and those that are considered."""

from dataclasses import replace

import figures
import logs
import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from simulated import CALIBRATED, SENSORS, Gait, walk
from test_models import without

from inekf_ros import load_config
from inekf_ros.core.correction import apply_correction
from inekf_ros.core.state import copy_of
from inekf_ros.legs import measurements, stance
from inekf_ros.sim.robot_errors import RobotErrors
from inekf_ros.sim.typical_errors import draw_errors
from inekf_ros.sim.walk import Simulation, simulate


def imperfect(errors, duration=10.0, keys=None, seed=0):
    options = {"duration": duration, "rate": 250, "gait": Gait(start=2.0), "seed": seed}
    made = simulate(load_config("go2", SENSORS), errors=errors, **options)
    return logs.simulated(load_config("go2", keys or {}), made)


def delayed(log, samples):
    """Joints and forces that are so many samples late under their stamps."""
    series = {name: getattr(log, name) for name in ("positions", "efforts", "signals")}
    rolled = {name: np.roll(values, samples, axis=0) for name, values in series.items()}
    return replace(log, **rolled)[abs(samples) : -abs(samples)]


@pytest.mark.parametrize("preset", ["go2", "cassie"])
def test_the_jacobians_are_the_derivatives_of_the_residuals(preset):
    log = walk(preset, duration=4.0)
    m = log[:1700].run()[1]._memory
    legs, errors = m.legs, m.legs.errors
    legs.joints.efforts[:] = np.linspace(-8, 8, len(legs.q))
    foot = next(foot for foot in legs.feet if foot.planted)

    def measured(row=0, step=0.0):
        state = copy_of(m.state)
        state.correction[row] = step
        apply_correction(state)
        stance.place(legs, state)
        return measurements.measure(legs, foot, state)

    for kind, measurement in enumerate(measured()):
        for block, jacobian in zip(measurement.blocks, measurement.jacobians, strict=True):
            is_scalar = block in (errors.time_offset_block, errors.compliance_block)
            for column in range(1 if is_scalar else 3):
                after, before = (measured(block + column, s)[kind].residual for s in (1e-7, -1e-7))
                expected = (before - after) / 2e-7
                assert np.linalg.norm(expected) > 0.01
                np.testing.assert_allclose(jacobian[:, column], expected, rtol=0.01, atol=0.01)


@pytest.mark.parametrize("late_ms", [-50, -20, 20, 50])
def test_the_time_offset_is_found_on_a_recorded_walk(data, late_ms):
    log = delayed(logs.recorded("go2_flat")[:15_000], late_ms // 2)
    estimates, estimator = log.run()
    assert log.errors(estimates).ate_m < 0.03
    assert estimates[-1].joints_time_offset == pytest.approx(-late_ms * 1e-3, abs=5e-4)
    assert estimator.health()["joints_time_offset_s"] == estimates[-1].joints_time_offset
    assert estimator.health()["joints_dropped"] == 0
    assert not estimator.findings


def test_the_time_offset_starts_from_the_configured_one_and_follows_a_drifting_clock():
    errors = RobotErrors(joint_latency=0.09, contact_latency=0.09, clock_drift=5e-4)
    keys = {"joints.time_offset": -0.085, "contacts.time_offset": -0.085}
    log = imperfect(errors, 20.0, keys)
    estimates, _ = log.run()
    latency = 0.09 + 5e-4 * log.t[-len(estimates) :]
    assert estimates.joints_time_offset[0] == pytest.approx(-0.085)
    np.testing.assert_allclose(estimates.joints_time_offset[1500:], -latency[1500:], atol=0.002)
    assert log.errors(estimates).ate_m < 0.02


@pytest.mark.parametrize("keys", [{"filter.textbook": True}, {"uncertainty.time_offset": 0.0}])
def test_the_time_offset_can_be_held(keys):
    estimates, _ = delayed(walk("go2"), 5).configured(keys).run()
    assert not estimates.joints_time_offset.any()


def test_compliance_is_estimated_on_top_of_the_configured():
    log = imperfect(RobotErrors(joint_compliance=0.002))
    estimates, _ = log.run()
    assert estimates[-1].joints_compliance == pytest.approx(0.002, rel=0.15)
    assert log.errors(estimates).ate_m < 0.5 * without(log, "calibration").ate_m
    known = log.configured({"joints.compliance": dict.fromkeys(log.joint_names, 0.002)})
    assert abs(known.run()[0][-1].joints_compliance) < 0.0003


def test_feet_that_scrub_do_not_teach_a_false_gyroscope_bias():
    """From its first step on, the robot turns by 0.005 rad/s more than its feet show."""
    log = walk("go2", duration=60.0, gait=Gait(start=3.0, speed=0.1, turn_rate=0.0), rate=100)
    scrub = 0.005 * (log.t > 3.0)
    turn = Rotation.from_rotvec(np.outer(np.cumsum(scrub) * 0.01, [0, 0, 1]))
    attitude = (turn * Rotation.from_quat(log.truth.quat_xyzw)).as_quat()
    log = replace(
        log,
        gyroscope=log.gyroscope + np.outer(scrub, [0, 0, 1]),
        truth=replace(log.truth, quat_xyzw=attitude),
    )
    assert abs(log.errors().yaw_deg) < min(2.0, 0.3 * abs(without(log, "scrub").yaw_deg))


def test_the_covariance_covers_the_drift_of_drawn_robots():
    config, sigmas = load_config("go2"), []
    for seed in range(8):
        log = imperfect(draw_errors(config, seed=seed), keys={"ground.model": "none"}, seed=seed)
        sigmas.append(figures.figures("", log, log.run()[0]).sigmas)
    assert (np.max(sigmas, axis=1) < 3).sum() >= 7
    assert np.sqrt(np.mean(np.square(sigmas), axis=0)).min() > 0.2


def test_a_calibration_narrows_the_covariance():
    log = walk("go2")
    usual, narrow = (x.run()[0].pose_covariance[-1] for x in (log, log.configured(CALIBRATED)))
    assert np.trace(narrow[:2, :2]) < 0.5 * np.trace(usual[:2, :2])
    assert narrow[3, 3] < 0.1 * usual[3, 3]


def test_a_faster_sensor_is_no_worse():
    """Every rate gets the same IMU samples, whose noise would otherwise hide the difference."""
    simulation = Simulation(load_config("go2", SENSORS), rate=1000, gait=Gait(start=2.0))
    runs = [logs.simulated(load_config("go2"), simulation.measure(seed)) for seed in range(4)]

    def ate(log, rate):
        kept = set(log.stamp_ns[:: 1000 // rate].tolist())
        calls = [(name, args) for name, args in log.calls() if "imu" in name or args[0] in kept]
        return log.errors(log.run(calls)[0]).ate_m

    slow, *faster = (np.mean([ate(log, rate) for log in runs]) for rate in (100, 500, 1000))
    assert max(faster) < slow
