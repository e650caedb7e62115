"""The smoother, against dense batch least squares and against the truth of simulated walks."""

import os
import pickle
import subprocess
import sys
from contextlib import closing
from dataclasses import replace

import aided
import camera_logs
import logs
import numpy as np
import pytest
import simulated
import smoothing
from aided import rms
from batch_least_squares import BatchProblem
from scipy.spatial.transform import Rotation
from smoothing import GPS_KEYS, POSE_KEYS, gps_calls, largest_jump, pose_calls, run, run_aided
from test_textbook import FLAGS, TEXTBOOK, foot_readings

from inekf_ros import InekfError, load_config
from inekf_ros.estimator.estimate import INNOVATIONS, POSITION
from inekf_ros.sim.walk import Gait, Ground, draw_errors, simulate
from inekf_ros.smoother.estimator import SmoothingEstimator


@pytest.fixture(scope="module")
def log():
    return simulated.walk("go2", duration=8.0, rate=200, gait=Gait(start=0.5, turn_rate=0.3))


@pytest.fixture(scope="module")
def worn():
    config = load_config("go2")
    errors = draw_errors(config, seed=0)
    return logs.simulated(config, simulate(config, duration=18, rate=200, errors=errors))


@pytest.fixture(scope="module")
def plain(log):
    return run(log.config, log.calls())


def states(estimates):
    return estimates.rows[:, POSITION:INNOVATIONS]


def heading_errors(log, quat_xyzw, stamp_ns):
    true = Rotation.from_quat(smoothing.truth_in_map(log).at(stamp_ns).quat_xyzw)
    return np.degrees((Rotation.from_quat(quat_xyzw) * true.inv()).as_rotvec()[:, 2])


def test_it_equals_dense_batch_least_squares_over_contact_changes():
    keys = TEXTBOOK, FLAGS, ("imu.frame", "base")
    log = simulated.walk("go2", *keys, duration=0.75, rate=100, gait=Gait(start=-2.0, duty=0.45))
    filtered, smoothed, _ = run(log.config, log.calls())
    first, readings, feet = (
        len(log.t) - len(filtered) + 1,
        foot_readings(log),
        log.config.robot.feet,
    )
    assert set(log.signals[first:].sum(axis=1)) >= {0, 2}
    steps = [
        (log.gyroscope[row], log.accelerometer[row], {feet[k]: r for k, r in readings(row).items()})
        for row in range(first, len(log.t))
    ]
    start = log[:first].run()[1].belief()
    R, position, rates, variances = BatchProblem(log.config, start, steps, 0.01).solve()

    def differences(estimates):
        turn = Rotation.from_quat(estimates.quat_xyzw[1:]) * Rotation.from_matrix(R).inv()
        sigmas = np.sqrt(np.einsum("nii->ni", estimates.twist_covariance[1:, :3, :3]))
        parts = (
            turn.as_rotvec(),
            estimates.position[1:] - position,
            estimates.velocity[1:] - rates[:, :3],
            estimates.gyroscope_bias[1:] - rates[:, 3:6],
            estimates.accelerometer_bias[1:] - rates[:, 6:],
            sigmas - np.sqrt(variances[:, :3]),
        )
        return np.array([rms(part) for part in parts])

    assert (differences(smoothed) < 0.01 * differences(filtered)).all()


def test_with_legs_alone_it_beats_the_filter_and_its_covariance_is_honest():
    filtered, smoothed = smoothing.monte_carlo(*smoothing.with_matching_noise(16, duration=3.0))
    assert (smoothed[:2] < 0.85 * filtered[:2]).all()
    assert (smoothed[2:] > 0.7).all() and (smoothed[2:] < 1.4).all()


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"filter.error": "left", "filter.switch_errors": False},
        {"filter.error": "quaternion"},
        {"filter.error": "quaternion", "filter.centric": "robot"},
        {"filter.imitation_range": 0.1},
    ],
    ids=str,
)
def test_in_every_form_the_filter_is_unchanged_and_the_smoother_agrees(log, plain, keys):
    log = log.configured(keys)
    filtered, smoothed, _ = run(log.config, log.calls())
    np.testing.assert_allclose(states(filtered), states(log.run()[0]), rtol=0, atol=1e-10)
    assert np.array_equal(smoothed.stamp_ns, filtered.stamp_ns)
    assert np.array_equal(smoothed.contacts, filtered.contacts)
    # The quaternion EKF ends with other biases, so its tilt differs most.
    for part, share in (("velocity", 0.2), ("projected_gravity", 0.5)):
        expected = getattr(plain.smoothed, part)
        ours, theirs = (rms(getattr(e, part) - expected) for e in (smoothed, filtered))
        assert ours < share * theirs
    # At the end, there is nothing more to know.
    for part in ("quat_xyzw", "velocity", "angular_velocity", "gyroscope_bias"):
        np.testing.assert_allclose(*(getattr(e, part)[-1] for e in (smoothed, filtered)), atol=1e-3)
    for part in ("pose_covariance", "twist_covariance"):
        ours, theirs = (np.diag(getattr(e, part)[-1]) for e in (smoothed, filtered))
        np.testing.assert_allclose(ours, theirs, rtol=0.3)


def test_the_time_offset_is_known_from_the_start(worn):
    filtered, smoothed, _ = both = run(worn.config, worn[:1600].calls())
    early, final = (both.t > 0.5) & (both.t < 1.0), filtered.joints_time_offset[-1]
    errors = [abs(e.joints_time_offset[early] - final).mean() for e in (filtered, smoothed)]
    assert errors[1] < 0.2 * errors[0]


def test_the_ground_model_holds_the_height():
    soft = simulated.walk("go2", duration=10.0, rate=200, ground=Ground(sink=0.005))
    without = soft.configured({"ground.model": "none"})
    drifts = [abs(soft.errors(run(x.config, x.calls()).smoothed).height_m) for x in (soft, without)]
    assert drifts[0] < 0.01 and drifts[1] > 0.04


def test_a_moving_waist_is_in_the_bases_pose(data):
    log = logs.recorded("g1_walk")[:4000]
    poses = {}
    for frame in ("pelvis", "torso_link"):
        both = run(log.configured({"robot.base_frame": frame}).config, log.calls())
        poses[frame] = [Rotation.from_quat(estimates.quat_xyzw) for estimates in both[:2]]
    filtered, smoothed = ((a.inv() * b).as_rotvec() for a, b in zip(*poses.values(), strict=True))
    assert np.ptp(filtered, axis=0).max() > 0.02
    np.testing.assert_allclose(smoothed, filtered, atol=0.001)


def test_a_gap_in_the_poses_is_bridged_without_a_jump(worn):
    both = run_aided(worn, POSE_KEYS, pose_calls(worn, gap=(3, 15)))
    filtered, smoothed = (
        errors[(both.t > 2.7) & (both.t < 14.7)] for errors in both.map_errors(worn)
    )
    assert rms(smoothed) < 0.35 * rms(filtered)
    assert largest_jump(both.smoothed) < 0.001 < 0.02 < np.linalg.norm(filtered[-1])
    sigmas = np.sqrt(both.smoothed.pose_covariance[:, 0, 0])
    assert 6 < both.t[sigmas.argmax()] < 12 and both.estimator.mapped_segments == {0}


def test_a_gap_in_the_poses_of_the_worn_go2(data):
    log = logs.recorded("go2_worn")[:11000]
    both = run_aided(log, POSE_KEYS, pose_calls(log, gap=(6, 18)))
    filtered, smoothed = (
        errors[(both.t > 5.7) & (both.t < 17.7)] for errors in both.map_errors(log)
    )
    assert rms(smoothed) < 0.35 * rms(filtered) and largest_jump(both.smoothed) < 0.001


def test_a_map_need_not_have_z_up(log):
    tilt, poses = Rotation.from_euler("xy", [100, 20], degrees=True), pose_calls(log, gap=(3, 6))
    tilted = [
        (name, (stamp_ns, tilt.apply(position), (tilt * Rotation.from_quat(quat)).as_quat(), cov))
        for name, (stamp_ns, position, quat, cov) in poses
    ]
    plain, turned = (run_aided(log, POSE_KEYS, calls).smoothed for calls in (poses, tilted))
    np.testing.assert_allclose(turned.position, tilt.apply(plain.position), atol=1e-6)
    T = np.kron(np.eye(2), tilt.as_matrix())
    np.testing.assert_allclose(turned.pose_covariance, T @ plain.pose_covariance @ T.T, atol=1e-8)


def test_when_the_source_of_the_poses_jumps_the_smoothed_trajectory_follows_without_one(log):
    poses, shift = pose_calls(log), np.array([1.0, 0.0, 0.0])
    poses[80:] = [
        (name, (at, position + shift, *rest)) for name, (at, position, *rest) in poses[80:]
    ]
    both = run_aided(log, POSE_KEYS, poses)
    errors = both.map_errors(log)[1]
    assert both.estimator.health()["external_pose_recoveries"] == 1
    assert rms(errors[both.t < 3.5]) < 0.01 and rms(errors[both.t > 6.5] - shift) < 0.01
    assert largest_jump(both.smoothed) < 0.01


@pytest.mark.parametrize("first_fix", [0.0, 3.0])
def test_with_gps_position_and_heading_are_known_from_the_first_sample(worn, first_fix):
    both = run_aided(worn, GPS_KEYS, gps_calls(worn, gap=(0, first_fix)))
    filtered, smoothed = both.map_errors(worn)
    for start in np.arange(first_fix, 12, 3):
        rows = (both.t >= start) & (both.t < start + 3) & np.isfinite(filtered[:, 0])
        assert rms(smoothed[rows]) < rms(filtered[rows])
    assert abs(heading_errors(worn, both.smoothed.quat_xyzw, both.smoothed.stamp_ns)).max() < 3
    sigmas = np.sqrt(np.einsum("nii->ni", both.smoothed.pose_covariance[:, :3, :3]))
    assert (abs(smoothed) < 3 * sigmas).all() and sigmas.max() < 0.2
    assert largest_jump(both.smoothed) < 0.001


def test_with_gps_an_unknown_heading_causes_no_jump():
    still = simulated.walk("go2", duration=4.0, rate=100, gait=Gait(start=np.inf))
    smoothed = run_aided(still, GPS_KEYS, gps_calls(still, seed=3)).smoothed
    assert largest_jump(smoothed) < 0.001


def test_far_from_the_gps_origin_an_unknown_heading_does_not_move_the_robot():
    still = simulated.walk("go2", duration=4.0, rate=100, gait=Gait(start=np.inf))
    far, stamp_ns = np.array([1000.0, 0.0, 0.0]), still.stamp_ns[::20]
    noise = np.random.default_rng(3).normal(0, 0.3, (len(stamp_ns), 3))
    calls = aided.gps_calls(stamp_ns, far + noise, 0.3)
    calls += [("add_external_velocity", (at, np.zeros(3))) for at in still.stamp_ns[5::10].tolist()]
    filtered, smoothed, _ = run_aided(still, GPS_KEYS | {"external_velocity.topic": "v"}, calls)
    assert np.nanmax(abs(filtered.map_position - far)) < 1.5
    assert abs(smoothed.position - far).max() < 0.3


def test_a_wrong_first_fix_is_left_out(log):
    fixes = gps_calls(log)[2:]
    name, (stamp_ns, latitude, *rest) = fixes[0]
    fixes[0] = name, (stamp_ns, latitude + 2e-4, *rest)
    filtered, smoothed = run_aided(log, GPS_KEYS, fixes).map_errors(log)
    assert np.nanmax(abs(filtered)) > 20 and abs(smoothed).max() < 0.3


def test_a_vehicles_outages_leave_no_jump(log):
    keys = GPS_KEYS | {"robot.feet": [], "advanced.non_holonomic_constraint": False}
    kicked = replace(log, accelerometer=log.accelerometer + np.outer(log.t > 3, [1.0, 0, 0]))
    imu = [call for call in kicked.calls() if call[0] == "queue_imu"]
    fixes = gps_calls(log, gap=(3, 7), sigma=0.02)
    both = run(log.configured(keys).config, aided.merged(imu, fixes))
    filtered, smoothed = (np.linalg.norm(errors, axis=1) for errors in both.map_errors(log))
    assert smoothed.max() < 0.3 * np.nanmax(filtered) and largest_jump(both.smoothed) < 0.03


def test_a_magnetometer_alone_turns_the_whole_trajectory(log):
    true = smoothing.truth_in_map(log)[400::10]
    fields = Rotation.from_quat(true.quat_xyzw).inv().apply([0, 2e-5, -4e-5])
    calls = [("add_magnetometer", row) for row in zip(true.stamp_ns.tolist(), fields, strict=True)]
    both = run_aided(log, {"magnetometer.topic": "mag"}, calls)
    assert abs(heading_errors(log, both.smoothed.quat_xyzw, both.smoothed.stamp_ns)).max() < 1
    assert np.ptp(both.map_errors(log)[1], axis=0).max() < 0.03


def test_late_measurements_give_the_same_result(log):
    poses = pose_calls(log, gap=(2, 5))[8:-20:4]
    on_time, late = (run_aided(log, POSE_KEYS, poses, delay).smoothed for delay in (0.0, 0.7))
    np.testing.assert_allclose(states(late), states(on_time), rtol=0, atol=1e-6)


def test_late_joints_give_the_same_result(log, plain):
    calls = sorted(log.calls(), key=lambda call: call[1][0] + 5e7 * (call[0] == "add_joints"))
    on_time, late = plain.smoothed, run(log.config, calls).smoothed
    assert np.array_equal(late.stamp_ns, on_time.stamp_ns[-len(late) :])
    assert rms(late.velocity - on_time.velocity[-len(late) :]) < 0.001
    assert largest_jump(late) < 0.001


def test_the_result_does_not_depend_on_the_filters_origin():
    fast = simulated.walk("go2", duration=23.0, rate=50, gait=Gait(speed=1.0, turn_rate=0.0))
    both = run(fast.config, fast.calls())
    assert np.linalg.norm(both.estimator._memory.state.origin) > 19
    assert largest_jump(both.smoothed) < 0.003


@pytest.mark.parametrize("keeps_calibration", [False, True])
def test_each_segment_is_smoothed_alone(log, keeps_calibration):
    first = aided.merged(log[:800].calls(), pose_calls(log)[:79])
    calls = [*first, ("reset", (None, None, keeps_calibration)), *log[800:].calls()]
    config = log.configured(POSE_KEYS).config
    filtered, smoothed, estimator = run(config, calls)
    alone = run(config, first).smoothed
    assert np.array_equal(smoothed.segment, filtered.segment) and estimator.mapped_segments == {0}
    np.testing.assert_allclose(states(smoothed)[: len(alone)], states(alone), rtol=0, atol=1e-9)
    assert abs(smoothed.position - filtered.position)[len(alone) :].max() < 0.02


def test_an_outage_of_the_imu_harms_no_sample_beside_it(log, plain):
    broken = log[(log.t < 3.013) | (log.t > 5.0)]
    filtered, smoothed, _ = run(log.config, broken.calls())
    assert abs(smoothed.position - filtered.position).max() < 0.05
    true = plain.smoothed
    kept = np.isin(true.stamp_ns, smoothed.stamp_ns)
    assert rms(smoothed.velocity - true.velocity[kept]) < rms(
        filtered.velocity - true.velocity[kept]
    )


def test_a_carried_robot_lands_where_it_is(data):
    log = logs.recorded("go2_carried")
    filtered, smoothed, _ = run(log.config, log.calls())
    assert log.errors(smoothed).ate_m < min(log.errors(filtered).ate_m, 0.1)
    assert largest_jump(smoothed) < 0.001


def test_a_camera_that_starts_in_flight(data):
    log = camera_logs.euroc().between(6, 14)
    filtered, smoothed, _ = run(log.config, log.calls())
    assert np.array_equal(smoothed.stamp_ns, filtered.stamp_ns)
    np.testing.assert_allclose(filtered.position, log.run()[0].position, rtol=0, atol=1e-6)
    assert log.ate(smoothed) < 0.7 * log.ate(filtered) and largest_jump(smoothed) < 0.002


def test_without_numba_the_result_is_the_same(log, tmp_path):
    short = log[:140].configured(POSE_KEYS)
    calls = aided.merged(short.calls(), pose_calls(log)[:13:3], late=0.05)
    (tmp_path / "in").write_bytes(pickle.dumps((short.config, calls)))
    script = (
        "import sys, pickle, numpy; sys.modules['numba'] = None; import smoothing\n"
        "numpy.save('out', smoothing.run(*pickle.load(open('in', 'rb'))).smoothed.rows)"
    )
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join(sys.path)}
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, env=environment, check=True)
    interpreted = np.load(tmp_path / "out.npy")[:, POSITION:INNOVATIONS]
    np.testing.assert_allclose(interpreted, states(run(short.config, calls).smoothed), atol=1e-6)


@pytest.mark.parametrize("samples", [0, 61, 62])
def test_a_run_may_end_at_once(log, samples):
    with closing(SmoothingEstimator(log.config)) as estimator:
        filtered, _ = log[:samples].run(estimator=estimator)
        for _ in range(2):
            assert sum(map(len, estimator.smoothed())) == len(filtered) == max(samples - 60, 0)


def test_a_folder_that_cannot_be_written_is_explained(log, tmp_path):
    with pytest.raises(InekfError, match=r"temporary file in .*absent: No such file"):
        SmoothingEstimator(log.config, folder=tmp_path / "absent")
