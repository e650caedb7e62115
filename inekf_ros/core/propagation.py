"""Propagation by one IMU sample, exact for readings that are constant over it (appendix A)."""

from typing import NamedTuple

import numpy as np

from inekf_ros.core.imitation import imitated
from inekf_ros.core.layout import ACCELEROMETER_BIAS, ATTITUDE, GYROSCOPE_BIAS, POSITION, VELOCITY
from inekf_ros.core.state import COLUMN, State, attitude, copy_of, set_vector, vector
from inekf_ros.kernels import blocks
from inekf_ros.kernels.jit import kernel
from inekf_ros.kernels.small import Mat, Vec, eye, put, skew, vec
from inekf_ros.lie import so3


class ImuSample(NamedTuple):
    """The readings, and the squares of their noise densities and of their biases' random walks."""

    gyroscope: Vec
    accelerometer: Vec
    gyroscope_noise: float
    accelerometer_noise: float
    gyroscope_walk: float
    accelerometer_walk: float


class _Transition(NamedTuple):
    """The blocks that make up Φ (eq. 58)."""

    once: Mat  # the effect of a bias error that is integrated once, in the world's axes
    twice: Mat
    velocity_by_gyroscope_bias: Mat
    position_by_gyroscope_bias: Mat
    velocity_by_attitude: Mat
    dt: float


@kernel
def propagate(state: State, imu: ImuSample, gravity: float, dt: float) -> None:
    """P ← Φ (P + Q) Φᵀ (eq. 51, 61), and the mean with it."""
    _add_process_noise(state.P, state, imu, dt)
    transition = _linearise_and_move(state, imu, gravity, dt)
    for side in range(2):
        if side:
            blocks.transpose(state.P, state.kinds)
        _multiply_by_transition(state.P, state, transition)


def transition_matrices(
    state: State, imu: ImuSample, gravity: float, dt: float
) -> tuple[np.ndarray, np.ndarray]:
    """The Φ and Q that `propagate` would use, as dense matrices. The state does not change."""
    size, state = len(state.P), copy_of(state)
    Phi, Q = blocks.zeros(size, size), blocks.zeros(size, size)
    np.fill_diagonal(Phi, 1.0)
    _add_process_noise(Q, state, imu, dt)
    _multiply_by_transition(Phi, state, _linearise_and_move(state, imu, gravity, dt))
    return Phi[:, :size], Q[:, :size]


@kernel
def propagate_mean(
    state: State, imu: ImuSample, gravity: float, dt: float
) -> tuple[Vec, so3.Series, Vec, Mat, Mat]:
    """Eq. 50. Returns the terms that Φ shares with it."""
    R, v, p = attitude(state), vector(state, VELOCITY), vector(state, POSITION)
    phi = (imu.gyroscope - vector(state, GYROSCOPE_BIAS)) * dt
    a = imu.accelerometer - vector(state, ACCELEROMETER_BIAS)
    g = vec(0.0, 0.0, -gravity)
    c = so3.series(phi)
    R_gamma1, R_gamma2 = R @ so3.gamma(1, phi, c), R @ so3.gamma(2, phi, c)
    put(state.rotations[ATTITUDE], R @ so3.gamma(0, phi, c))
    set_vector(state, VELOCITY, v + (R_gamma1 @ a + g) * dt)
    set_vector(state, POSITION, p + v * dt + (R_gamma2 @ a + 0.5 * g) * dt**2)
    return phi, c, a, R_gamma1, R_gamma2


@kernel
def inflate_rotation(state: State, axes: Mat, variance: float) -> None:
    """`add_rotation_noise` to the state's own P."""
    add_rotation_noise(state.P, state, axes, variance)


@kernel
def add_rotation_noise(P: np.ndarray, state: State, axes: Mat, variance: float) -> None:
    """The body turns at random about each column of ``axes``, which are in the world frame."""
    form, G = state.form, state.W
    blocks.fill(G, 0.0)
    blocks.put_block(G, 0, ATTITUDE, imitated(form, axes).T)
    for block in state.blocks:
        if state.kinds[block] == COLUMN:
            blocks.put_block(G, 0, block, imitated(form, skew(vector(state, block)) @ axes).T)
    blocks.add_gram(P, variance, G)


@kernel
def _add_process_noise(P: np.ndarray, state: State, imu: ImuSample, dt: float) -> None:
    """Q = Ad Cov(w) Adᵀ dt (eq. 28). The noise is the same on each axis, so R drops out."""
    add_rotation_noise(P, state, eye(1.0), imu.gyroscope_noise * dt)
    axes = imitated(state.form, eye(1.0))
    blocks.add_to_diagonal(P, VELOCITY, axes @ axes.T * (imu.accelerometer_noise * dt))
    blocks.add_to_diagonal(P, GYROSCOPE_BIAS, eye(imu.gyroscope_walk * dt))
    blocks.add_to_diagonal(P, ACCELEROMETER_BIAS, eye(imu.accelerometer_walk * dt))


@kernel
def _linearise_and_move(state: State, imu: ImuSample, gravity: float, dt: float) -> _Transition:
    R = attitude(state)
    phi, c, a, R_gamma1, R_gamma2 = propagate_mean(state, imu, gravity, dt)
    R_psi1 = R @ so3.gamma_derivative(1, phi, c, a) * -(dt**2)  # eq. 56
    R_psi2 = R @ so3.gamma_derivative(2, phi, c, a) * -(dt**3)  # eq. 57
    once, twice = -dt * R_gamma1, -(dt**2) * R_gamma2
    g = skew(vec(0.0, 0.0, -gravity))
    v_by_bias = skew(vector(state, VELOCITY)) @ once + R_psi1
    p_by_bias = skew(vector(state, POSITION)) @ once + R_psi2
    return _Transition(once, twice, v_by_bias, p_by_bias, g * dt, dt)


@kernel
def _multiply_by_transition(M: np.ndarray, state: State, Phi: _Transition) -> None:
    """M ← Φ M. Each row depends only on rows that have not changed yet, so it works in place."""
    blocks.add_rows(M, POSITION, Phi.velocity_by_attitude * (0.5 * Phi.dt), M, ATTITUDE)
    blocks.add_rows(M, POSITION, eye(Phi.dt), M, VELOCITY)
    blocks.add_rows(M, POSITION, Phi.position_by_gyroscope_bias, M, GYROSCOPE_BIAS)
    blocks.add_rows(M, POSITION, Phi.twice, M, ACCELEROMETER_BIAS)
    blocks.add_rows(M, VELOCITY, Phi.velocity_by_attitude, M, ATTITUDE)
    blocks.add_rows(M, VELOCITY, Phi.velocity_by_gyroscope_bias, M, GYROSCOPE_BIAS)
    blocks.add_rows(M, VELOCITY, Phi.once, M, ACCELEROMETER_BIAS)
    blocks.add_rows(M, ATTITUDE, Phi.once, M, GYROSCOPE_BIAS)
    for block in state.blocks:
        if block > POSITION and state.kinds[block] == COLUMN:
            by_bias = skew(vector(state, block)) @ Phi.once
            blocks.add_rows(M, block, by_bias, M, GYROSCOPE_BIAS)
