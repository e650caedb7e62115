"""The filter's steps, interpreted, against dense matrices and numerical derivatives."""

import numpy as np
import pytest
import textbook
from scipy.linalg import expm
from scipy.spatial.transform import Rotation

from inekf_ros.core import covariance, world
from inekf_ros.core import state as core
from inekf_ros.core.propagation import Inertial, propagate

# Our blocks, in the paper's order.
ORDER = np.arange(21).reshape(7, 3)[[0, 1, 2, 5, 6, 3, 4]].ravel()


def random_state(seed):
    rng, state = np.random.default_rng(seed), core.new_state(2)
    state.kinds[core.FIRST_SLOT :] = core.COLUMN
    state.rotations[core.ATTITUDE] = Rotation.from_rotvec(rng.normal(size=3)).as_matrix()
    state.vectors[1:] = rng.normal(size=(6, 3)) * [[1], [5], [0.1], [0.1], [5], [5]]
    A = rng.normal(size=(21, 21))
    state.P[:, :21] = A @ A.T
    return state, rng


def dense(state):
    X = np.eye(7)
    X[:3, :3], X[:3, 3:] = state.rotations[0], state.vectors[[1, 2, 5, 6]].T
    return X, state.vectors[3:5].ravel().copy(), state.P[np.ix_(ORDER, ORDER)]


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
    X, bias, P = dense(state)
    omega, a = rate * rng.normal(size=3), 10 * rng.normal(size=3)
    propagate(state, Inertial(omega + bias[:3], a + bias[3:], 0, 0, 0, 0), 9.81, dt)

    X_next = textbook.flow(X, omega, a, 9.81, dt)
    Phi = textbook.transition(X, X_next, omega, a, dt)
    np.testing.assert_allclose(dense(state)[0], X_next, rtol=0, atol=1e-12)
    np.testing.assert_allclose(dense(state)[2], Phi @ P @ Phi.T, rtol=0, atol=1e-10)


def test_published_covariances_are_those_of_the_ordinary_errors():
    state, rng = random_state(2)
    X, bias, P = dense(state)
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
    points, P = state.vectors[[2, 5, 6]].copy(), state.P[:, :21].copy()
    world.move_origin(state, np.array([30.0, -4.0, 2.0]))
    np.testing.assert_allclose(state.vectors[[2, 5, 6]] + state.origin, points)
    np.testing.assert_allclose(world.covariance_in_odom(state), P, atol=1e-8)


def test_defining_the_world_removes_only_what_is_unobservable():
    state, _ = random_state(4)

    def observable(Y, b):
        R = Y[:3, :3]
        return np.r_[R[2], R.T @ Y[:3, 3], R.T @ (Y[:3, 5] - Y[:3, 4]), b]

    before = through(observable, *dense(state))
    world.define_world(state, state.vectors[core.POSITION].copy(), 0.7)
    np.testing.assert_allclose(through(observable, *dense(state)), before, rtol=1e-6, atol=1e-6)
    assert np.diag(state.P)[[2, 6, 7, 8]].max() < 1e-8
