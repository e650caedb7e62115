import math

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.spatial.transform import Rotation

from inekf_ros.kernels.small import skew, whitener
from inekf_ros.lie import so3

# Either side of each switch between series and closed form.
ANGLES = [0.0, 1e-9, 1e-4, 0.0316, 0.0317, 0.3, 0.999, 1.001, 2.0, 3.1, 7.0]


def rotation_vector(angle, seed=0):
    direction = np.random.default_rng(seed).normal(size=3)
    return angle * direction / np.linalg.norm(direction)


def gamma(m, phi):
    return so3.gamma(m, phi, so3.series(phi))


@pytest.mark.parametrize("angle", ANGLES)
@pytest.mark.parametrize("m", range(4))
def test_gamma_is_its_power_series(m, angle):
    phi = rotation_vector(angle)
    terms = (np.linalg.matrix_power(skew(phi), n) / float(math.factorial(n + m)) for n in range(60))
    np.testing.assert_allclose(gamma(m, phi), sum(terms), rtol=0, atol=2e-15 * math.exp(angle))


@pytest.mark.parametrize("angle", ANGLES)
@pytest.mark.parametrize("m", range(3))
def test_gamma_derivative_is_the_numerical_one(m, angle):
    phi, a, h = rotation_vector(angle), np.array([0.3, -2.0, 9.0]), 1e-5
    columns = [(gamma(m, phi + e) - gamma(m, phi - e)) @ a / (2 * h) for e in h * np.eye(3)]
    derivative = so3.gamma_derivative(m, phi, so3.series(phi), a)
    np.testing.assert_allclose(derivative, np.transpose(columns), rtol=0, atol=1e-9)


@pytest.mark.parametrize("angle", [*ANGLES[:-1], math.pi - 1e-7])
def test_exp_log_and_quaternion_agree_with_scipy(angle):
    for seed in range(12):
        phi = rotation_vector(angle, seed)
        R = so3.exp(phi)
        np.testing.assert_allclose(R, expm(skew(phi)), rtol=0, atol=1e-14)
        np.testing.assert_allclose(so3.log(R), phi, rtol=0, atol=1e-13)
        expected = Rotation.from_rotvec(phi).as_quat()
        np.testing.assert_allclose(so3.quat_xyzw(R), expected, rtol=0, atol=1e-14)


@pytest.mark.parametrize("up", [(0, 0, 1), (0, 0, -2), (1, 0, 0), (0.1, -8, -5.6)])
def test_levelling_aligns_any_direction_with_z(up):
    up = np.array(up, float)
    np.testing.assert_allclose(so3.levelling(up) @ up, [0, 0, np.linalg.norm(up)], atol=1e-14)


def test_whitener_inverts_the_cholesky_factor_and_survives_a_singular_matrix():
    A = np.random.default_rng(0).normal(size=(3, 3))
    np.testing.assert_allclose(whitener(A @ A.T), np.linalg.inv(np.linalg.cholesky(A @ A.T)))
    assert np.isfinite(whitener(np.ones((3, 3)))).all()
