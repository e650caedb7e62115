"""The filter's steps, interpreted, against dense matrices and numerical derivatives."""

import re
from pathlib import Path

import numpy as np
import pytest
import textbook
from scipy.linalg import expm
from scipy.spatial.transform import Rotation

import inekf_ros
from inekf_ros.core import covariance, dense, world
from inekf_ros.core.augmentation import augment_parameter, marginalise
from inekf_ros.core.correction import apply_correction
from inekf_ros.core.dense import DenseMeasurement
from inekf_ros.core.layout import ATTITUDE, POSITION, VELOCITY, Layout
from inekf_ros.core.propagation import ImuSample, propagate, transition_matrices
from inekf_ros.core.state import COLUMN, PARAMETER, new_state, vector, vectors

# Our blocks, in the paper's order.
ORDER = np.arange(21).reshape(7, 3)[[0, 1, 2, 5, 6, 3, 4]].ravel()


FEET = [15, 18]
COLUMNS = [VELOCITY, POSITION, *FEET]


def random_state(seed, widths=(3, 3)):
    """With two feet, and then parameters of any further widths."""
    rng, layout = np.random.default_rng(seed), Layout()
    blocks = [layout.add(f"block_{k}", width) for k, width in enumerate(widths)]
    state, size = new_state(layout), 15 + sum(widths)
    assert blocks[:2] == FEET
    state.kinds[15:size] = [COLUMN] * 6 + [PARAMETER] * (size - 21)
    state.rotations[ATTITUDE] = Rotation.from_rotvec(rng.normal(size=3)).as_matrix()
    state.values[3:21] = (rng.normal(size=(6, 3)) * [[1], [5], [0.1], [0.1], [5], [5]]).ravel()
    A = rng.normal(size=(size, size))
    state.P[:size, :size] = A @ A.T
    return state, rng


def as_dense(state):
    X = np.eye(7)
    X[:3, :3], X[:3, 3:] = state.rotations[ATTITUDE], vectors(state, COLUMNS).T
    return X, state.values[9:15].copy(), state.P[np.ix_(ORDER, ORDER)]


def through(function, X, bias, P):
    """The covariance of function(X, bias), by central differences along the invariant error."""

    def at(xi):
        return function(expm(textbook.hat(xi[:-6])) @ X, bias + xi[-6:])

    J = np.transpose([(at(step) - at(-step)) / 2e-6 for step in 1e-6 * np.eye(len(P))])
    return J @ P @ J.T


@pytest.mark.parametrize("dt", [0.0005, 0.01, 0.4])
@pytest.mark.parametrize("rate", [0.0, 1e-6, 1.0, 8.0])
def test_phi_is_the_matrix_exponential_of_eq_60(dt, rate):
    state, rng = random_state(1)
    X, bias, P = as_dense(state)
    omega, a = rate * rng.normal(size=3), 10 * rng.normal(size=3)
    propagate(state, ImuSample(omega + bias[:3], a + bias[3:], 0, 0, 0, 0), 9.81, dt)

    X_next = textbook.flow(X, omega, a, 9.81, dt)
    Phi = textbook.transition(X, X_next, omega, a, dt)
    np.testing.assert_allclose(as_dense(state)[0], X_next, rtol=0, atol=1e-12)
    np.testing.assert_allclose(as_dense(state)[2], Phi @ P @ Phi.T, rtol=0, atol=1e-10)


def test_published_covariances_are_those_of_the_ordinary_errors():
    state, rng = random_state(2)
    X, bias, P = as_dense(state)
    R_imu_base, lever = Rotation.from_rotvec([1, 2, 0.3]).as_matrix(), np.array([0.3, -0.1, 0.2])
    gyroscope = rng.normal(size=3)

    def pose(Y, _):
        turn = Rotation.from_matrix(Y[:3, :3] @ X[:3, :3].T).as_rotvec()
        return np.r_[Y[:3, 4] + Y[:3, :3] @ lever, turn]

    def twist(Y, b):
        omega = gyroscope - b[:3]
        velocity = Y[:3, :3].T @ Y[:3, 3] + np.cross(omega, lever)
        return np.r_[R_imu_base.T @ velocity, R_imu_base.T @ omega]

    out = np.zeros((6, 6))
    covariance.pose_covariance(state, pose(X, bias)[:3], out)
    np.testing.assert_allclose(out, through(pose, X, bias, P), rtol=1e-6)
    covariance.twist_covariance(state, R_imu_base, lever, 0.0, out)
    np.testing.assert_allclose(out, through(twist, X, bias, P), rtol=1e-6)


def test_moving_the_origin_changes_nothing_in_odom():
    state, _ = random_state(3)
    points, P = vectors(state, COLUMNS[1:]), state.P[:, :21].copy()
    world.move_origin(state, np.array([30.0, -4.0, 2.0]))
    np.testing.assert_allclose(vectors(state, COLUMNS[1:]) + state.origin, points)
    np.testing.assert_allclose(world.covariance_in_odom(state), P, atol=1e-8)


def test_defining_the_world_removes_only_what_is_unobservable():
    state, _ = random_state(4)

    def observable(Y, b):
        R = Y[:3, :3]
        return np.r_[R[2], R.T @ Y[:3, 3], R.T @ (Y[:3, 5] - Y[:3, 4]), b]

    before = through(observable, *as_dense(state))
    world.define_world(state, vector(state, POSITION), 0.7)
    np.testing.assert_allclose(through(observable, *as_dense(state)), before, rtol=1e-6, atol=1e-6)
    assert np.diag(state.P)[[2, 6, 7, 8]].max() < 1e-8


ODD_WIDTHS = (3, 3, 1, 5, 2)  # so that no block after the feet begins in a multiple of three


def test_phi_and_q_are_those_that_propagation_uses():
    state, rng = random_state(5, ODD_WIDTHS)
    imu = ImuSample(rng.normal(size=3), rng.normal(size=3), 0.1, 0.2, 0.3, 0.4)
    P = dense.covariance(state).copy()
    Phi, Q = transition_matrices(state, imu, 9.81, 0.01)
    propagate(state, imu, 9.81, 0.01)
    np.testing.assert_allclose(dense.covariance(state), Phi @ (P + Q) @ Phi.T, rtol=0, atol=1e-10)
    np.testing.assert_allclose(np.diag(Q)[[0, 9, 12]], [0.001, 0.003, 0.004])


@pytest.mark.parametrize("rows", [1, 2, 3, 7, 40])
def test_the_update_is_the_stacked_one_for_blocks_of_any_width(rows):
    state, rng = random_state(6, ODD_WIDTHS)
    P, size = dense.covariance(state).copy(), 15 + sum(ODD_WIDTHS)
    H = np.zeros((rows, len(P)))
    H[:, :size] = rng.normal(size=(rows, size)) * (rng.random(size) < 0.4)
    A, z = rng.normal(size=(rows, rows + 2)), rng.normal(size=rows)
    dense.update(state, DenseMeasurement(z, H, A @ A.T))
    K = P @ H.T @ np.linalg.inv(H @ P @ H.T + A @ A.T)
    np.testing.assert_allclose(dense.covariance(state), P - K @ H @ P, rtol=0, atol=1e-9)
    apply_correction(state)
    np.testing.assert_allclose(state.values[21:size], (K @ z)[21:size], rtol=0, atol=1e-10)


def test_a_scalar_comes_and_goes_without_touching_its_neighbours():
    state, _ = random_state(7, ODD_WIDTHS)
    expected = dense.covariance(state).copy()
    marginalise(state, 21)
    expected[21] = expected[:, 21] = 0.0
    np.testing.assert_array_equal(dense.covariance(state), expected)
    augment_parameter(state, 21, 0.5, 2.0)
    expected[21, 21] = 4.0
    np.testing.assert_array_equal(dense.covariance(state), expected)
    assert state.values[21:23].tolist() == [0.5, 0.0]


def test_only_the_core_writes_the_covariance():
    """Other packages see P only as a view that cannot be written."""
    with pytest.raises(ValueError, match="read-only"):
        dense.covariance(random_state(8)[0])[0, 0] = 1.0
    package = Path(inekf_ros.__file__).parent
    for file in {*package.rglob("*.py")} - {*package.glob("core/*.py")}:
        assert not re.search(r"(?<!len\()\bstate\.P\b", file.read_text())
