"""The IMU step, exact for readings that are constant over the interval (appendix A)."""

from typing import NamedTuple

from inekf_ros.core.imitation import imitated
from inekf_ros.core.state import (
    ACCELEROMETER_BIAS,
    ATTITUDE,
    COLUMN,
    FIRST_SLOT,
    GYROSCOPE_BIAS,
    POSITION,
    VELOCITY,
    State,
    attitude,
    vector,
)
from inekf_ros.kernels import blocks
from inekf_ros.kernels.jit import kernel
from inekf_ros.kernels.small import Mat, Vec, eye, get, put, skew, vec
from inekf_ros.lie import so3


class Inertial(NamedTuple):
    """One IMU reading, and the squares of its noise densities and bias walks."""

    gyroscope: Vec
    accelerometer: Vec
    gyroscope_noise: float
    accelerometer_noise: float
    gyroscope_walk: float
    accelerometer_walk: float


@kernel
def propagate(state: State, imu: Inertial, gravity: float, dt: float) -> None:
    """P ← Φ (P + Q dt) Φᵀ (eq. 51, 61), and the mean with it."""
    _add_process_noise(state, imu, dt)
    R = attitude(state)
    phi, c, a, R_gamma1, R_gamma2 = move(state, imu, gravity, dt)
    R_psi1 = R @ so3.gamma_derivative(1, phi, c, a) * -(dt**2)  # eq. 56
    R_psi2 = R @ so3.gamma_derivative(2, phi, c, a) * -(dt**3)  # eq. 57
    once, twice = -dt * R_gamma1, -(dt**2) * R_gamma2
    g = skew(vec(0.0, 0.0, -gravity))
    v_by_bias = skew(vector(state, VELOCITY)) @ once + R_psi1
    p_by_bias = skew(vector(state, POSITION)) @ once + R_psi2
    if state.form.imitation_range > 0.0:
        # J⁻¹ acts on a bias error as it enters, before gravity integrates the tilt that it makes.
        J_inverse = get(state.form.J_inverse)
        commutator = g @ J_inverse - J_inverse @ g
        v_by_bias = J_inverse @ v_by_bias + commutator @ twice
        p_by_bias = J_inverse @ p_by_bias + commutator @ R @ so3.gamma(3, phi, c) * -(dt**3)
    _apply_phi_to_both_sides(state, once, twice, v_by_bias, p_by_bias, g * dt, dt)


@kernel
def move(
    state: State, imu: Inertial, gravity: float, dt: float
) -> tuple[Vec, so3.Series, Vec, Mat, Mat]:
    """The mean alone (eq. 50). Returns the terms that Φ shares with it."""
    R, v, p = attitude(state), vector(state, VELOCITY), vector(state, POSITION)
    phi = (imu.gyroscope - vector(state, GYROSCOPE_BIAS)) * dt
    a = imu.accelerometer - vector(state, ACCELEROMETER_BIAS)
    g = vec(0.0, 0.0, -gravity)
    c = so3.series(phi)
    R_gamma1, R_gamma2 = R @ so3.gamma(1, phi, c), R @ so3.gamma(2, phi, c)
    put(state.rotations[ATTITUDE], R @ so3.gamma(0, phi, c))
    put(state.vectors[VELOCITY], v + (R_gamma1 @ a + g) * dt)
    put(state.vectors[POSITION], p + v * dt + (R_gamma2 @ a + 0.5 * g) * dt**2)
    return phi, c, a, R_gamma1, R_gamma2


@kernel
def add_turning_noise(state: State, axes: Mat, variance: float) -> None:
    """The body turns at random about each column of ``axes``, which are in the world frame."""
    form, column = state.form, state.scratch
    blocks.fill(column, 0.0)
    blocks.put_block(column, 0, ATTITUDE, imitated(form, axes).T)
    for index in range(len(state.kinds)):
        if state.kinds[index] == COLUMN:
            blocks.put_block(column, 0, index, imitated(form, skew(vector(state, index)) @ axes).T)
    blocks.add_gram(state.P, variance, column)


@kernel
def _add_process_noise(state: State, imu: Inertial, dt: float) -> None:
    """Ad Cov(w) Adᵀ dt (eq. 28). The noise is the same on each axis, so R drops out."""
    P, axes = state.P, eye(1.0)
    add_turning_noise(state, axes, imu.gyroscope_noise * dt)
    axes = imitated(state.form, axes)
    blocks.add_to_diagonal(P, VELOCITY, axes @ axes.T * (imu.accelerometer_noise * dt))
    blocks.add_to_diagonal(P, GYROSCOPE_BIAS, eye(imu.gyroscope_walk * dt))
    blocks.add_to_diagonal(P, ACCELEROMETER_BIAS, eye(imu.accelerometer_walk * dt))


@kernel
def _apply_phi_to_both_sides(
    state: State, once: Mat, twice: Mat, v_by_bias: Mat, p_by_bias: Mat, g_dt: Mat, dt: float
) -> None:
    """Eq. 58, block by block. ``once`` and ``twice`` are a bias integrated so often into the world.

    Each row takes from rows that have not changed yet, so it all works in place.
    """
    P, form = state.P, state.form
    entering, p_by_tilt, p_by_v = imitated(form, once), g_dt * (0.5 * dt), eye(dt)
    for side in range(2):
        if side:
            blocks.transpose(P, state.kinds)
        blocks.add_rows(P, POSITION, p_by_tilt, P, ATTITUDE)
        blocks.add_rows(P, POSITION, p_by_v, P, VELOCITY)
        blocks.add_rows(P, POSITION, p_by_bias, P, GYROSCOPE_BIAS)
        blocks.add_rows(P, POSITION, imitated(form, twice), P, ACCELEROMETER_BIAS)
        blocks.add_rows(P, VELOCITY, g_dt, P, ATTITUDE)
        blocks.add_rows(P, VELOCITY, v_by_bias, P, GYROSCOPE_BIAS)
        blocks.add_rows(P, VELOCITY, entering, P, ACCELEROMETER_BIAS)
        blocks.add_rows(P, ATTITUDE, entering, P, GYROSCOPE_BIAS)
        for slot in range(FIRST_SLOT, len(state.kinds)):
            if state.kinds[slot] == COLUMN:
                by_bias = imitated(form, skew(vector(state, slot)) @ once)
                blocks.add_rows(P, slot, by_bias, P, GYROSCOPE_BIAS)
