"""The MSCKF's equations against numerical derivatives and dense least squares."""

import numpy as np
import pytest
from camera_logs import LENSES, K, stereo
from scipy.linalg import null_space
from scipy.spatial.transform import Rotation

from inekf_ros.aiding.camera import msckf
from inekf_ros.aiding.camera.calibration import CameraCalibration
from inekf_ros.aiding.camera.features import unproject
from inekf_ros.aiding.camera.triangulation import (
    InverseDepthPrior,
    linearise,
    pose_constraints,
    triangulate,
    views_in_world,
)
from inekf_ros.aiding.camera.window import SlidingWindow
from inekf_ros.aiding.sensor import PredictedMotion
from inekf_ros.core import dense
from inekf_ros.core.correction import apply_correction
from inekf_ros.core.dense import covariance, error
from inekf_ros.core.landmarks.observations import SensorPose
from inekf_ros.core.layout import ATTITUDE, POSITION, VELOCITY, Layout
from inekf_ros.core.state import copy_of, new_state, set_vector, vectors
from inekf_ros.perception.lens import Lens, new_rig

POSES, WEAK_PRIOR = 8, InverseDepthPrior(0.0, 1e-6)
RIGS = {
    "mono": new_rig(Lens(K, LENSES["equidistant"], "equidistant")),
    "stereo": new_rig(*(Lens(*info[:5]) for info in stereo(LENSES["plumb_bob"]))),
}


def derivative(function, size, step=1e-6):
    columns = [function(step * axis) - function(-step * axis) for axis in np.eye(size)]
    return np.stack(columns, axis=-1) / (2 * step)


def turn(vectors):
    return Rotation.from_rotvec(vectors).as_matrix()


def moved(R, p, errors):
    turns, shifts = errors.reshape(-1, 2, 3).transpose(1, 0, 2)
    return turn(turns) @ R, p + shifts


def corrected(state, xi):
    state = copy_of(state)
    state.correction[: len(xi)] = xi
    apply_correction(state)
    return state


def pixels(rig, R, p, points):
    """By point, pose and lens."""
    in_left = np.einsum("kji,fkj->fki", R, points[:, None] - p)
    return np.stack([lens.project((in_left - t) @ Q) for lens, Q, t in zip(*rig, strict=True)], 2)


class Scene:
    """A window whose clones have errors of their own, and six points seen from all of them."""

    def __init__(self, rig, noise, outlier=0.0):
        rng, self.rig = np.random.default_rng(1), rig
        self.R, self.p = (
            turn(rng.normal(0, 0.1, (POSES, 3))),
            rng.normal([3, -2, 1], 0.3, (POSES, 3)),
        )
        self.points = rng.uniform([2, -3, 4], [4, -1, 7], (6, 3))
        self.pixels = rng.normal(pixels(rig, self.R, self.p, self.points), noise)
        self.pixels[0, 2, 0] += outlier
        self.window = SlidingWindow(layout := Layout(), POSES)
        self.state = new_state(layout)
        none = np.zeros((3, len(self.state.P)))
        for k in range(POSES):
            frame = unproject(rig, np.arange(6), self.pixels[:, k].reshape(6, -1))
            self.window.add(SensorPose(self.state, self.R[k], self.p[k], none, none), k, frame)
        root = rng.normal(0, 1e-4, covariance(self.state).shape)
        self.state.P[:, : len(root)] = root @ root.T
        self.tracks, _ = self.window.select_tracks(6)


@pytest.mark.parametrize("rig", RIGS.values(), ids=RIGS)
def test_points_are_found_in_spite_of_a_false_observation(rig):
    scene = Scene(rig, noise=0.0, outlier=40.0)
    views = views_in_world(scene.tracks, scene.R, scene.p)
    points = triangulate(views, 1.0, WEAK_PRIOR)
    positions = scene.p[0] + views.baselines[:, 0] + points.bearing / points.inverse_depth[:, None]
    np.testing.assert_allclose(positions, scene.points, atol=5e-3)
    assert np.argwhere(~points.inliers).tolist() == [[0, 2 * len(rig.lenses)]]


@pytest.mark.parametrize("rig", RIGS.values(), ids=RIGS)
def test_the_jacobians_are_those_of_the_pixels(rig):
    scene = Scene(rig, noise=0.0)
    R, p, points = scene.R, scene.p, scene.points
    views = views_in_world(scene.tracks, R, p)
    _, J_pose, J_feature = linearise(views, triangulate(views, 1.0, WEAK_PRIOR))
    together = derivative(lambda e: pixels(rig, *moved(R, p, np.tile(e, POSES)), points), 6)
    np.testing.assert_allclose(J_pose, together.reshape(J_pose.shape), atol=0.02)
    J_position = derivative(lambda e: pixels(rig, R, p, points + e), 3).reshape(J_feature.shape)
    for ours, theirs in zip(J_feature, J_position, strict=True):  # in other coordinates
        assert np.abs(null_space(ours.T).T @ theirs).max() < 0.01


@pytest.mark.parametrize("rig", RIGS.values(), ids=RIGS)
def test_the_update_is_that_of_a_filter_with_the_points_in_its_state(rig):
    """They have no prior there, and are marginalised by the Schur complement."""
    scene = Scene(rig, noise=0.05)
    state, window, size = scene.state, scene.window, len(scene.state.P)

    def predicted(errors):
        R, p = window.poses(corrected(state, errors[:size]))
        return pixels(rig, R, p, scene.points + errors[size:].reshape(-1, 3)).ravel()

    H = derivative(predicted, size + scene.points.size)
    information = H.T @ H
    information[:size, :size] += np.linalg.inv(before := covariance(state).copy())
    P = np.linalg.inv(information)[:size]
    xi = P @ H.T @ (scene.pixels.ravel() - predicted(np.zeros(H.shape[1])))

    result = msckf.measure(state, window, scene.tracks, 1.0)
    dense.update(state, result.measurement)
    assert result.inliers.all()
    assert np.linalg.norm(state.correction[:size] - xi) < 0.01 * np.linalg.norm(xi)
    assert np.linalg.norm(covariance(state) - P[:, :size]) < 0.01 * np.linalg.norm(
        before - P[:, :size]
    )


def test_position_and_yaw_stay_unobservable_however_wrong_the_poses():
    scene = Scene(RIGS["mono"], noise=1.0)
    state = corrected(scene.state, np.random.default_rng(0).normal(0, 0.002, len(scene.state.P)))
    views = views_in_world(scene.tracks, *scene.window.poses(state))
    features = triangulate(views, 1.0, WEAK_PRIOR)
    H = pose_constraints(views, features).H @ scene.window.pose_jacobian(state)
    rotations, positions = zip(*(clone[:2] for clone in scene.window.clones), strict=True)
    for blocks in ([ATTITUDE, *rotations], positions):  # a global rotation, a global translation
        direction = sum(error(state, block).T for block in blocks) @ [0.3, -0.5, 1.0]
        assert np.abs(H @ direction.ravel()).max() < 1e-6 * np.abs(H).max()


def test_the_jacobians_of_the_camera_pose_include_extrinsics_and_time_offset():
    calibration = CameraCalibration(layout := Layout())
    state = new_state(layout)
    state.rotations[ATTITUDE] = turn([0.3, -0.2, 1.0])
    set_vector(state, VELOCITY, [1.0, -0.5, 0.2])
    set_vector(state, POSITION, [3.0, 4.0, -1.0])
    R_imu_camera, lever_arm, omega, dt = (
        turn([1.0, 1.0, 0.0]),
        [0.2, 0.0, 0.1],
        np.array([0.3, 0, 0.5]),
        -0.002,
    )

    def pose(state):
        R, (v, p) = state.rotations[ATTITUDE], vectors(state, [VELOCITY, POSITION])
        predicted = PredictedMotion(
            state, 0, dt, R @ R_imu_camera, p + v * dt + R @ lever_arm, v, omega, False, True
        )
        return calibration.camera_pose(predicted)[1:]

    R, _, J_R, J_p = pose(state)

    def errors(xi):
        R_true, p_true, _, _ = pose(corrected(state, xi))
        return np.r_[Rotation.from_matrix(R_true @ R.T).as_rotvec(), p_true]

    np.testing.assert_allclose(np.vstack([J_R, J_p]), derivative(errors, len(state.P)), atol=1e-6)
