"""`Filter` against textbook filters in dense matrices, and with invalid arguments."""

import numpy as np
import pytest
import textbook_forms
from numpy.testing import assert_allclose
from scipy.linalg import expm
from scipy.spatial.transform import Rotation
from test_forms import FORMS, UNSWITCHED, drawn
from textbook import adjoint, cross_matrix, hat

from inekf_ros import Filter, InekfError, load_config

R0, I3, ZERO = Rotation.from_rotvec([0.4, -1.0, 2.0]).as_matrix(), np.eye(3), np.zeros(3)
ALL_FORMS = {**FORMS, "right, unswitched": UNSWITCHED}


def configured(name="right", **keys):
    return load_config({"filter": {"textbook": True, **ALL_FORMS[name], **keys}})


def random_covariance(rng, size, scale):
    A = rng.normal(size=(size, size))
    return scale * (A @ A.T / size + 0.1 * np.eye(size))


def kalman(P, H, z, N):
    K = P @ H.T @ np.linalg.inv(H @ P @ H.T + N)
    rest = np.eye(len(P)) - K @ H
    return K @ z, rest @ P @ rest.T + K @ N @ K.T


def assert_equals(belief, X, P):
    assert_allclose(belief.X, X, rtol=0, atol=1e-9)
    assert_allclose(belief.covariance, P, rtol=0, atol=1e-9)


def navigate(config, also=None, start=ZERO):
    """A tumbling IMU with position fixes. ``also`` makes a dense filter that gets the same data."""
    rng = np.random.default_rng(0)
    P = random_covariance(rng, 15, 0.05)[: 9 + 6 * config.filter.estimate_biases]
    ekf = Filter(config, rotation=R0, velocity=[1, 0, 2], position=start, covariance=P[:, : len(P)])
    dense = also and also(ekf.belief())
    for step in range(60):
        gyroscope, accelerometer = rng.normal(size=3), rng.normal(9.81 * R0[2], 2.0)
        ekf.propagate_imu(0.002, gyroscope, accelerometer)
        fix = (rng.normal(ZERO, 0.3), random_covariance(rng, 3, 0.1)) if step % 6 == 0 else None
        if fix:
            ekf.observe_position(start + fix[0], fix[1])
        if dense:
            dense.imitated = drawn(ekf._state.form)
            dense.propagate(gyroscope, accelerometer, 0.002)
            if fix:
                dense.fix(*fix)
            assert_equals(ekf.belief(), dense.X, dense.P)
    return ekf


@pytest.mark.parametrize("name", ALL_FORMS)
def test_imu_and_gps_equal_the_dense_filter_of_each_form(name):
    config = configured(name)
    navigate(config, lambda b: textbook_forms.dense(b.X, b.biases, b.covariance, [], config))


def test_for_gps_it_is_the_right_form_that_needs_the_switch():
    left, right, unswitched_left, unswitched_right = (
        navigate(configured(name, estimate_biases=False)).rotation
        for name in ("left", "right", "left, unswitched", "right, unswitched")
    )
    assert_allclose(right, left, rtol=0, atol=1e-13)
    assert_allclose(unswitched_left, left, rtol=0, atol=1e-13)
    assert np.abs(unswitched_right - left).max() > 1e-4


@pytest.mark.parametrize("name", ALL_FORMS)
def test_map_coordinates_of_thousands_of_kilometres_change_nothing(name):
    far = np.array([5e5, 4e6, 100.0])
    here, there = navigate(configured(name)), navigate(configured(name), start=far)
    assert_allclose(there.position - far, here.position, atol=1e-7)
    assert_allclose(there.covariance, here.covariance, atol=1e-7)


@pytest.mark.parametrize("name", ALL_FORMS)
def test_a_new_filter_returns_its_initial_state(name):
    P = random_covariance(np.random.default_rng(0), 15, 1.0)
    ekf = Filter(
        configured(name), rotation=R0, velocity=[1, 2, 3], position=[4, 5, 6], covariance=P
    )
    assert_allclose(
        np.c_[ekf.rotation, ekf.velocity, ekf.position].T, [*R0.T, [1, 2, 3], [4, 5, 6]]
    )
    assert_allclose(ekf.covariance, P, atol=1e-12)


def test_attitude_equals_the_left_invariant_filter_on_so3():
    rng, known = np.random.default_rng(1), np.array([[0, 0, 1.0], [0.6, 0, -0.8]])
    ekf = Filter(configured("left, unswitched"), rotation=R0, covariance=0.3)
    R, P, noise = R0, 0.3 * I3, np.array([0.01, 0.02, 0.05])
    for _ in range(30):
        omega, seen = rng.normal(size=3), rng.normal(known @ R, 0.1)
        ekf.propagate_twist(0.1, omega, noise)
        Phi = expm(-cross_matrix(omega) * 0.1)
        R, P = R @ Phi.T, Phi @ (P + np.diag(noise**2) * 0.1) @ Phi.T
        ekf.observe_directions(seen, known, 0.01)
        H = np.vstack([cross_matrix(b) for b in known @ R])
        xi, P = kalman(P, H, (seen - known @ R).ravel(), 0.01 * np.eye(6))
        R = R @ expm(cross_matrix(xi))
        assert_equals(ekf.belief(), R, P)


def test_planar_motion_equals_the_filter_on_se2():
    def exp(w, x, y):
        return expm(np.array([[0, -w, x], [w, 0, y], [0, 0, 0]]))

    rng, planar, noise = np.random.default_rng(2), [2, 3, 4], np.array([0, 0, 0.02, 0.1, 0.05, 0])
    ekf = Filter(configured(), rotation=I3, position=ZERO, covariance=np.diag(1.0 * (noise > 0)))
    X, P = np.eye(3), np.eye(3)
    for _ in range(30):
        u, m = rng.normal(size=3), rng.normal(0, 5, (2, 2))
        ekf.propagate_twist(0.5, [0, 0, *u, 0], noise)
        Ad = np.block([[1, 0, 0], [np.array([[X[1, 2]], [-X[0, 2]]]), X[:2, :2]]])
        X, P = X @ exp(*u * 0.5), P + Ad @ np.diag(noise[planar] ** 2) @ Ad.T * 0.5
        y = rng.normal((m - X[:2, 2]) @ X[:2, :2], 0.2)
        ekf.observe_landmarks(np.c_[y, [0, 0]], np.c_[m, [0, 0]], 0.04)
        H = np.vstack([[[m2, -1, 0], [-m1, 0, -1]] for m1, m2 in m])
        xi, P = kalman(P, H, (y @ X[:2, :2].T + X[:2, 2] - m).ravel(), 0.04 * np.eye(4))
        X, whole_X, whole_P = exp(*xi) @ X, np.eye(4), np.zeros((6, 6))
        whole_X[np.ix_([0, 1, 3], [0, 1, 3])], whole_P[np.ix_(planar, planar)] = X, P
        assert_equals(ekf.belief(), whole_X, whole_P)


@pytest.mark.parametrize("name", ["right", "imitating"])
def test_landmarks_equal_the_right_invariant_filter_on_se3(name):
    rng = np.random.default_rng(3)
    ekf = Filter(
        configured(name), rotation=R0, position=ZERO, covariance=random_covariance(rng, 6, 0.3)
    )
    X, P, noise = ekf.belief().X, ekf.belief().covariance, rng.uniform(0.01, 0.1, 6)
    for count in [0, 1, 2, 5] * 6:
        u, known = rng.normal(size=6), rng.normal(0, 5, (count, 3))
        ekf.propagate_twist(0.3, u, noise)
        J = textbook_forms.left_jacobian(np.r_[drawn(ekf._state.form), ZERO])
        G = np.linalg.solve(J, adjoint(X)[:6, :6]) * noise
        X, P = X @ expm(hat(u * 0.3)), P + G @ G.T * 0.3
        R, p = X[:3, :3], X[:3, 3]
        seen, N = rng.normal((known - p) @ R, 0.2), np.zeros((3 * count,) * 2)
        noises = np.reshape([random_covariance(rng, 3, 0.04) for _ in known], (-1, 3, 3))
        ekf.observe_landmarks(seen, known, noises)
        for k in range(count):
            N[3 * k : 3 * k + 3, 3 * k : 3 * k + 3] = R @ noises[k] @ R.T
        H = np.reshape([np.c_[cross_matrix(b), -I3] for b in known], (-1, 6))
        xi, P = kalman(P, H, (seen @ R.T + p - known).ravel(), N)
        X = expm(hat(xi)) @ X
        assert_equals(ekf.belief(), X, P)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"rotation": [0, 0, 0, 1]}, "3×3 finite"),
        ({"rotation": -I3}, "reflection"),
        ({"rotation": 2 * I3}, "orthonormal"),
        ({"velocity": ZERO}, "position too"),
        ({"position": [0, np.nan, 0]}, "position must be 3 finite"),
        ({"position": ZERO, "covariance": I3}, "6×6"),
        ({"covariance": -1.0}, "semidefinite"),
        ({"covariance": np.triu(np.ones((3, 3)))}, "symmetric"),
    ],
)
def test_an_invalid_initial_state_raises_an_error_with_its_cause(changes, words):
    with pytest.raises(InekfError, match=words):
        Filter(configured(), **{"rotation": I3, "covariance": 1.0, **changes})


@pytest.mark.parametrize(
    ("call", "arguments", "words"),
    [
        ("propagate_twist", (-0.1, np.ones(6), 0.1), "back in time"),
        ("propagate_twist", (np.inf, np.ones(6), 0.1), "dt must be a finite"),
        ("propagate_twist", (0.1, ZERO, 0.1), "twist must be 6"),
        ("propagate_twist", (0.1, np.ones(6), "low"), "noise_density"),
        ("propagate_imu", (0.1, ZERO, ZERO), "propagate_twist"),
        ("observe_landmarks", (I3, I3[:2], 1.0), "known must be 3×3"),
        ("observe_landmarks", ([[1, 2]], [[1, 2]], 1.0), "seen must be n×3"),
        ("observe_landmarks", (I3, I3, [I3, I3]), "2 covariances for 3"),
        ("observe_directions", (I3, I3, [I3, I3, -I3]), "positive definite"),
        ("observe_position", (ZERO, 0.0), "positive definite"),
        ("observe_position", (ZERO, 1e308), "below 1e"),
        ("observe_position", (None, 1.0), "position must be"),
    ],
)
def test_an_invalid_call_raises_an_error_and_changes_nothing(call, arguments, words):
    ekf = Filter(configured(), rotation=R0, position=[1, 2, 3], covariance=1.0)
    before = ekf.belief()
    with pytest.raises(InekfError, match=words):
        getattr(ekf, call)(*arguments)
    assert_equals(ekf.belief(), before.X, before.covariance)
