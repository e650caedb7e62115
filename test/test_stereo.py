"""Stereo landmarks in `Filter`, against least squares on the pixels with numerical Jacobians."""

import numpy as np
import pytest
import stereo
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

from inekf_ros import Filter, InekfError, load_config

FORMS = [{}, {"error": "left"}, {"error": "quaternion"}, {"centric": "robot"}]
K = np.array([[450.0, 0, 370], [0, 460, 240], [0, 0, 1]])
AHEAD = np.array([[0.0, -1, 0], [0, 0, -1], [1, 0, 0]])
TOED_IN = Rotation.from_rotvec([0.02, 0.05, -0.03]).as_matrix() @ AHEAD  # so not rectified
PROJECTIONS = K @ [np.c_[AHEAD, [0.1, 0, -0.2]], np.c_[TOED_IN, [-0.2, 0.01, -0.2]]]
PIXEL_ROOT = np.array([[1, 0, 0, 0], [0.2, 0.8, 0, 0], [0.5, 0, 1.2, 0], [0, 0.3, 0, 0.7]])
START = np.array([0.1, -0.2, 2.0, 300.0, -200.0, 10.0])  # a rotation vector and a position
STEP = np.array([0.02, -0.03, 0.1, 0.3, 0.1, -0.05])  # in the world's axes


def attitude(pose):
    return Rotation.from_rotvec(pose[:3])


def moved(pose, by):
    return np.r_[(attitude(by) * attitude(pose)).as_rotvec(), pose[3:] + by[3:]]


def scene(count):
    ahead = np.random.default_rng(0).uniform([3, -1.5, -1], [6, 1.5, 1], (count, 3))
    return START[3:] + attitude(START).apply(ahead)


def pixels(pose, points):
    in_body = attitude(pose).inv().apply(points - pose[3:])
    projected = np.einsum("cij,nj->nci", PROJECTIONS, np.c_[in_body, np.ones(len(points))])
    return (projected[..., :2] / projected[..., 2:]).reshape(-1, 4)


def start(pose=START, covariance=0.0, landmarks=0, form=None):
    at = {"rotation": attitude(pose).as_matrix(), "position": pose[3:]}
    config = load_config({"filter": form or {}})
    return Filter(config, **at, covariance=covariance, landmarks=landmarks)


def pose_of(ekf):
    return np.r_[Rotation.from_matrix(ekf.rotation).as_rotvec(), ekf.position]


def difference(pose, other):
    return np.r_[(attitude(pose) * attitude(other).inv()).as_rotvec(), pose[3:] - other[3:]]


def observe(ekf, seen, sigma=1.0, ids=None, **options):
    ids = np.arange(len(seen)) if ids is None else ids
    ekf.observe_stereo(ids, seen, PROJECTIONS, sigma**2 * PIXEL_ROOT @ PIXEL_ROOT.T, **options)


class Camera:
    """Its noise is small, so that one linear step is the least-squares solution."""

    SIGMA = 0.01

    def __init__(self, points):
        self.points, self.frames, self._rng = points, [], np.random.default_rng(1)

    def observe_from(self, ekf, pose, **options):
        noise = self._rng.normal(0, self.SIGMA, (len(self.points), 4)) @ PIXEL_ROOT.T
        self.frames.append(pixels(pose, self.points) + noise)
        observe(ekf, self.frames[-1], self.SIGMA, **options)

    def residuals(self, poses, points):
        errors = np.vstack(self.frames) - np.vstack([pixels(pose, points) for pose in poses])
        return np.linalg.solve(self.SIGMA * PIXEL_ROOT, errors.T).ravel()


def solved(residuals, size):
    """The least-squares solution near zero, and its covariance."""
    fit = least_squares(residuals, np.zeros(size), "3-point", x_scale=1e-4)
    return fit.x, np.linalg.inv(fit.jac.T @ fit.jac)


def assert_same(error, covariance, expected_error, expected_covariance):
    whiten = np.linalg.inv(np.linalg.cholesky(expected_covariance))
    assert np.abs(whiten @ (error - expected_error)).max() < 0.05
    assert np.abs(whiten @ covariance @ whiten.T - np.eye(len(error))).max() < 0.01


@pytest.mark.parametrize("form", FORMS, ids=str)
def test_localisation_is_least_squares(form):
    camera, sigma = Camera(scene(6)), 2e-4
    initial = moved(START, sigma * np.array([1, -1, 0.5, 1, 0, -1]))
    ekf = start(initial, sigma**2, form=form)
    camera.observe_from(ekf, START, known=dict(enumerate(camera.points)))
    best = solved(
        lambda x: np.r_[x / sigma, camera.residuals([moved(initial, x)], camera.points)], 6
    )
    assert_same(difference(pose_of(ekf), initial), ekf.covariance, *best)
    assert not ekf.landmarks()


@pytest.mark.parametrize("form", FORMS, ids=str)
def test_mapping_with_known_poses_is_least_squares(form):
    camera, ekf = Camera(scene(4)), start(covariance=1.0, landmarks=4, form=form)
    poses = [moved(START, k * STEP) for k in range(3)]
    for pose in poses:
        ekf.set_pose(attitude(pose).as_matrix(), pose[3:])
        camera.observe_from(ekf, pose)
    best, P = solved(lambda x: camera.residuals(poses, camera.points + x.reshape(-1, 3)), 12)
    errors = np.ravel([*ekf.landmarks().values()] - camera.points)
    assert np.abs(np.linalg.solve(np.linalg.cholesky(P), errors - best)).max() < 0.05
    assert np.abs(difference(pose_of(ekf), poses[-1])).max() < 1e-9


@pytest.mark.parametrize("form", FORMS, ids=str)
def test_slam_is_least_squares(form):
    camera, sigma = Camera(scene(5)), 2e-4
    ekf, second = start(landmarks=5, form=form), moved(START, sigma * np.sign(STEP))
    camera.observe_from(ekf, START)
    ekf.propagate_twist(1.0, np.zeros(6), sigma)
    camera.observe_from(ekf, second)
    camera.observe_from(ekf, second)  # a landmark is on the map from its third observation

    def residuals(x):
        points = camera.points + x[6:].reshape(-1, 3)
        return np.r_[x[:6] / sigma, camera.residuals([START, *[moved(START, x[:6])] * 2], points)]

    best, P = solved(residuals, 21)
    assert_same(difference(pose_of(ekf), START), ekf.covariance, best[:6], P[:6, :6])
    errors = np.ravel([*ekf.landmarks().values()] - camera.points)
    assert np.abs(np.linalg.solve(np.linalg.cholesky(P[6:, 6:]), errors - best[6:])).max() < 0.05


def test_slam_with_a_pixel_of_noise_is_consistent():
    rng, points, nees = np.random.default_rng(0), scene(8), []
    twist, noise = np.array([0.02, 0.0, 0.05, 0.3, 0.1, 0.0]), 0.02
    for _ in range(25):
        ekf, truth = start(landmarks=8), start()
        for _ in range(10):
            truth.propagate_twist(0.2, twist, 0.0)
            ekf.propagate_twist(0.2, rng.normal(twist, noise / 0.2**0.5), noise)
            observe(ekf, pixels(pose_of(truth), points) + rng.normal(size=(8, 4)) @ PIXEL_ROOT.T)
        error = difference(pose_of(truth), pose_of(ekf))
        nees.append(error @ np.linalg.solve(ekf.covariance, error) / 6)
    assert 0.7 < np.mean(nees) < 1.5


def test_a_known_map_corrects_a_large_initial_error():
    points, ekf = scene(12), start(moved(START, np.array([0.2, -0.1, 0.3, 1, -1, 0.5])), 0.3)
    for _ in range(10):
        ekf.propagate_twist(0.1, np.zeros(6), 0.01)
        observe(ekf, pixels(START, points), known=dict(enumerate(points)))
    assert np.abs(difference(pose_of(ekf), START)).max() < 0.01


OUTLIERS = {
    "unmatched": lambda row: row * [1, 1, np.nan, np.nan],
    "infinite": lambda row: row * np.inf,
    "marked as unseen": lambda row: -np.ones(4),
    "off the epipolar line": lambda row: row + np.array([0, 0, 0, 30]),
    "behind the cameras": lambda row: row + np.array([0, 0, 200, 0]),
    "on another point": lambda _: pixels(START, scene(9))[8],
}


@pytest.mark.parametrize("is_known", [False, True])
@pytest.mark.parametrize("how", OUTLIERS)
def test_an_outlier_track_has_no_effect(how, is_known):
    points, ends = scene(8), []
    known, seen = dict(enumerate(points)) if is_known else None, pixels(START, points)
    for frame in (np.vstack([seen[:7], OUTLIERS[how](seen[7])]), seen[:7]):
        ekf = start(landmarks=8)
        observe(ekf, seen, known=known)
        ekf.propagate_twist(1.0, np.full(6, 0.1), 0.1)
        observe(ekf, frame, known=known)
        ends.append(pose_of(ekf))
    assert np.abs(difference(*ends)).max() < 1e-9
    assert np.abs(difference(ends[0], START)[:3]).max() < 0.02


def test_an_id_that_comes_twice_is_not_mapped_and_an_empty_frame_is_no_error():
    ekf, seen = start(landmarks=4), pixels(START, scene(4))
    for _ in range(3):
        observe(ekf, seen, ids=[7, 7, -3, 2**40])
    observe(ekf, [])
    assert list(ekf.landmarks()) == [-3, 2**40]


def test_the_state_is_bounded_and_the_map_keeps_those_that_left_it():
    points, ekf = scene(12), start(landmarks=4)
    for ids in np.arange(12).reshape(3, 4).repeat(6, axis=0):
        observe(ekf, pixels(START, points[ids]), ids=ids)
    assert np.abs([*ekf.landmarks().values()] - points).max() < 1e-6
    assert len(ekf.belief().covariance) == 6 + 3 * 4


def test_a_landmark_stays_in_the_state_through_a_short_absence():
    seen, ekf = pixels(START, scene(2)), start(landmarks=1)
    for ids in ([0], [0], [1], [1], [0]):
        observe(ekf, seen[ids], ids=ids)
    assert list(ekf.landmarks()) == [0]


@pytest.mark.parametrize(
    ("wrong", "cause"),
    [
        ({"ids": [0.5, 1]}, "whole numbers"),
        ({"pixels": np.zeros((2, 2))}, "n×4"),
        ({"projections": PROJECTIONS[[0, 0]]}, "baseline"),
        ({"projections": K}, "2×3×4"),
        ({"covariance": 0.0}, "positive definite"),
        ({"known": scene(2)}, "dict from id"),
        ({"known": {0: [0, np.nan, 0]}}, "known must be"),
        ({"known": None}, "landmarks="),
    ],
)
def test_an_invalid_argument_raises_an_error_and_changes_nothing(wrong, cause):
    ekf, seen = start(covariance=1.0), pixels(START, scene(2))
    given = {"ids": [0, 1], "pixels": seen, "projections": PROJECTIONS, "covariance": 1.0}
    with pytest.raises(InekfError, match=cause):
        ekf.observe_stereo(**given | {"known": dict(enumerate(scene(2)))} | wrong)
    assert np.allclose(ekf.covariance, np.eye(6))


def test_a_stereo_match_that_turns_false_is_not_used():
    points, ends = scene(8), []
    seen = pixels(START, points)
    nearer = pixels(START, START[3:] + 0.7 * (points - START[3:]))
    for frame in (nearer, seen[:0]):
        ekf = start(landmarks=8)
        observe(ekf, seen)
        for _ in range(3):
            ekf.propagate_twist(0.1, np.zeros(6), 3.0)
            observe(ekf, frame)
        ends.append(pose_of(ekf))
    assert np.abs(difference(*ends)).max() < 1e-9


@pytest.mark.parametrize("drive", ["26_drive_0036", "30_drive_0020", "30_drive_0027"])
def test_slam_beats_dead_reckoning_on_a_real_drive(data, drive):
    log = stereo.Recording(data / f"aiding/stereo/2011_09_{drive}_sync_KLT.mat")
    slam = stereo.navigate(log, stereo.LANDMARKS)
    assert slam.error < stereo.navigate(log).error and slam.nees < 5.0


def test_the_three_modes_on_the_real_rig(data):
    log = stereo.Recording(data / "aiding/stereo/starry_night_dataset3.mat", frames=500)
    slam, reckoned = stereo.navigate(log, stereo.LANDMARKS), stereo.navigate(log).error
    assert max(slam.error, stereo.navigate(log, known=log.known).error) < 0.2 * reckoned
    for mapped, largest in ((stereo.mapping(log), 0.03), (slam.landmarks, 0.1)):
        assert len(mapped) == 20
        assert stereo.map_error(log, mapped)[0] < largest
