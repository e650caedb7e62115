"""Stereo landmarks with the IMU and the MSCKF, in a simulated room whose points are known."""

from dataclasses import replace

import aided
import camera_logs
import logs
import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from simulated import CALIBRATED
from stereo_room import (
    CORRUPTIONS,
    POINTS,
    R_MAP,
    T_MAP,
    error_in_map,
    flight,
    landmark_errors,
    write_map,
)

from inekf_ros import Estimator, InekfError, load_config
from inekf_ros.sim.walk import simulate

SLAM = {"camera.landmarks": 15}


@pytest.fixture(scope="module")
def log():
    return flight(7)


def codes(estimator):
    return [finding.code for finding in estimator.findings]


@pytest.mark.parametrize("corrupt", ["as simulated", "10% of observations 20 pixels off"])
def test_slam_maps_the_room(log, corrupt):
    estimates, estimator = CORRUPTIONS[corrupt](log).configured(SLAM).run()
    errors = landmark_errors(log, estimates, estimator.landmarks())
    assert log.ate(estimates) < 0.03
    assert len(errors) > 20 and np.median(errors) < 0.15
    assert estimator.health()["stereo_used"] > 20 and not codes(estimator)


def test_landmarks_bound_the_drift_when_the_msckf_has_no_track_left(log):
    slam = log.configured({"camera.landmarks": 100})
    few = slam.corrupted(lambda _, __, ids, pixels: (ids[ids % 3 == 0], pixels[ids % 3 == 0]))
    estimates, estimator = few.run()
    assert estimator.health()["camera_used"] < 0.2 * estimator.health()["stereo_used"]
    assert log.ate(estimates) < 0.06


def test_landmarks_use_the_estimated_extrinsics(log):
    misaligned = CORRUPTIONS["extrinsics 1.5° off"](log).configured(SLAM)
    estimates, estimator = misaligned.run()
    assert np.median(landmark_errors(log, estimates, estimator.landmarks())) < 0.15
    assert camera_logs.nees(*misaligned.pose_errors(estimates))[200:].mean() < 4


def test_the_legs_are_unharmed_by_a_camera_far_noisier_than_its_config_says():
    go2 = load_config("go2", CALIBRATED)
    legs = camera_logs.on_legs(logs.simulated(go2, simulate(go2, duration=6, rate=200)))
    noisy = legs.with_tracks(camera_logs.stereo(), noise=3.5)
    estimates, estimator = noisy.configured(SLAM | {"camera.right_info_topic": "right"}).run()
    assert codes(estimator) == ["aiding-rejected"]
    assert legs.ate(estimates) < legs.ate() + 0.002


def test_late_tracks_give_the_same_map(log):
    short = log.between(0, 4).configured(SLAM)
    short = replace(short, frames=short.frames[:-8])
    on_time, late = (replace(short, late=late).run()[1].landmarks() for late in (0.0, 0.3))
    assert on_time.keys() == late.keys() and len(on_time) >= 15
    assert np.allclose([*on_time.values()], [*late.values()], atol=1e-6)


def test_a_known_map_localises_the_robot_and_odom_does_not_jump(log, tmp_path):
    estimates, estimator = log.configured({"camera.map": write_map(tmp_path)}).run()
    assert error_in_map(log, estimates) < 0.04
    assert aided.largest_step(estimates) < 0.04
    assert not estimator.landmarks() and not codes(estimator)


def test_known_poses_give_a_map_in_their_frame(log):
    truth = log.truth[::20]
    quats = (R_MAP * Rotation.from_quat(truth.quat_xyzw)).as_quat()
    poses = zip(truth.stamp_ns.tolist(), R_MAP.apply(truth.position) + T_MAP, quats, strict=True)
    calls = aided.merged(log.samples, [("add_external_pose", (*pose, 1e-6)) for pose in poses])
    mapped = replace(log, samples=calls).configured(SLAM | {"external_pose.topic": "mocap"})
    mapped = mapped.run()[1].landmarks()
    errors = [*mapped.values()] - R_MAP.apply(POINTS[list(mapped)]) - T_MAP
    assert len(errors) > 20 and np.median(np.linalg.norm(errors, axis=1)) < 0.1


def test_a_map_with_other_ids_is_rejected_and_reported(log, tmp_path):
    estimates, estimator = log.configured({"camera.map": write_map(tmp_path, POINTS[::-1])}).run()
    assert np.isnan(estimates.map_position).all()
    assert log.ate(estimates) < 0.03
    assert codes(estimator) == ["aiding-rejected"]
    assert "camera.map" in estimator.findings[0].message


def test_with_one_camera_there_are_no_landmarks_and_a_finding_says_why(log):
    estimates, estimator = replace(log, infos=camera_logs.PINHOLE).configured(SLAM).run()
    assert not estimator.landmarks() and log.ate(estimates) < 0.2
    assert "camera.right_info_topic" in estimator.findings[0].message


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("map.txt", "1 0 0\n", "line 1"),
        ("map.txt", "# nothing\n", "no landmark"),
        (
            "map.ply",
            "ply\nformat ascii 1.0\nelement vertex 1\nproperty float x\nend_header\n0",
            "id",
        ),
    ],
)
def test_a_bad_map_is_an_error_at_the_start(log, tmp_path, name, text, cause):
    (tmp_path / name).write_text(text)
    with pytest.raises(InekfError, match=f"{name}.*{cause}"):
        Estimator(log.configured({"camera.map": str(tmp_path / name)}).config)
