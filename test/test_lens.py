"""The lens models against OpenCV's."""

import cv2
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from inekf_ros import InekfError
from inekf_ros.perception.lens import Lens, new_rig

K = np.array([[458.0, 0, 367], [0, 457, 248], [0, 0, 1]])
MODELS = {
    "": [],
    "plumb_bob": [-0.283, 0.074, 2e-3, -1e-3, 0.001],
    "rational_polynomial": [0.5, -2.6, 1e-3, -2e-3, 1.5, 0.38, -2.4, 1.43],
    "equidistant": [0.0035, 0.02, -0.02, 0.002],
}
POINTS = np.random.default_rng(0).uniform([-1.6, -1, 2], [1.6, 1, 5], (200, 3))


@pytest.mark.parametrize("model", MODELS)
def test_projection_its_inverse_and_its_jacobian(model):
    D, zero = np.array(MODELS[model] or [0.0] * 4), np.zeros(3)
    project = cv2.fisheye.projectPoints if model == "equidistant" else cv2.projectPoints
    pixels, derivatives = project(POINTS[:, None], zero, zero, K, D)
    J_translation = derivatives[:, 11:14] if model == "equidistant" else derivatives[:, 3:6]
    lens = Lens(K, MODELS[model], model)
    assert np.allclose(lens.project(POINTS), pixels[:, 0], atol=1e-8)
    assert np.allclose(lens.jacobian(POINTS), J_translation.reshape(-1, 2, 3), atol=1e-2)
    rays = POINTS / np.linalg.norm(POINTS, axis=1, keepdims=True)
    assert np.allclose(lens.unproject(pixels[:, 0]), rays, atol=1e-6)


def test_a_fisheye_sees_behind_itself():
    lens, ray = Lens(K, [0.01], "equidistant"), np.array([[0.6, 0.79, -0.126]])
    assert np.allclose(lens.unproject(lens.project(ray)), ray / np.linalg.norm(ray), atol=1e-6)


def test_a_pixel_beyond_the_monotonic_range_of_the_model_has_no_ray():
    pixels = np.array([[900.0, 248], [np.nan, 0], [np.inf, 0], [367, 248]])
    rays = Lens(K, [-0.3]).unproject(pixels)
    assert np.isnan(rays[:3]).all() and np.allclose(rays[3], [0, 0, 1])


def test_the_stereo_extrinsics_are_those_that_opencv_rectified():
    R, t = Rotation.from_rotvec([0.02, -0.05, 0.01]).as_matrix(), np.array([-0.11, 0.004, 0.002])
    D = np.zeros(5)
    R1, R2, P1, P2, *_ = cv2.stereoRectify(K, D, K, D, (752, 480), R, t[:, None])
    rig = new_rig(Lens(K, R=R1, P=P1), Lens(K, R=R2, P=P2))
    assert np.allclose(rig.R[1], R.T) and np.allclose(rig.t[1], -R.T @ t)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: Lens(np.zeros(9)), "no focal length"),
        (lambda: Lens(K, [0.1], "double_sphere"), "'double_sphere' is unknown"),
        (lambda: Lens(K, [np.nan]), "D is not a list"),
        (lambda: Lens(K, [0.1] * 12, "rational_polynomial"), "more than the 8"),
        (lambda: new_rig(Lens(K), Lens(K)), "baseline"),
    ],
)
def test_an_invalid_calibration_raises_an_error_with_its_cause(make, cause):
    with pytest.raises(InekfError, match=cause):
        make()
