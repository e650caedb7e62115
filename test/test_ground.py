"""The model of the ground: its filter against dense equations, and the height that it holds."""

from dataclasses import replace
from functools import cache

import aided
import logs
import numpy as np
import pytest
import simulated
from scipy.stats import norm

from inekf_ros import load_config
from inekf_ros.ground import footfalls, imm
from inekf_ros.sim.walk import Gait, Ground, RobotErrors, simulate

LEVEL, NONE = {"ground.model": "level"}, {"ground.model": "none"}
FLOOR, STAIRS = Ground(), Ground(step_height=0.08, step_length=1.0)
STRAIGHT = Gait(start=2.0, turn_rate=0.0)
PITCHED_IMU = -0.03  # rad


@cache
def walk(preset="go2", ground=FLOOR, gait=STRAIGHT, pitch=0.0, duration=14.0):
    errors = RobotErrors(imu_rpy=(0.0, pitch, 0.0))
    options = {"duration": duration, "rate": 200, "gait": gait, "ground": ground, "errors": errors}
    made = simulate(load_config(preset, simulated.SENSORS), **options)
    return logs.simulated(load_config(preset), made)


def final_height(log):
    """Its error, and its published standard deviation."""
    estimates, estimator = log.run()
    assert not estimator.findings
    return log.errors(estimates).height_m, np.sqrt(estimates.pose_covariance[-1, 2, 2])


def random_bank(rng, modes=3, states=4):
    bank, roots = imm.new_bank(modes, states), rng.normal(size=(modes, states, states))
    bank.probabilities[:] = rng.dirichlet(np.ones(modes))
    bank.means[:] = rng.normal(size=(modes, states))
    bank.covariances[:] = roots @ roots.transpose(0, 2, 1)
    bank.transitions[:] = rng.dirichlet(np.ones(modes), modes)
    bank.H[:] = [1.0, *rng.normal(size=states - 1)]
    return bank


def moments(weights, means, covariances):
    weights, means = np.asarray(weights) / np.sum(weights), np.asarray(means)
    spread = np.cov(means.T, aweights=weights, ddof=0)
    return weights @ means, np.einsum("m,mij", weights, covariances) + spread


def test_mixing_gives_each_mode_the_moments_of_what_leads_to_it():
    bank = random_bank(np.random.default_rng(0))
    joint = bank.probabilities[:, None] * bank.transitions
    expected = [moments(weights, bank.means, bank.covariances) for weights in joint.T]
    mean, covariance = moments(bank.probabilities, bank.means, bank.covariances)
    imm.mix(bank)
    assert np.allclose(bank.probabilities, joint.sum(axis=0))
    assert np.allclose(bank.means, [x for x, _ in expected])
    assert np.allclose(bank.covariances, [P for _, P in expected])
    assert np.allclose([imm.mean(bank, 1), imm.covariance(bank, 1, 2)], [mean[1], covariance[1, 2]])


@pytest.mark.parametrize("measured", [0.5, 9.0, -30.0])
def test_an_update_merges_the_kalman_updates_of_inlier_outlier_and_jump(measured):
    bank, noise = random_bank(np.random.default_rng(1)), imm.NoiseMixture(0.3, 0.1, 80.0, 0.2, 20.0)
    H, jump, expected, likelihoods = bank.H, np.diag([20.0, 0, 0, 0]), [], []
    for x, prior in zip(bank.means, bank.covariances, strict=True):
        cases = []
        for probability, P, R in [(0.7, prior, 0.3), (0.1, prior, 80.3), (0.2, prior + jump, 0.3)]:
            S = H @ P @ H + R
            K, weight = P @ H / S, probability * norm.pdf(measured, H @ x, np.sqrt(S))
            cases.append((weight, x + K * (measured - H @ x), P - np.outer(K, H @ P)))
        expected.append(moments(*zip(*cases, strict=True)))
        likelihoods.append(sum(weight for weight, _, _ in cases))
    posterior = bank.probabilities * likelihoods
    imm.update(bank, measured, noise)
    assert np.allclose(bank.probabilities, posterior / posterior.sum())
    assert np.allclose(bank.means, [x for x, _ in expected])
    assert np.allclose(bank.covariances, [P for _, P in expected])


def test_a_footfall_is_the_weighted_mean_and_variance_of_its_readings():
    rng, footfall = np.random.default_rng(2), footfalls.Footfall.new()
    for _ in range(2):  # the second owes nothing to the first
        weights, points, R = rng.random(20), rng.normal(50, 1, (20, 3)), rng.normal(size=(20, 3, 3))
        footfall.weight = 0.0
        for k in range(20):
            footfalls.add_reading(footfall, weights[k], float(k), points[k], -points[k], R[k], R[k])
    variances = np.diag(np.cov(np.c_[points[:, 2], R[:, 2]].T, aweights=weights, ddof=0))
    assert np.allclose(footfall.point, np.average(points, 0, weights))
    assert np.allclose(footfall.R_world_base, np.average(R, 0, weights))
    assert np.allclose([footfall.height_scatter, *footfall.axes_scatter], variances * weights.sum())


@pytest.mark.parametrize("model", ["auto", "level"])
@pytest.mark.parametrize("preset", ["go2", "cassie"])
def test_a_pitched_imu_does_not_make_a_floor_climb(preset, model):
    log = walk(preset, pitch=PITCHED_IMU)
    assert abs(final_height(log.configured(NONE))[0]) > 0.12
    error, sigma = final_height(log.configured({"ground.model": model}))
    assert abs(error) < min(0.025, 3 * sigma) and sigma < 0.1


@pytest.mark.parametrize("preset", ["go2", "cassie"])
@pytest.mark.parametrize(
    "ground", [STAIRS, Ground(step_height=-0.05, step_length=3.0)], ids=["stairs", "kerb"]
)
def test_it_climbs_steps_and_not_the_pitch_of_the_imu(preset, ground):
    log = walk(preset, ground, pitch=PITCHED_IMU)
    error, sigma = final_height(log)
    assert np.ptp(log.truth.position[:, 2]) > 0.05
    assert abs(error) < min(0.5 * abs(final_height(log.configured(NONE))[0]), 3 * sigma)


def test_a_turn_tells_a_slope_from_a_pitched_imu():
    gait = Gait(start=2.0, turn_rate=0.2)
    log = walk("go2", Ground(slope=np.radians(1.5)), gait, PITCHED_IMU, duration=10.0)
    assert np.ptp(log.truth.position[:, 2]) > 0.06
    assert abs(final_height(log)[0]) < 0.02


def test_sigma_covers_a_slope_that_a_straight_walk_cannot_tell_from_a_pitched_imu():
    error, sigma = final_height(walk("go2", Ground(slope=np.radians(2.0))))
    assert abs(error) < 3 * sigma


def test_a_calibrated_robot_climbs_a_slope_that_it_starts_on():
    log = walk("go2", Ground(slope=np.radians(3.0)))
    calibrated = {"uncertainty.imu_rotation": 0.002, "uncertainty.joint_zero": 0.002}
    assert abs(final_height(log.configured(calibrated))[0]) < 0.03  # of 0.3 m


def test_level_reports_stairs_and_leaves_them_out_without_a_jump():
    log = walk("go2", STAIRS, pitch=PITCHED_IMU)
    estimates, estimator = log.configured(LEVEL).run()
    assert [finding.code for finding in estimator.findings] == ["not-level"]
    assert "above" in estimator.findings[0].message
    error = log.errors(estimates).height_m
    assert error < -0.3 and abs(error) < 3 * np.sqrt(estimates.pose_covariance[-1, 2, 2])
    correction = estimates.position - log.configured(NONE).run()[0].position
    assert np.abs(np.diff(correction[:, 2])).max() < 0.21 / 200


def test_the_covariance_stays_positive_and_only_its_height_changes():
    log = walk(pitch=PITCHED_IMU)
    held, free = log.run()[0].pose_covariance, log.configured(NONE).run()[0].pose_covariance
    others = np.ix_([-1], [0, 1, 3, 4, 5], [0, 1, 3, 4, 5])
    assert np.allclose(held[others], free[others], rtol=0.05, atol=1e-6)
    assert np.linalg.eigvalsh(held).min() > 0.0


def test_the_textbook_filter_has_no_ground_model():
    log = walk(pitch=PITCHED_IMU).configured({"filter.textbook": True})
    assert np.array_equal(log.run()[0].position, log.configured(NONE).run()[0].position)


def test_standing_astride_a_step_moves_neither_the_height_nor_its_variance():
    gait = Gait(start=2.0, stop=5.7, turn_rate=0.0)
    log = walk("go2", STAIRS, gait, PITCHED_IMU, duration=30.0)
    estimates, estimator = log.run()
    assert np.ptp(estimator.footholds()[:, 2]) > 0.05
    standing = slice(-200 * 22, None)
    assert np.ptp(estimates.position[standing, 2]) < 0.005
    assert np.ptp(np.sqrt(estimates.pose_covariance[standing, 2, 2])) < 0.005


def test_after_an_outage_the_height_is_uncertain_and_the_new_floor_is_held():
    log = walk(pitch=PITCHED_IMU)
    estimates, _ = log[(log.t < 5.0) | (log.t > 8.0)].run()
    t = (estimates.stamp_ns - log.stamp_ns[0]) * 1e-9
    assert estimates.pose_covariance[t > 8.0, 2, 2].min() > 1.0
    early, late = (estimates.position[(t > a) & (t < a + 1), 2].mean() for a in (10.0, 13.0))
    assert abs(late - early) < 0.02


def test_a_reset_forgets_the_ground():
    log = walk("go2", STAIRS, pitch=PITCHED_IMU)
    _, estimator = log.run()
    estimator.reset()
    floor = walk(pitch=PITCHED_IMU)
    later = replace(floor, stamp_ns=floor.stamp_ns + 15 * 10**9)
    again, fresh = later.run(estimator=estimator)[0], floor.run()[0]
    assert np.abs(again.position[-2000:, 2] - fresh.position[-2000:, 2]).max() < 0.01


def test_late_aiding_rewinds_the_ground_model_and_the_map_ignores_it():
    log = walk(pitch=PITCHED_IMU, duration=8.0)
    poses = zip(log.stamp_ns.tolist(), log.truth.position, log.truth.quat_xyzw, strict=True)
    calls = [("add_external_pose", pose) for pose in list(poses)[:-100:40]]

    def run(model, late):
        config = log.configured({"external_pose.topic": "on", "ground.model": model}).config
        return aided.run(config, aided.merged(log.calls(), calls, late))[0]

    on_time, late, without = run("auto", 0.0), run("auto", 0.3), run("none", 0.0)
    assert np.allclose(late.position[-1], on_time.position[-1], atol=1e-6)
    assert abs(without.position[-1, 2] - on_time.position[-1, 2]) > 0.03
    at = np.searchsorted(on_time.stamp_ns, calls[-1][1][0]) + 2
    assert np.allclose(without.map_position[at], on_time.map_position[at], atol=0.001)


@pytest.mark.parametrize(
    ("name", "tolerance"), [("go1_mocap", 0.04), ("go2_worn_ramps", 0.06), ("g1_worn_ramps", 0.06)]
)
def test_recorded_walks_end_at_their_true_height(data, name, tolerance):
    error, sigma = final_height(logs.recorded(name))
    assert abs(error) < min(tolerance, 3 * sigma)
