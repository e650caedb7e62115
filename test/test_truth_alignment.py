"""Truth alignment, on simulated walks whose truth is displaced by known amounts."""

from dataclasses import replace
from functools import cache

import logs
import numpy as np
import pytest
from commands import summary_in
from scipy.spatial.transform import Rotation

from inekf_ros import InekfError
from inekf_ros.offline.alignment.align import align_truth
from inekf_ros.offline.evaluation import evaluate
from inekf_ros.offline.report.page import render
from inekf_ros.offline.report.run import Run
from inekf_ros.offline.text import write_tum
from inekf_ros.offline.trajectory import Trajectory, read_tum

pytest_plugins = ["commands"]

MARKER = np.array([0.1, -0.05, 0.07])
FIVE_DEGREES = np.array([0.03, -0.04, 0.07])
Y_UP = Rotation.from_euler("x", -90, degrees=True)


@cache
def base_motion(turning=1.0, rocking=1.0, duration=20):
    """A walk at varying speed and turn rate, which rocks at the gait's period."""
    t = np.arange(0, duration, 0.005)
    speed, yaw = 0.5 + 0.3 * np.sin(0.7 * t), turning * (1.5 * np.sin(0.4 * t) + 0.1 * t)
    xy = 0.005 * np.cumsum(speed[:, None] * np.c_[np.cos(yaw), np.sin(yaw)], axis=0)
    rock = rocking * 0.04 * np.c_[np.sin(12 * t), np.sin(24 * t + 1)]
    return Trajectory(
        1_700_000_000 * 10**9 + np.round(t * 1e9).astype(np.int64),
        np.c_[xy, 0.3 + 0.005 * np.sin(24 * t)],
        Rotation.from_euler("xyz", np.c_[rock, yaw]).as_quat(),
    )


def captured(base, late=0.05, marker=MARKER, rotation=FIVE_DEGREES, world=None, seed=0):
    """What a noisy motion-capture system records at half the rate."""
    base, rng = base[::2], np.random.default_rng(seed)
    world = world or Rotation.from_euler("z", 2.0)
    R = Rotation.from_quat(base.quat_xyzw)
    position = world.apply(base.position + R.apply(marker)) + np.array([3, -2, 0.5])
    noise = Rotation.from_rotvec(rng.normal(0, 0.002, position.shape))
    attitude = world * R * Rotation.from_rotvec(rotation) * noise
    return Trajectory(
        base.stamp_ns + round(late * 1e9), rng.normal(position, 5e-4), attitude.as_quat()
    )


def drifting(base, scale=1.0, climb=0.0, slope=0.0, yaw_rate=0.0, yaw_scale=1.0):
    t, R = (base.stamp_ns - base.stamp_ns[0]) * 1e-9, Rotation.from_quat(base.quat_xyzw)
    yaw_error = yaw_rate * t + (yaw_scale - 1) * np.unwrap(R.as_euler("xyz")[:, 2])
    error = Rotation.from_rotvec(np.outer(yaw_error, [0, 0, 1]))
    steps = error.apply(np.diff(base.position, axis=0, prepend=base.position[:1]))
    steps[:, 2] += climb * np.hypot(steps[:, 0], steps[:, 1]) + slope * steps[:, 0]
    return Trajectory(
        base.stamp_ns, np.cumsum(steps * [scale, scale, 1], axis=0), (error * R).as_quat()
    )


def assert_fitted(fitted, true, max_sigma):
    assert fitted.observed.all()
    assert (fitted.sigma < max_sigma).all()
    assert (np.abs(fitted.value - true) < 3.5 * fitted.sigma).all()


@pytest.mark.parametrize(
    ("late", "rotation", "upright", "up_axis"),
    [(0.05, FIVE_DEGREES, Rotation.identity(), "+z"), (-1.137, [1.0, 2.0, -1.5], Y_UP, "+y")],
)
def test_the_clock_marker_and_world_are_recovered(late, rotation, upright, up_axis):
    base, tilt = base_motion(), np.array([0.02, -0.03])
    world = upright * Rotation.from_rotvec([*-tilt, 0]) * Rotation.from_euler("z", 2.0)
    truth = captured(base, late, rotation=rotation, world=world)
    alignment = align_truth(base, truth)
    assert_fitted(alignment.clock_offset, late, 1e-3)
    assert_fitted(alignment.marker_position, MARKER, 3e-3)
    assert_fitted(alignment.marker_rotation, rotation, 0.015)
    assert_fitted(alignment.world_tilt, tilt, 3e-3)
    assert alignment.up_axis == up_axis
    assert evaluate(base, truth).drift_m > 0.1
    assert evaluate(base, alignment.truth).drift_m < 0.02


@pytest.mark.parametrize("turning", [0.0, 1.0])
@pytest.mark.parametrize(
    "drift", [{"scale": 1.05}, {"climb": 0.04}, {"slope": 0.06}, {"yaw_rate": 0.02}], ids=str
)
def test_real_drift_is_not_absorbed(turning, drift):
    base = base_motion(turning)
    estimate = drifting(base, **drift)
    real, found = (
        evaluate(estimate, truth) for truth in (base, align_truth(estimate, captured(base)).truth)
    )
    assert real.drift_m > 0.1
    assert (found.drift_m, found.ate_m) == pytest.approx((real.drift_m, real.ate_m), rel=0.1)


def test_the_gyroscope_scale_is_separated_from_its_bias():
    base, scale = base_motion(rocking=3.0), np.array([1.01, 0.98, 1.02])
    R_imu = Rotation.from_quat(base.quat_xyzw) * Y_UP
    rates = np.vstack([[0, 0, 0], (R_imu[:-1].inv() * R_imu[1:]).as_rotvec() / 0.005])
    alignment = align_truth(base, captured(base), scale * rates + 0.005, Y_UP.as_quat())
    assert_fitted(alignment.gyroscope_scale, scale, 0.005)

    estimate = drifting(base, yaw_scale=1.02, yaw_rate=0.005)
    assert_fitted(align_truth(estimate, captured(base)).gyroscope_scale, [1, 1, 1.02], 0.005)


def test_what_the_motion_does_not_show_stays_at_its_prior():
    flat = base_motion(rocking=0.0)
    position = align_truth(flat, captured(flat)).marker_position
    assert position.observed.tolist() == [True, True, False]
    assert position.value == pytest.approx([*MARKER[:2], 0], abs=0.003)

    straight = base_motion(turning=0.0)
    assert not align_truth(straight, captured(straight)).world_tilt.value.any()

    still = replace(flat, position=0 * flat.position, quat_xyzw=0 * flat.quat_xyzw + [0, 0, 0, 1])
    truth = captured(still)
    alignment = align_truth(still, truth)
    assert not alignment.clock_offset.observed.any()
    assert alignment.truth.position == pytest.approx(truth.position)


def test_outliers_and_dropouts_of_the_truth_do_not_disturb_the_fit():
    base, rng = base_motion(), np.random.default_rng(1)
    truth = captured(base)
    wrong = rng.random(len(truth)) < 0.05
    truth.position[wrong] += rng.normal(0, 1, (wrong.sum(), 3))
    truth.quat_xyzw[wrong] = Rotation.random(wrong.sum(), 0).as_quat()
    alignment = align_truth(base, truth[np.r_[:700, 900 : len(truth)]])
    assert_fitted(alignment.clock_offset, 0.05, 1e-3)
    assert_fitted(alignment.marker_position, MARKER, 4e-3)


@pytest.mark.parametrize(("is_planar", "attitude_lag"), [(False, 0), (True, 0), (True, 30)])
def test_truth_without_attitude_is_aligned_by_its_positions(is_planar, attitude_lag):
    base = base_motion()
    estimate, truth = drifting(base, scale=1.03), captured(base, late=0.3, rotation=[0, 0, 0])
    if is_planar:
        truth.position[:, 2] = 0.64
        truth.quat_xyzw[:] = np.roll(truth.quat_xyzw, -attitude_lag, axis=0)  # to the IMU's clock
        truth = truth[:-30]
    else:
        truth.quat_xyzw[:] = [0, 0, 0, 1]
    alignment = align_truth(estimate, truth)
    assert (alignment.has_attitude, alignment.has_height) == (False, not is_planar)
    assert_fitted(alignment.clock_offset, 0.3, 3e-3)
    assert alignment.marker_position.value == pytest.approx(MARKER, abs=0.01)
    assert not alignment.marker_rotation.observed.any()
    real, found = evaluate(estimate, base), evaluate(estimate, alignment.truth)
    assert found.drift_m == pytest.approx(real.drift_m, rel=0.15)
    assert not is_planar or abs(found.yaw_deg) < 0.5


def test_truth_of_another_motion_or_time_is_refused():
    base = base_motion()
    truth = captured(base)
    with pytest.raises(InekfError, match="in metres"):
        align_truth(base, replace(truth, position=1000 * truth.position))
    with pytest.raises(InekfError, match="does not overlap"):
        align_truth(base, captured(base, late=100))


def test_the_real_go1s_truth_gives_the_same_errors_however_it_is_displaced(data):
    log = logs.recorded("go1_mocap")
    estimate = logs.trajectory(log.run()[0])
    plain, displaced = (
        align_truth(estimate, truth) for truth in (log.truth, captured(log.truth, late=0.8))
    )
    assert displaced.clock_offset.value - plain.clock_offset.value == pytest.approx(0.8, abs=0.003)
    # The final error turns with the marker's fitted yaw, so it is as exact as the fit says that is.
    sigma = plain.marker_rotation.sigma[2] * np.linalg.norm(np.ptp(estimate.position, axis=0))
    plain, displaced = (evaluate(estimate, one.truth) for one in (plain, displaced))
    assert displaced.ate_m == pytest.approx(plain.ate_m, abs=0.002)
    assert displaced.drift_m == pytest.approx(plain.drift_m, abs=sigma)


def test_replay_aligns_the_truth_and_shows_what_it_fitted(walk, replay, tmp_path):
    write_tum(tmp_path / "marker.tum", captured(read_tum(walk / "truth.tum")))
    assert replay("--truth", tmp_path / "marker.tum")[0] == 0
    unaligned = summary_in(tmp_path / "out")
    assert unaligned["errors"]["drift_percent"] > 4 and "truth_alignment" not in unaligned

    status, out, _ = replay("--truth", tmp_path / "marker.tum", "--align-truth")
    summary = summary_in(tmp_path / "out")
    assert status == 0 and summary["errors"]["drift_percent"] < 1
    (offset,) = summary["truth_alignment"]["clock_offset"]["value"]
    assert offset == pytest.approx(0.05, abs=0.002)
    assert f"{1e3 * offset:.1f} ±" in out
    assert f"{1e3 * offset:.1f} ±" in render([Run(tmp_path / "out")])


def test_align_truth_needs_truth(replay):
    status, _, error = replay("--align-truth")
    assert status == 1 and "Give --truth" in error
